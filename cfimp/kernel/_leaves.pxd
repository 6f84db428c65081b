cimport cython
from libc.stdint cimport uint16_t

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node


@cython.final
cdef class Leaves:
    # Adds each leaf's means to the sums of the rows that it predicts, for the variants that share it.
    #
    # The sums are too large for the cache, and a leaf's rows lie all over them. So a leaf only notes its
    # number by each row, and after several trees one pass adds them all, in the order of the trees.

    cdef Pool pool
    cdef bint vectors  # whether to use the AVX2 loops
    cdef const double[:, ::1] values  # [row of the sample, value]: what the leaves average
    cdef double[:, :, ::1] sums  # [target, variant, value]
    cdef tuple shape  # of the sums
    cdef double* means  # [leaf, value]; leaf 0 is all zeros
    cdef uint16_t* reached  # [tree that waits, target, variant]: the leaf, or 0 for none
    cdef uint16_t* pattern  # [variant]: what the leaf in hand adds to a target's `reached`
    cdef int n_leaves, most_leaves
    cdef int n_waiting, most_waiting  # trees, with the one in hand

    cdef void start_tree(self) noexcept nogil
    cdef void add(self, const Node* node, const int* variants, int n_variants) noexcept nogil
    cdef void settle(self) noexcept nogil

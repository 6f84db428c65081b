cimport cython

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._vector cimport Visits


@cython.final
cdef class Leaves:
    # Adds each leaf's means to the sums of the rows that it predicts.
    #
    # Most variants share a row's leaf with the first variant, so the others keep only their differences from
    # it, in single precision. A leaf's rows lie all over the sums, which are too large for the cache. So
    # a leaf only notes them, and when the tree is done one pass adds them all, asking for memory ahead.

    cdef Pool pool
    cdef int lanes
    cdef const double[:, ::1] values  # [row of the sample, value]: what the leaves average
    cdef double[:, ::1] sums  # [target, value], of the first variant
    cdef float[:, :, ::1] differences  # [later variant, target, value]
    cdef Visits first, others  # of the tree in hand
    cdef double* means  # [leaf of the first variant, value]
    cdef int* reached  # [target]: its leaf in the first variant

    cdef void add(self, const Node* node, const int* variants, int n_variants) noexcept nogil
    cdef void end_tree(self) noexcept nogil

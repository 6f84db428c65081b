cimport cython
from libc.stdint cimport uint8_t, uint64_t

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node


@cython.final
cdef class Sampler:
    # Draws the rows of each tree. It draws units, which are clusters if the sample has them and single
    # rows otherwise, so that all rows of a cluster play the same part in a tree.

    cdef Pool pool
    cdef const int[::1] unit  # [row of the sample]: its unit
    cdef uint64_t seed
    cdef bint paired  # whether trees 2k and 2k + 1 share a half-sample, as standard errors need
    cdef bint out_of_bag  # whether a tree predicts the rows it did not draw, or else new rows
    cdef int n_new  # new rows to predict
    cdef int n_units
    cdef int n_half  # units in a half-sample
    cdef int n_drawn  # units that a tree draws from its half-sample
    cdef int n_splitting  # of those, the units that choose the splits
    cdef int* shuffled  # all units, with the drawn ones first
    cdef uint8_t* role  # [unit]: its part in the last tree drawn

    # Make `root` the root of tree number `tree`: list its three kinds of rows, and set its key and depth.
    # The splitting rows are listed by their numbers in the sample, ready for `PackedRows.load`.
    cdef void draw(self, int tree, Node* root) noexcept nogil
    cdef void assign_roles(self, uint64_t forest, int tree) noexcept nogil

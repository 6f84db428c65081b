cimport cython
from libc.stdint cimport uint8_t, uint64_t

from cfimp.kernel._bounds cimport Bounds
from cfimp.kernel._criterion cimport Criterion, Parent, Sums
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, Split
from cfimp.kernel._rows cimport Column, PackedRows


cdef struct Bin:
    # The rows of a node that have one rank in the column being searched.
    double mean  # their mean pseudo-outcome, by which a factor's levels are ordered
    int rank, bucket
    Sums* sums


@cython.final
cdef class Splitter:
    # Finds the best split of a node for each variant. It searches a candidate column at most once, and
    # offers that column's best split to every variant that has not dropped the column.

    cdef Pool pool
    cdef PackedRows packed
    cdef Criterion criterion
    cdef Bounds bounds
    cdef bint causal, weighted
    cdef const uint8_t[:, ::1] dropped  # [column, variant]: 1 if the variant may not split on the column
    cdef const double[::1] candidate_cdf  # [k]: the probability that a node tries at most k columns
    cdef uint8_t* chosen_levels  # [variant, rank]: the memory of `levels` in each variant's choice

    # The node being searched.
    cdef Parent parent
    cdef int* candidates  # the columns to try, each in its *turn*
    cdef int* urn  # all columns, in order
    cdef int* drawn  # [turn]: where in the urn the candidate was
    cdef int* turns  # [variant]: the position among the candidates of its choice
    cdef double floor  # the lowest score among the variants' choices; no variant wants less
    cdef int* counted_slots  # the slots of the counted columns to try
    cdef int* used_bins  # [slot of a counted column]: its ranks
    cdef Sums* counts  # [slot of a counted column, rank]: the sums of the rows with that rank

    # The column being searched.
    cdef Bin* bins  # the ranks that occur in the node
    cdef Sums* runs  # the memory of the bins' sums, if the column is sorted
    cdef int* scratch  # for `narrow_splits` and `count_column`
    cdef Bin* spare_bins  # these two are for `sort_bins`
    cdef int* buckets
    cdef uint8_t* levels  # the memory of `levels` in its best split, if it is a factor

    # Set `choices[v]` for each variant v in `variants`. A choice is valid until that variant's next
    # search. Returns False, and sets nothing, if the criterion allows the node no split at all.
    cdef bint search(self, const Node* node, const int* variants, int n_variants,
                     Split* choices) noexcept nogil

    cdef inline void offer(self, const Node* node, int turn, const int* variants, int n_variants,
                           Split* choices) noexcept nogil
    cdef inline int without_dropped(self, int n_candidates, int variant) noexcept nogil
    cdef inline int draw_candidates(self, uint64_t key) noexcept nogil
    cdef inline void count(self, const Node* node, int n_candidates) noexcept nogil
    cdef inline void search_column(self, const Node* node, int j, Split* best) noexcept nogil
    cdef int collect(self, const Node* node, const Column* column) noexcept nogil
    cdef void scan_bins(self, int n_bins, int j, Split* best) noexcept nogil
    cdef inline void sort_bins(self, int n_bins) noexcept nogil
    cdef void scan_levels(self, int n_bins, int j, Split* best) noexcept nogil
    cdef inline void scan_sorted(self, const Node* node, int j, Split* best) noexcept nogil
    cdef inline void scan_stretch(self, const int* rows, int size, int before, int n_rows, int j,
                                  Split* best) noexcept nogil
    cdef inline int smallest_child(self, const int* rows, int step, int size, int given,
                                   Sums* child) noexcept nogil

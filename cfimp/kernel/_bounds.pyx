"""Bound the scores of a node's candidate columns. The class is described in _bounds.pxd."""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memset

from cfimp.kernel._criterion cimport Parent
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList
from cfimp.kernel._rows cimport Column, PackedRows
from cfimp.kernel._vector cimport (
    BLOCK_CUTS, SLACK, Cuts, Listed, Marked, Tail, bound_cuts, bound_tails, detect_lanes)

MOST_LANES = detect_lanes()

cdef enum:
    CUTS_PER_LANE = 4  # scoring this many cuts for each lane takes about as long as counting one column


def scores_cuts(job):
    """Say whether a job's counted columns get bounds. A node tries only some, but all cuts are scored."""
    starts = job.sample.counted.starts
    tried = np.count_nonzero(np.diff(starts)) * np.mean(job.candidate_cdf < 0.5)
    return 0 < starts.max() <= CUTS_PER_LANE * job.lanes * tried


@cython.final
cdef class Bounds:
    """The bounds in a job's trees."""

    def __init__(self, job, PackedRows packed not None):
        self.packed, self.weighted = packed, job.sample.weights is not None
        self.pool = Pool()
        self.values = <float*>self.pool.allocate(packed.n_columns + SLACK, sizeof(float))
        self.least = <float*>self.pool.allocate(packed.n_columns, sizeof(float))
        self.starts = job.sample.counted.starts
        cdef int j, cuts = self.starts[packed.n_columns]
        self.turns = <int*>self.pool.allocate(packed.n_sorted + 1, sizeof(int))
        self.tails = <Tail*>self.pool.allocate(packed.n_sorted + 1, sizeof(Tail))
        if packed.bounded:
            self.arms = <int*>self.pool.allocate(packed.capacity + 4 * SLACK, 2 * sizeof(int))
            self.picked = <uint64_t*>self.pool.allocate(packed.n_places + 2, sizeof(uint64_t))
            self.scratch = <int*>self.pool.allocate(cuts + BLOCK_CUTS + SLACK, 5 * sizeof(int))
        uncut = job.sample.uncut
        for j in range(packed.n_columns):
            if not packed.lanes or uncut[j] or (packed.columns[j].counted and not packed.bounded):
                self.least[j] = INFINITY

    cdef void find(self, const Node* node, const Parent* parent, const int* candidates,
                   int n_candidates) noexcept nogil:
        cdef const Column* columns = self.packed.columns
        cdef const Column* column
        cdef RowList listed
        cdef const int* weights = &parent.row_sums.weight if self.weighted else NULL
        cdef int turn, n_sorted = 0, n_tails = 0, least = parent.least_rows, size = node.size
        cdef float* values = self.values
        cdef int* turns = self.turns
        cdef Tail* tails = self.tails
        for turn in range(n_candidates):
            values[turn] = self.least[candidates[turn]]
            turns[n_sorted] = turn
            n_sorted += (not columns[candidates[turn]].counted) & (values[turn] == 0)
        memset(values + n_candidates, 0, SLACK * sizeof(float))
        if self.packed.bounded:
            bound_cuts(self.packed.lanes,
                       Cuts(self.packed.table, self.packed.width, self.packed.n_places,
                            self.starts[self.packed.n_columns], &self.starts[0], self.picked),
                       Listed(node.rows, parent.marked, weights, size, parent.total.weight, parent.total.low,
                              parent.total.high, parent.min_count, parent.mark_bits),
                       candidates, n_candidates, self.arms, self.scratch, values)
        for turn in turns[:n_sorted]:
            column = columns + candidates[turn]
            listed = node.sorted[column.slot]
            # The list must end each right child.
            if column.irregular and listed.size >= least and (
                    listed.size < size and column.common != 1 or
                    column.has_missing and column.ranks[listed.rows[0]] == 0):
                values[turn] = INFINITY
            else:
                tails[n_tails] = Tail(listed.rows + listed.size, min(listed.size, size - least), turn)
                n_tails += listed.size >= least  # one child would have to be made of listed rows
        bound_tails(self.packed.lanes, tails, n_tails,
                    Marked(parent.row_marked, weights, size, parent.total.weight, parent.total.low, least,
                           parent.min_count, parent.mark_bits),
                    values)

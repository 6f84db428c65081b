"""Bound the scores of a node's candidate columns. The class is described in _bounds.pxd."""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from cfimp.kernel._criterion cimport Parent
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList
from cfimp.kernel._rows cimport Column, PackedRows
from cfimp.kernel._vector cimport SLACK, detect_vectors


cdef extern from "_bounds.h" nogil:
    float bound_list(const int* end, int least, int most, const int* rho, const int* sums, int weight)


cdef extern from "_cuts.h" nogil:
    enum:
        BLOCK_CUTS
    ctypedef struct Cuts:
        const unsigned char* bits
        Py_ssize_t width
        int blank, count
    void score_cuts(Cuts cuts, const int* rows, int size, const int* sums, const int* total, int min_count,
                    bint weighted, int* lists, int* scratch, float* scores)
    float bound_cuts(const float* scores, int count)

cdef bint HAS_VECTORS = detect_vectors()

cdef enum:
    CUTS_PER_COLUMN = 30  # scoring this many cuts takes about as long as counting one column into bins


def scores_cuts(job):
    """Say whether a job's counted columns get bounds. A node tries only some, but all cuts are scored."""
    starts = job.sample.counted.starts
    tried = np.count_nonzero(np.diff(starts)) * np.mean(job.candidate_cdf < 0.5)
    return HAS_VECTORS and job.vectors and 0 < starts.max() <= CUTS_PER_COLUMN * tried


@cython.final
cdef class Bounds:
    """The bounds in a job's trees."""

    def __init__(self, job, PackedRows packed not None):
        self.packed, self.vectors = packed, HAS_VECTORS and job.vectors
        self.weighted = job.sample.weights is not None
        self.pool = Pool()
        self.values = <float*>self.pool.allocate(packed.n_columns, sizeof(float))
        self.starts = job.sample.counted.starts
        cdef int j, cuts = self.starts[packed.n_columns]
        self.sorted = <int*>self.pool.allocate(packed.n_sorted + 1, sizeof(int))
        if packed.bounded:
            self.scores = <float*>self.pool.allocate(cuts + SLACK, sizeof(float))
            self.arms = <int*>self.pool.allocate(packed.capacity + 1 + SLACK, sizeof(int))
            self.scratch = <int*>self.pool.allocate(cuts + BLOCK_CUTS, 4 * sizeof(int))
        for j in range(packed.n_columns):
            self.values[j] = INFINITY

    cdef void find(self, const Node* node, const Parent* parent, const int* candidates,
                   int n_candidates) noexcept nogil:
        if not self.vectors:
            return
        cdef const Column* column
        cdef RowList listed
        cdef const int* sums = <const int*>parent.row_sums if self.weighted else NULL
        cdef int j, k, first, n_sorted = 0, least = parent.least_rows
        cdef Cuts cuts = Cuts(self.packed.table, self.packed.width, self.packed.n_places,
                              self.starts[self.packed.n_columns])
        if self.packed.bounded:
            score_cuts(cuts, node.rows, node.size, <const int*>parent.row_sums, <const int*>&parent.total,
                       parent.min_count, self.weighted, self.arms, self.scratch, self.scores)
            for j in range(self.packed.n_columns):  # in one order, so that the branches are foreseen
                column, first = self.packed.columns + j, self.starts[j]
                if column.counted and not column.categorical:
                    self.values[j] = bound_cuts(self.scores + first, self.starts[j + 1] - first)
        for k in range(n_candidates):
            self.sorted[n_sorted] = candidates[k]
            n_sorted += not self.packed.columns[candidates[k]].counted
        for k in range(n_sorted):
            j = self.sorted[k]
            column = self.packed.columns + j
            listed = node.sorted[column.slot]
            if listed.size < least:  # one child would have to be made of listed rows
                self.values[j] = 0
            elif column.categorical or node.size < SLACK - 1 or (
                    column.has_missing and column.ranks[listed.rows[0]] == 0) or (
                    listed.size < node.size and column.common != 1):  # the list does not end each right child
                self.values[j] = INFINITY
            else:
                self.values[j] = bound_list(
                    listed.rows + listed.size, least, min(listed.size, node.size - least), parent.row_rho,
                    sums, parent.total.weight)

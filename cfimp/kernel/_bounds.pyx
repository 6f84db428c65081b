"""Bound the scores of a node's candidate columns. The class is described in _bounds.pxd."""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport INT16_MAX

from cfimp.kernel._criterion cimport Parent
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList
from cfimp.kernel._rows cimport Column, PackedRows
from cfimp.kernel._vector cimport SLACK, detect_vectors


cdef extern from "_bounds.h" nogil:
    ctypedef struct Limits:
        int size, mass, least, by_arm
    float bound_list(const int* end, int least, int most, const int* rho, const int* sums, int weight)
    void score_cuts(const int* rows, Limits limits, const int* sums, const unsigned char* table,
                    Py_ssize_t width, int words, float* out)
    float bound_cuts(const float* scores, int count)
    bint detect_masks()

cdef bint HAS_VECTORS = detect_vectors(), HAS_MASKS = HAS_VECTORS and detect_masks()

cdef enum:
    CUTS_PER_COLUMN = 30  # scoring this many cuts takes about as long as counting one column into bins


def scores_cuts(job):
    """Say whether a job's counted columns get bounds. A node tries only some, but all cuts are scored."""
    starts = job.sample.counted.starts
    tried = np.count_nonzero(np.diff(starts)) * np.mean(job.candidate_cdf < 0.5)
    return HAS_MASKS and job.vectors and job.masks and 0 < starts.max() <= CUTS_PER_COLUMN * tried


@cython.final
cdef class Bounds:
    """The bounds in a job's trees."""

    def __init__(self, job, PackedRows packed not None):
        self.packed, self.vectors = packed, HAS_VECTORS and job.vectors
        self.causal, self.weighted = job.w is not None, job.sample.weights is not None
        self.pool = Pool()
        self.values = <float*>self.pool.allocate(packed.n_columns, sizeof(float))
        self.starts = job.sample.counted.starts
        cdef int j, cuts = self.starts[packed.n_columns]
        self.masks = scores_cuts(job)
        self.scores = <float*>self.pool.allocate(cuts + 16, sizeof(float))
        for j in range(packed.n_columns):
            self.values[j] = INFINITY

    cdef void find(self, const Node* node, const Parent* parent, const int* candidates,
                   int n_candidates) noexcept nogil:
        if not self.vectors:
            return
        cdef const Column* column
        cdef RowList listed
        cdef const int* sums = <const int*>parent.row_sums if self.weighted else NULL
        cdef int j, k, first, least = parent.min_count * (2 if self.causal else 1)
        if self.masks:
            self.score_all_cuts(node, parent, least)
        for k in range(n_candidates):
            j = candidates[k]
            column = self.packed.columns + j
            if column.counted:
                if self.masks and not column.categorical:
                    first = self.starts[j]
                    self.values[j] = bound_cuts(self.scores + first, self.starts[j + 1] - first)
                continue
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

    cdef inline void score_all_cuts(self, const Node* node, const Parent* parent, int least) noexcept nogil:
        cdef Limits limits = Limits(node.size, parent.total.weight, least, False)
        cdef int i, lightest = parent.total.weight
        if self.weighted:
            for i in range(node.size):
                lightest = min(lightest, parent.row_sums[node.rows[i]].weight)
            limits.least *= lightest
        elif self.causal and node.size <= INT16_MAX:
            limits = Limits(node.size, parent.total.low + (parent.total.high << 16), parent.min_count, True)
        score_cuts(node.rows, limits, <const int*>parent.row_sums, self.packed.table, self.packed.width,
                   (self.starts[self.packed.n_columns] + 15) // 16, self.scores)

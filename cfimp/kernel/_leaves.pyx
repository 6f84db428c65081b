"""Add up the leaves' means. The class is described in _leaves.pxd."""

import math

import numpy as np

from cfimp.kernel._memory import aligned_zeros

cimport cython
from libc.stdint cimport UINT16_MAX, uint16_t
from libc.string cimport memset

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._vector cimport SLACK, WAITING, add_leaves, detect_vectors, mean_of_rows, note_leaf

cdef bint HAS_VECTORS = detect_vectors()

cdef enum:
    NOTED_CELLS = 50_000_000  # in all the trees that wait, to bound their memory
    FEW_VARIANTS = 3  # a leaf of more is noted for all of them at once


@cython.final
cdef class Leaves:
    """The sums of a job's leaves."""

    def __init__(self, job):
        self.values, self.vectors = job.values, HAS_VECTORS and job.vectors
        n_targets = job.target_ranks.shape[1]
        n_variants, width = job.dropped.shape[1], job.values.shape[1]
        cells = n_variants * n_targets
        self.shape = n_targets, n_variants, width
        self.restart(None)
        self.most_leaves = min(cells + 1, UINT16_MAX)
        self.pool = Pool()
        self.means = <double*>self.pool.allocate(self.most_leaves + 1, width * sizeof(double))
        self.most_waiting = min(max(NOTED_CELLS // max(cells, 1), 4), WAITING)
        self.reached = <uint16_t*>self.pool.allocate(self.most_waiting * cells + SLACK, sizeof(uint16_t))
        self.pattern = <uint16_t*>self.pool.allocate(n_variants + SLACK, sizeof(uint16_t))

    def restart(self, memory):
        """Begin new sums, in the `memory` of earlier ones unless that is None."""
        if memory is None:
            memory = aligned_zeros(8 * math.prod(self.shape)).view(float).reshape(self.shape)
        else:
            memory.view(np.uint8).fill(0)
        self.sums = memory

    def totals(self):
        """The sums over all trees so far, by target, variant and value."""
        with nogil:
            self.settle()
        return np.asarray(self.sums)

    cdef void start_tree(self) noexcept nogil:
        if self.n_waiting == self.most_waiting:
            self.settle()
        self.n_waiting += 1

    cdef void add(self, const Node* node, const int* variants, int n_variants) noexcept nogil:
        if node.n_targets == 0:
            return
        if self.n_leaves == self.most_leaves:
            self.settle()
            self.start_tree()
        self.n_leaves += 1
        cdef Py_ssize_t width = self.values.shape[1], stride = self.sums.shape[1]
        cdef int i, j, n_targets = node.n_targets
        cdef uint16_t leaf = self.n_leaves
        cdef const int* targets = node.targets
        cdef uint16_t* reached = self.reached + (self.n_waiting - 1) * self.sums.shape[0] * stride
        mean_of_rows(&self.values[0, 0], width, node.filling, node.n_filling, self.means + leaf * width)
        if n_variants <= FEW_VARIANTS:
            for j in range(n_variants):
                for i in range(n_targets):
                    reached[targets[i] * stride + variants[j]] = leaf
            return
        memset(self.pattern, 0, stride * sizeof(uint16_t))
        for j in range(n_variants):
            self.pattern[variants[j]] = leaf
        note_leaf(self.pattern, stride, targets, n_targets, reached)

    cdef void settle(self) noexcept nogil:
        """Add the leaves that wait, and forget them."""
        if self.n_leaves:
            add_leaves(self.vectors, self.means, self.values.shape[1], self.reached, self.n_waiting,
                       self.sums.shape[0] * self.sums.shape[1], self.sums.shape[1], &self.sums[0, 0, 0])
        self.n_leaves = self.n_waiting = 0

"""Add up the leaves' means. The class is described in _leaves.pxd."""

cimport cython

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._vector cimport (
    AHEAD, MAX_VALUES, SLACK, Visits, add_differences, add_means, mean_of_rows, note_leaf)


cdef Visits no_visits(Pool pool, Py_ssize_t visits, Py_ssize_t leaves) except *:
    cdef Visits made = Visits(NULL, NULL, NULL, NULL, 0, 0)
    made.targets = <int*>pool.allocate(visits + AHEAD + SLACK, sizeof(int))
    made.leaves = <int*>pool.allocate(visits + AHEAD + SLACK, sizeof(int))
    made.means = <float*>pool.allocate(leaves + 1, MAX_VALUES * sizeof(float))
    made.starts = <Py_ssize_t*>pool.allocate(leaves + 1, sizeof(Py_ssize_t))
    return made


@cython.final
cdef class Leaves:
    """The sums of a job's leaves, in trees that have at most `capacity` splitting rows."""

    def __init__(self, job, int capacity):
        self.values, self.lanes, self.pool = job.values, job.lanes, Pool()
        targets, later = job.target_ranks.shape[1], job.dropped.shape[1] - 1
        leaves = min(targets, max(capacity // (1 if job.w is None else 2 * job.settings.min_node_size), 1))
        self.first = no_visits(self.pool, targets, leaves)
        self.others = no_visits(self.pool, later * targets, later * leaves)
        self.means = <double*>self.pool.allocate(leaves + 1, MAX_VALUES * sizeof(double))
        self.reached = <int*>self.pool.allocate(targets, sizeof(int))

    cdef void add(self, const Node* node, const int* variants, int n_variants) noexcept nogil:
        if node.n_targets == 0:
            return
        # These are kept only if the first variant is among the leaf's.
        cdef double* means = self.means + <Py_ssize_t>self.first.n_leaves * MAX_VALUES
        cdef int variant
        mean_of_rows(self.lanes, &self.values[0, 0], self.values.shape[1], node.filling, node.n_filling,
                     means)
        for variant in variants[:n_variants]:
            if variant == 0:
                note_leaf(&self.first, means, 0, node.targets, node.n_targets)
                return
        for variant in variants[:n_variants]:
            note_leaf(&self.others, means, (variant - 1) * self.sums.shape[0], node.targets, node.n_targets)

    cdef void end_tree(self) noexcept nogil:
        add_means(self.lanes, self.first, self.means, self.values.shape[1], &self.sums[0, 0], self.reached)
        if self.others.size:
            add_differences(self.lanes, self.others, self.first.means, self.reached,
                            &self.differences[0, 0, 0])
        self.first.size = self.first.n_leaves = self.others.size = self.others.n_leaves = 0

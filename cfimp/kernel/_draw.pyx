"""Draw the rows of a tree. The class is described in _draw.pxd."""

import numpy as np

cimport cython
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memset

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._random cimport choose, derive

cdef enum:  # a unit's part in a tree
    UNSAMPLED = 0
    SPLITTING = 1
    FILLING = 2


@cython.final
cdef class Sampler:
    """The draws of rows for the trees of a job."""

    def __init__(self, job):
        self.unit, self.n_units = job.sample.unit, job.sample.n_units
        self.seed = job.settings.seed
        self.paired = job.w is not None
        self.out_of_bag = job.new_ranks is None
        self.n_new = 0 if self.out_of_bag else job.new_ranks.shape[1]
        self.n_half, self.n_drawn, self.n_splitting = job.settings.draw_sizes(self.n_units)
        self.pool = Pool()
        self.shuffled = <int*>self.pool.allocate(self.n_units, sizeof(int))
        self.role = <uint8_t*>self.pool.allocate(self.n_units, 1)

    def splitting_units(self):
        """How many units choose the splits of each tree."""
        return self.n_splitting

    def roles(self):
        """Each row's part in the last tree: 0 unsampled, 1 splitting, 2 estimation."""
        return np.asarray(<uint8_t[:self.n_units]>self.role)[np.asarray(self.unit)]

    cdef void draw(self, int tree, Node* root) noexcept nogil:
        cdef int row, role, size = 0, n_filling = 0, n_targets = 0
        cdef uint64_t forest = derive(self.seed, 0)
        self.assign_roles(forest, tree)
        # Each row is written at the end of every list, and only the list it belongs to grows to keep it.
        # That is faster than a branch on the role, which the processor cannot predict.
        for row in range(self.unit.shape[0]):
            role = self.role[self.unit[row]]
            root.rows[size] = row
            size += role == SPLITTING
            root.filling[n_filling] = row
            n_filling += role == FILLING
            if self.out_of_bag:
                root.targets[n_targets] = row
                n_targets += role == UNSAMPLED
        if not self.out_of_bag:
            n_targets = self.n_new
            for row in range(n_targets):
                root.targets[row] = row
        root.size, root.n_filling, root.n_targets = size, n_filling, n_targets
        root.depth, root.key = 0, derive(derive(forest, 3), tree)

    cdef void assign_roles(self, uint64_t forest, int tree) noexcept nogil:
        """Draw half of the units, draw the tree's units from that half, and give each its part."""
        cdef int i
        cdef uint64_t state = derive(derive(forest, 1), tree // 2 if self.paired else tree)
        for i in range(self.n_units):
            self.shuffled[i] = i
        choose(self.shuffled, self.n_units, self.n_half, &state)
        state = derive(derive(forest, 2), tree)
        choose(self.shuffled, self.n_half, self.n_drawn, &state)
        memset(self.role, UNSAMPLED, self.n_units)
        for i in range(self.n_drawn):
            self.role[self.shuffled[i]] = SPLITTING if i < self.n_splitting else FILLING

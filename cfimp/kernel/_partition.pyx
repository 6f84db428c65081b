"""Divide a node's rows between its children. The class is described in _partition.pxd."""

cimport cython
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList, Split, left_is_last
from cfimp.kernel._rows cimport Column, PackedRows
from cfimp.kernel._vector cimport SLACK, Keys, deal_lists, detect_vectors, partition_by_key

cdef bint HAS_VECTORS = detect_vectors()

cdef enum:
    MAX_NESTED = 66  # nodes in hand at once: each has at most half the rows or the variants of the last


@cython.final
cdef class Partitioner:
    """The lists of rows of one of a job's trees at a time."""

    def __init__(self, job, PackedRows packed not None, int64_t min_parent_size):
        self.packed = packed
        self.min_parent_size = min_parent_size
        self.vectors = HAS_VECTORS and job.vectors
        cdef Py_ssize_t n = packed.n_rows, n_targets = packed.n_targets
        self.pool = Pool()
        self.spare = <int*>self.pool.allocate(max(n, n_targets) + SLACK, sizeof(int))
        # The slack after a list may hold any row of the sample, row to predict or place, whose flag is then
        # read. With a few huge clusters, there are more places than rows.
        self.goes_left = <uint8_t*>self.pool.allocate(max(n, n_targets, packed.n_places), 1)

        cdef Py_ssize_t listed = <Py_ssize_t>packed.capacity * (packed.n_sorted + 1) + SLACK
        self.n_ends = packed.n_sorted if job.sample.common[:, 0].max() >= 0 else 0
        self.ends = <int64_t*>self.pool.allocate(packed.n_sorted, sizeof(int64_t))
        self.marks = <int64_t*>self.pool.allocate(listed // SLACK if self.n_ends else 0, sizeof(int64_t))
        self.root.sorted = <RowList*>self.pool.allocate(MAX_NESTED * packed.n_sorted, sizeof(RowList))
        self.root.rows = <int*>self.pool.allocate(listed, sizeof(int))
        self.root.filling = <int*>self.pool.allocate(n + SLACK, sizeof(int))
        self.root.targets = <int*>self.pool.allocate(n_targets + SLACK, sizeof(int))
        # A copy of a node serves at most half of that node's variants, so at most log2(variants) copies are
        # in use at once. A child that is grown first has at most half of the rows, so all those in hand
        # have no more than the root, and nor has a child that is given up.
        cdef Py_ssize_t n_copies = job.dropped.shape[1].bit_length() - 1
        self.root.unused = <int*>self.pool.allocate(
            (listed + n + n_targets) * n_copies + listed + 2 * SLACK * MAX_NESTED, sizeof(int))

    cdef Node empty_root(self) noexcept nogil:
        return self.root

    cdef Node blank_copy(self, const Node* node) noexcept nogil:
        cdef Node copy = node[0]
        copy.rows, copy.sorted = node.unused, node.sorted + self.packed.n_sorted
        copy.filling = copy.rows + node.n_listed + SLACK
        copy.targets = copy.filling + node.n_filling
        copy.unused = copy.targets + node.n_targets + SLACK
        return copy

    cdef bint divide(self, const Node* node, const Split* split, const Node* room, Node* left,
                     Node* right) noexcept nogil:
        cdef const Column* column = self.packed.columns + split.column
        left[0] = room[0]
        right[0] = room[0]
        left.n_filling = self.route(node.filling, node.n_filling, column.keys, split, room.filling)
        cdef bint both_filled = 0 < left.n_filling < node.n_filling
        if both_filled:
            left.n_targets = self.route(node.targets, node.n_targets, column.target_keys, split, room.targets)
        else:
            if room.targets != node.targets:
                memcpy(room.targets, node.targets, node.n_targets * sizeof(int))
            left.n_targets = node.n_targets if left.n_filling else 0
        left.size = self.flag_splitting_rows(node, split)
        right.size -= left.size
        right.filling += left.n_filling
        right.n_filling -= left.n_filling
        right.targets += left.n_targets
        right.n_targets -= left.n_targets
        if max(left.size, right.size) < self.min_parent_size:  # only a search reads the splitting rows
            left.n_listed = right.n_listed = 0
            return both_filled
        cdef Node* first = right if left_is_last(left, right) else left
        first.rows = room.unused
        first.sorted += self.packed.n_sorted
        self.divide_splitting_rows(node, left, right)
        first.unused += first.n_listed + SLACK
        return both_filled

    cdef inline int flag_splitting_rows(self, const Node* node, const Split* split) noexcept nogil:
        """Set their flags in `goes_left`, and return how many go left."""
        cdef int i, rank, side, n_left = 0, size = node.size
        cdef int lowest = 0 if split.missing_left else 1
        cdef unsigned span = split.threshold + 1 - lowest  # of the ranks that go left
        cdef const uint8_t* levels = split.levels
        cdef const int* rows = node.rows
        cdef const Column* column = self.packed.columns + split.column
        cdef const int* ranks = column.ranks
        cdef const uint8_t* narrow = column.keys.narrow
        cdef const int* source = self.packed.source
        cdef uint8_t* goes_left = self.goes_left
        if ranks == NULL and not column.counted:
            rows = node.sorted[column.slot].rows
            for i in range(size):
                goes_left[rows[i]] = i < split.n_left
            return split.n_left
        for i in range(size):
            rank = ranks[rows[i]] if ranks != NULL else narrow[source[rows[i]]]
            side = levels[rank] if levels != NULL else <unsigned>(rank - lowest) < span
            goes_left[rows[i]] = side
            n_left += side
        return n_left

    cdef inline void divide_splitting_rows(self, const Node* node, Node* left, Node* right) noexcept nogil:
        """Divide the list of them and all the sorted lists by the flags, in one pass."""
        cdef int slot, whole, n_left
        for slot in range(self.n_ends):
            self.ends[slot] = node.sorted[slot].rows + node.sorted[slot].size - node.rows
        deal_lists(self.vectors, node.rows, node.n_listed, self.goes_left, left.rows, right.rows, self.marks,
                   self.ends, self.n_ends)
        cdef Py_ssize_t on_left = left.size, on_right = right.size
        for slot in range(self.packed.n_sorted):
            whole = node.sorted[slot].size
            n_left = <int>(self.ends[slot] - on_left) if self.n_ends else left.size
            left.sorted[slot] = RowList(left.rows + on_left, n_left)
            right.sorted[slot] = RowList(right.rows + on_right, whole - n_left)
            on_left += n_left
            on_right += whole - n_left
        left.n_listed, right.n_listed = on_left, on_right

    cdef int route(self, const int* rows, int size, Keys keys, const Split* split, int* out) noexcept nogil:
        """Divide a list of rows that are not packed into `out`, and return how many go left."""
        return partition_by_key(self.vectors, rows, size, keys, split.levels, 0 if split.missing_left else 1,
                                split.threshold, out, self.spare)

"""Divide a node's rows between its children. The class is described in _partition.pxd."""

cimport cython
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList, Split
from cfimp.kernel._rows cimport BINARY_BINS, Column, PackedRows
from cfimp.kernel._vector cimport SLACK, WINDOW, Hands, Keys, Rule, deal, pad

cdef enum:
    SPARSE = 64  # setting this many flags in a row takes as long as setting one alone
    MAX_NESTED = 66  # nodes in hand at once: each has at most half the rows or the variants of the last


@cython.final
cdef class Partitioner:
    """The lists of rows of one of a job's trees at a time."""

    def __init__(self, job, PackedRows packed not None, int64_t min_parent_size):
        self.packed = packed
        self.min_parent_size = min_parent_size
        cdef Py_ssize_t n = packed.n_rows, n_targets = packed.n_targets
        self.pool = Pool()
        self.goes_left = <uint8_t*>self.pool.allocate(packed.n_places + WINDOW, 1)

        cdef Py_ssize_t listed = <Py_ssize_t>packed.capacity * (packed.n_sorted + 1)
        self.n_ends = packed.n_sorted if job.sample.common[:, 0].max() >= 0 else 0
        self.ends = <int64_t*>self.pool.allocate(packed.n_sorted, sizeof(int64_t))
        self.marks = <int64_t*>self.pool.allocate(listed // 8 + 1 if self.n_ends else 0, sizeof(int64_t))
        self.root.sorted = <RowList*>self.pool.allocate(MAX_NESTED * packed.n_sorted, sizeof(RowList))
        self.root.rows = <int*>self.pool.allocate(listed + 2 * SLACK, sizeof(int)) + SLACK
        self.root.filling = <int*>self.pool.allocate(n + SLACK, sizeof(int))
        self.root.targets = <int*>self.pool.allocate(n_targets + SLACK, sizeof(int))
        # A copy of a node serves at most half of that node's variants, so at most log2(variants) copies are
        # in use at once. A child in unused memory has at most half of the splitting rows, but may have any
        # share of the others. Little of this memory is ever touched.
        cdef Py_ssize_t n_copies = job.dropped.shape[1].bit_length() - 1
        cdef Py_ssize_t n_nested = n_copies + (packed.capacity // min_parent_size).bit_length() + 1
        self.root.unused = <int*>self.pool.allocate(
            listed * (n_copies + 1) + (n + n_targets + 4 * SLACK) * n_nested, sizeof(int))

    cdef Node empty_root(self) noexcept nogil:
        return self.root

    cdef Node blank_copy(self, const Node* node) noexcept nogil:
        cdef Node copy = node[0]
        copy.rows, copy.sorted = node.unused + SLACK, node.sorted + self.packed.n_sorted
        copy.filling = copy.rows + node.n_listed + SLACK
        copy.targets = copy.filling + node.n_filling + SLACK
        copy.unused = copy.targets + node.n_targets + SLACK
        pad(node.unused)
        return copy

    cdef bint divide(self, const Node* node, const Split* split, const Node* room, Node* left,
                     Node* right) noexcept nogil:
        cdef const Column* column = self.packed.columns + split.column
        cdef Rule rule = Rule(column.keys, split.levels, not split.missing_left, split.threshold, 0, 0)
        cdef const uint8_t* sides = split.levels
        if sides != NULL and column.n_bins == BINARY_BINS and (sides[1] or sides[0] != sides[2]):
            rule.levels = NULL  # the left ranks are a range, which vectors can test
            rule.lowest = 0 if sides[0] else 1 if sides[1] else 2
            rule.highest = 2 if sides[2] else 1 if sides[1] else 0
        left[0] = right[0] = room[0]
        left.size = self.flag_splitting_rows(node, split)
        right.size -= left.size
        cdef Node* smaller = right if left.size >= right.size else left
        pad(room.unused)
        smaller.rows = room.unused + SLACK
        smaller.sorted += self.packed.n_sorted
        left.n_listed = right.n_listed = 0
        if max(left.size, right.size) >= self.min_parent_size:  # only a search reads the splitting rows
            self.divide_splitting_rows(node, left, right)

        smaller.filling = smaller.rows + smaller.n_listed + SLACK
        left.n_filling = <int>deal(self.packed.lanes, node.filling, node.n_filling, rule,
                                   Hands(left.filling, right.filling, NULL, NULL, 0))
        right.n_filling -= left.n_filling
        smaller.unused = smaller.filling + smaller.n_filling + SLACK
        if not (left.n_filling and right.n_filling):
            if room.targets != node.targets:
                memcpy(room.targets, node.targets, (node.n_targets + SLACK) * sizeof(int))
            return False

        smaller.targets, rule.keys = smaller.unused, column.target_keys
        left.n_targets = <int>deal(self.packed.lanes, node.targets, node.n_targets, rule,
                                   Hands(left.targets, right.targets, NULL, NULL, 0))
        right.n_targets -= left.n_targets
        smaller.unused += smaller.n_targets + SLACK
        return True

    cdef inline int flag_splitting_rows(self, const Node* node, const Split* split) noexcept nogil:
        """Set their flags in `goes_left`, and return how many go left."""
        cdef int i, rank, side, n_left = 0, size = node.size
        cdef int lowest = 0 if split.missing_left else 1
        cdef unsigned span = split.threshold + 1 - lowest  # of the ranks that go left
        cdef const uint8_t* levels = split.levels
        cdef const int* rows = node.rows
        cdef const Column* column = self.packed.columns + split.column
        cdef const int* ranks = column.ranks if column.common < 0 else NULL
        cdef const int* wide = column.keys.wide
        cdef const uint8_t* narrow = column.keys.narrow
        cdef const int* source = self.packed.source
        cdef uint8_t* goes_left = self.goes_left
        cdef RowList listed
        if split.n_right:
            listed = node.sorted[column.slot]
            if rows[size - 1] - rows[0] < SPARSE * size:  # the flags of other nodes' rows do not matter
                memset(goes_left + rows[0], 1, rows[size - 1] - rows[0] + 1)
            else:
                for i in rows[:size]:
                    goes_left[i] = 1
            for i in listed.rows[listed.size - split.n_right:listed.size]:
                goes_left[i] = 0
            return size - split.n_right
        for i in range(size):
            if ranks != NULL:
                rank = ranks[rows[i]]
            else:
                rank = narrow[source[rows[i]]] if narrow != NULL else wide[source[rows[i]]]
            side = levels[rank] if levels != NULL else <unsigned>(rank - lowest) < span
            goes_left[rows[i]] = side
            n_left += side
        return n_left

    cdef inline void divide_splitting_rows(self, const Node* node, Node* left, Node* right) noexcept nogil:
        """Divide the list of them and all the sorted lists by the flags, in one pass."""
        cdef int slot, whole, n_left
        for slot in range(self.n_ends):
            self.ends[slot] = node.sorted[slot].rows + node.sorted[slot].size - node.rows
        deal(self.packed.lanes, node.rows, node.n_listed,
             Rule(Keys(NULL, self.goes_left, False), NULL, 1, 1, node.rows[0], node.rows[node.size - 1]),
             Hands(left.rows, right.rows, self.marks, self.ends, self.n_ends))
        cdef Py_ssize_t on_left = left.size, on_right = right.size
        for slot in range(self.packed.n_sorted):
            whole = node.sorted[slot].size
            n_left = <int>(self.ends[slot] - on_left) if self.n_ends else left.size
            left.sorted[slot] = RowList(left.rows + on_left, n_left)
            right.sorted[slot] = RowList(right.rows + on_right, whole - n_left)
            on_left += n_left
            on_right += whole - n_left
        left.n_listed, right.n_listed = on_left, on_right

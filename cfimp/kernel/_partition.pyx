"""Divide a node's rows between its children. The class is described in _partition.pxd."""

cimport cython
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList, Split, left_is_last
from cfimp.kernel._rows cimport Column, PackedRows
from cfimp.kernel._vector cimport Keys, detect_vectors, is_within, key_of, partition_by_flag, partition_by_key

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
        self.spare = <int*>self.pool.allocate(max(n, n_targets), sizeof(int))
        # The flags are indexed by rows of the sample, by rows to predict and by places. With a few
        # huge clusters, there are more places than rows.
        self.goes_left = <uint8_t*>self.pool.allocate(max(n, n_targets, packed.n_places), 1)

        # The loops that fill a list write one row past its end.
        cdef Py_ssize_t listed = (<Py_ssize_t>packed.capacity + 1) * (packed.n_sorted + 1)
        self.root.sorted = <RowList*>self.pool.allocate(MAX_NESTED * packed.n_sorted, sizeof(RowList))
        self.root.rows = <int*>self.pool.allocate(listed, sizeof(int))
        self.root.filling = <int*>self.pool.allocate(n, sizeof(int))
        self.root.targets = <int*>self.pool.allocate(n_targets, sizeof(int))
        # A copy of a node serves at most half of that node's variants, so at most log2(variants)
        # copies are in use at once.
        cdef Py_ssize_t n_copies = job.dropped.shape[1].bit_length() - 1
        self.root.unused = <int*>self.pool.allocate((listed + n + n_targets) * n_copies, sizeof(int))

    cdef Node empty_root(self) noexcept nogil:
        cdef Py_ssize_t slot, stride = self.packed.capacity + 1
        for slot in range(self.packed.n_sorted):
            self.root.sorted[slot] = RowList(self.root.rows + (slot + 1) * stride, 0)
        return self.root

    cdef Node blank_copy(self, const Node* node) noexcept nogil:
        cdef Node copy = node[0]
        cdef int slot
        copy.rows, copy.sorted = node.unused, node.sorted + self.packed.n_sorted
        copy.filling = copy.rows + node.size
        for slot in range(self.packed.n_sorted):
            copy.sorted[slot] = RowList(copy.filling, node.sorted[slot].size)
            copy.filling += node.sorted[slot].size
        copy.targets = copy.filling + node.n_filling
        copy.unused = copy.targets + node.n_targets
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
        left.size = self.divide_splitting_rows(node, split, room)  # last, as `route` may overwrite its flags
        right.rows += left.size
        right.size -= left.size
        right.filling += left.n_filling
        right.n_filling -= left.n_filling
        right.targets += left.n_targets
        right.n_targets -= left.n_targets
        (right if left_is_last(left, right) else left).sorted += self.packed.n_sorted
        self.divide_sorted_lists(node, room, left, right)
        return both_filled

    cdef inline int divide_splitting_rows(self, const Node* node, const Split* split,
                                          const Node* room) noexcept nogil:
        """Divide `node.rows`, set their flags in `goes_left`, and return how many rows go left."""
        cdef int i, size = node.size
        cdef int lowest = 0 if split.missing_left else 1, threshold = split.threshold
        cdef const uint8_t* levels = split.levels
        cdef const int* rows = node.rows
        cdef const int* source = self.packed.source
        cdef Keys keys = self.packed.columns[split.column].keys
        cdef uint8_t* goes_left = self.goes_left
        cdef int row
        for i in range(size):
            row = rows[i]
            if levels != NULL:
                goes_left[row] = levels[key_of(keys, source[row])]
            else:
                goes_left[row] = is_within(keys, source[row], lowest, threshold)
        return partition_by_flag(self.vectors, rows, size, goes_left, room.rows, self.spare)

    cdef inline void divide_sorted_lists(self, const Node* node, const Node* room, Node* left,
                                         Node* right) noexcept nogil:
        """Divide them by the flags. Only a search reads them, so children too small for one do without."""
        cdef int slot, n_left
        cdef bint searched = max(left.size, right.size) >= self.min_parent_size
        cdef RowList whole
        cdef int* out
        for slot in range(self.packed.n_sorted):
            whole, out = node.sorted[slot], room.sorted[slot].rows
            if not searched:
                whole.size = 0
            n_left = partition_by_flag(self.vectors, whole.rows, whole.size, self.goes_left, out, self.spare)
            left.sorted[slot] = RowList(out, n_left)
            right.sorted[slot] = RowList(out + n_left, whole.size - n_left)

    cdef int route(self, const int* rows, int size, Keys keys, const Split* split, int* out) noexcept nogil:
        """Divide a list of rows that are not packed into `out`, and return how many go left."""
        cdef int i, lowest = 0 if split.missing_left else 1
        cdef const uint8_t* levels = split.levels
        if levels == NULL:
            return partition_by_key(self.vectors, rows, size, keys, lowest, split.threshold, out, self.spare)
        for i in range(size):
            self.goes_left[rows[i]] = levels[key_of(keys, rows[i])]
        return partition_by_flag(self.vectors, rows, size, self.goes_left, out, self.spare)

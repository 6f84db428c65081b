"""Keep the data of a tree's splitting rows side by side. The class is described in _rows.pxd."""

cimport cython
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList
from cfimp.kernel._vector cimport Keys

cdef enum:
    CACHED_BYTES = 50_000  # of each column's ranks
    FEW_ROWS = 100  # a node this small has too little work left to repay repacking

# The data of this many rows fit in one cache or the next, so a node this small is repacked.
TIER_ROWS = (32768, 2048)


cdef Keys keys_of(const int[::1] ranks, const uint8_t[::1] narrow):
    if narrow is None:
        return Keys(&ranks[0], NULL, ranks.shape[0] * sizeof(int) > CACHED_BYTES)
    return Keys(&ranks[0], &narrow[0], ranks.shape[0] > CACHED_BYTES)


cdef inline void list_rows(const int* rows, int size, const uint8_t* bits, RowList* out) noexcept nogil:
    """Append those rows whose bit is set."""
    cdef int i, row, found = out.size
    cdef int* listed = out.rows
    for i in range(size):
        row = rows[i]
        listed[found] = row
        found += (bits[row >> 3] >> (row & 7)) & 1
    out.size = found


cdef inline void renumber(int* rows, Py_ssize_t size, const int* new_place) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        rows[i] = new_place[rows[i]]


@cython.final
cdef class PackedRows:
    """The splitting rows of one of a job's trees at a time: at most `capacity` rows."""

    def __init__(self, job, int capacity, bint bounded):
        sample = job.sample
        self.sample_order = sample.order
        self.sample_y, self.sample_w, self.sample_weights = job.y, job.w, sample.weights
        self.causal = job.w is not None
        self.weighted = sample.weights is not None
        self.n_columns, self.n_rows = sample.ranks.shape
        self.n_targets = job.target_ranks.shape[1]
        self.capacity, self.bounded = capacity, bounded
        self.n_places = capacity
        for size in TIER_ROWS:
            if capacity > 2 * size:
                self.tiers[self.n_tiers] = Tier(self.n_places, size)
                self.n_tiers += 1
                self.n_places += size
        self.pool = Pool()
        # Two threads may each compute a sample's `byte_ranks`, so the copy in use is held here.
        self.arrays = sample.ranks, sample.byte_ranks, job.target_ranks, job.target_byte_ranks
        self._describe_columns(sample.n_bins, sample.categorical.view("uint8"), sample.common)
        self.source = <int*>self.pool.allocate(self.n_places, sizeof(int))
        self.y = <double*>self.pool.allocate(self.n_places, sizeof(double))
        self.w = <double*>self.pool.allocate(self.n_places, sizeof(double))
        self.weights = <double*>self.pool.allocate(self.n_places, sizeof(double))
        self.sample_table, offset, _ = sample.counted
        # Columns with bounds are counted seldom and singly, so their ranks are not worth copying.
        self.width = offset if bounded and not sample.categorical.any() else self.sample_table.shape[1]
        self.table = <uint8_t*>self.pool.allocate(self.n_places + 1, self.width)
        self.has_codes, self.codes = self.width > offset, self.table + <int>offset
        self.new_place = <int*>self.pool.allocate(max(self.n_rows, self.n_places), sizeof(int))
        self.splitting = <uint8_t*>self.pool.allocate(self.n_rows // 8 + 1, 1)

    def _describe_columns(self, const int[::1] n_bins, const uint8_t[::1] categorical,
                          const int[:, ::1] common):
        """Fill `columns`, and allocate the packed ranks of those that need them."""
        cdef int j
        cdef Column* column
        ranks, narrow_ranks, targets, narrow_targets = self.arrays
        self.columns = <Column*>self.pool.allocate(self.n_columns, sizeof(Column))
        for j in range(self.n_columns):
            column = self.columns + j
            column.n_bins, column.categorical = n_bins[j], categorical[j]
            column.common, column.common_start, column.common_stop = common[j, 0], common[j, 1], common[j, 2]
            column.keys = keys_of(ranks[j], narrow_ranks.get(j))
            column.target_keys = keys_of(targets[j], narrow_targets.get(j))
            column.counted = n_bins[j] <= COUNTED_BINS
            column.plain = n_bins[j] == self.n_rows + 1 and not categorical[j]
            if column.counted:
                column.slot = self.n_counted
                self.n_counted += 1
            else:
                column.has_missing = column.keys.wide[self.sample_order[self.n_sorted, 0]] == 0
                column.slot = self.n_sorted
                self.n_sorted += 1
        cdef int* packed = <int*>self.pool.allocate(self.n_places, self.n_sorted * sizeof(int))
        for j in range(self.n_columns):
            column = self.columns + j
            if not column.counted and not column.plain:
                column.ranks = packed + <Py_ssize_t>column.slot * self.n_places

    cdef void load(self, Node* root) noexcept nogil:
        cdef int i, j, size = root.size, n = self.n_rows
        cdef const Column* column
        cdef RowList* listed
        cdef const int* order
        cdef int* new_place = self.new_place
        memset(self.splitting, 0, n // 8 + 1)
        for i in range(size):
            self.source[i] = root.rows[i]
            self.splitting[root.rows[i] >> 3] |= 1 << (root.rows[i] & 7)
            new_place[root.rows[i]] = i
            root.rows[i] = i
        self.pack(0, size)
        root.n_listed = size
        for j in range(self.n_columns):
            column = self.columns + j
            if not column.counted:
                order, listed = &self.sample_order[column.slot, 0], root.sorted + column.slot
                listed[0] = RowList(root.rows + root.n_listed, 0)
                list_rows(order, column.common_start, self.splitting, listed)
                list_rows(order + column.common_stop, n - column.common_stop, self.splitting, listed)
                root.n_listed += listed.size
        renumber(root.rows + size, root.n_listed - size, new_place)

    cdef void repack(self, Node* node) noexcept nogil:
        cdef int i, start = 0, size = node.size
        for i in range(self.n_tiers):
            if size <= self.tiers[i].size:
                start = self.tiers[i].start
        if size <= FEW_ROWS or not node.n_listed or node.rows[0] >= start:  # it is in that tier already
            return
        for i in range(size):
            self.new_place[node.rows[i]] = start + i
            self.source[start + i] = self.source[node.rows[i]]
        renumber(node.rows, node.n_listed, self.new_place)
        self.pack(start, start + size)

    cdef void pack(self, int start, int stop) noexcept nogil:
        """Fill the places from `start` to `stop` with the data of the rows that `source` names."""
        cdef int i, j, row
        cdef Column column
        cdef const int* source = self.source
        for i in range(start, stop):
            row = source[i]
            self.y[i] = self.sample_y[row]
            self.w[i] = self.sample_w[row] if self.causal else 0.0
            self.weights[i] = self.sample_weights[row] if self.weighted else 1.0
            if self.width:
                memcpy(self.table + i * self.width, &self.sample_table[row, 0], self.width)
        for j in range(self.n_columns):
            column = self.columns[j]
            if column.ranks != NULL:
                for i in range(start, stop):
                    column.ranks[i] = column.keys.wide[source[i]]

"""Keep the data of a tree's splitting rows side by side. The class is described in _rows.pxd."""

cimport cython
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList
from cfimp.kernel._vector cimport SLACK, WINDOW, Hands, Keys, Rule, deal, pad

cdef enum:
    CACHED_BYTES = 50_000  # of each column's ranks
    OVERREAD = 128  # bytes of the table, from the start of a row, that vectors may read
    FEW_ROWS = 100  # a node this small has too little work left to repay repacking

# The data of this many rows fit in one cache or the next, so a node this small is repacked.
TIER_ROWS = (32768, 2048)


cdef Keys keys_of(const int[::1] ranks, const uint8_t[::1] narrow):
    if narrow is None:
        return Keys(&ranks[0], NULL, ranks.shape[0] * sizeof(int) > CACHED_BYTES)
    return Keys(&ranks[0], &narrow[0], ranks.shape[0] > CACHED_BYTES)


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
        self.capacity, self.bounded, self.lanes = capacity, bounded, job.lanes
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
        self.width = offset if bounded and not sample.uncut.any() else self.sample_table.shape[1]
        self.table = <uint8_t*>self.pool.allocate((self.n_places + 1) * self.width + OVERREAD, 1)
        self.has_codes, self.codes = self.width > offset, self.table + <int>offset
        self.new_place = <int*>self.pool.allocate(max(self.n_rows, self.n_places), sizeof(int))
        self.splitting = <uint8_t*>self.pool.allocate(self.n_rows + WINDOW, 1)
        self.scrap = <int*>self.pool.allocate(self.n_rows + 2 * SLACK, sizeof(int))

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
            column.mode = common[j, 3]
            column.keys = keys_of(ranks[j], narrow_ranks.get(j))
            column.target_keys = keys_of(targets[j], narrow_targets.get(j))
            column.counted = n_bins[j] <= COUNTED_BINS
            column.plain = n_bins[j] == self.n_rows + 1 and not categorical[j]
            if column.counted:
                column.slot = self.n_counted
                self.n_counted += 1
            else:
                column.has_missing = column.keys.wide[self.sample_order[self.n_sorted, 0]] == 0
                column.irregular = column.has_missing or column.common not in (-1, 1)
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
        cdef const int* order
        cdef int* listed
        cdef int* end = root.rows + size
        cdef Rule is_splitting = Rule(Keys(NULL, self.splitting, False), NULL, 1, 1, 0, n - 1)
        memset(self.splitting, 0, n)
        for i in range(size):
            self.source[i] = root.rows[i]
            self.splitting[root.rows[i]] = 1
            self.new_place[root.rows[i]] = i
            root.rows[i] = i
        for j in range(self.n_columns):
            column, listed = self.columns + j, end
            if not column.counted:
                order = &self.sample_order[column.slot, 0]
                if column.common_start:
                    end += deal(self.lanes, order, column.common_start, is_splitting,
                                Hands(end, self.scrap, NULL, NULL, 0))
                end += deal(self.lanes, order + column.common_stop, n - column.common_stop, is_splitting,
                            Hands(end, self.scrap, NULL, NULL, 0))
                root.sorted[column.slot] = RowList(listed, <int>(end - listed))
        root.n_listed = end - root.rows
        renumber(root.rows + size, root.n_listed - size, self.new_place)
        pad(end)
        pad(root.filling + root.n_filling)
        pad(root.targets + root.n_targets)
        self.pack(root, 0)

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
        self.pack(node, start)

    cdef void pack(self, const Node* node, int start) noexcept nogil:
        """Fill the node's places, from `start`, with the data of the rows that `source` names."""
        cdef int i, j, row
        cdef Column column
        cdef RowList listed
        cdef const int* source = self.source
        for i in range(start, start + node.size):
            row = source[i]
            self.y[i] = self.sample_y[row]
            self.w[i] = self.sample_w[row] if self.causal else 0.0
            self.weights[i] = self.sample_weights[row] if self.weighted else 1.0
            if self.width:
                memcpy(self.table + i * self.width, &self.sample_table[row, 0], self.width)
        for j in range(self.n_columns):
            column = self.columns[j]
            if column.ranks != NULL:
                listed = node.sorted[column.slot]
                for i in listed.rows[:listed.size]:
                    row = source[i]
                    column.ranks[i] = column.keys.narrow[row] if column.keys.narrow else column.keys.wide[row]

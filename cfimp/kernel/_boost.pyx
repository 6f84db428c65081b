"""Grow and evaluate boosted trees on binned columns. cfimp/learn/boosting.py describes their arrays."""

import numpy as np

cimport cython
from libc.math cimport exp, fabs, log1p
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._random cimport choose, uniform

cdef enum:
    CODES = 256  # code 0 is a missing value
    # The fields of a split. SIDES is followed by one bit for each code, in words of 32: 1 goes right.
    COLUMN = 0
    CHILDREN = 1
    SIDES = 3
    FIELDS = 11
    # With MANY_ROWS, trees of MASK_LEAVES leaves are evaluated by tables, and many a BLOCK at a time.
    MASK_LEAVES = 8
    BLOCK = 128
    MANY_ROWS = 1000

SPLIT_FIELDS = FIELDS


cdef struct Sums:  # of the loss's negative gradient, and of its curvature
    double pull
    double mass


cdef struct Leaf:
    int start  # its rows are order[start:end]
    int end
    Sums total
    Sums* bins
    int64_t* link  # where its parent points to it
    double gain  # of its best split
    Sums right
    int64_t split[FIELDS]


cdef inline int goes_right(const int64_t* split, int code) noexcept nogil:
    return (split[SIDES + (code >> 5)] >> (code & 31)) & 1


cdef inline void send_right(int64_t* split, int code) noexcept nogil:
    split[SIDES + (code >> 5)] |= (<int64_t>1) << (code & 31)


cdef inline int leaf_of(const int64_t* tree, const uint8_t* row) noexcept nogil:
    cdef int64_t node = 0
    cdef const int64_t* split
    while node >= 0:
        split = tree + node * FIELDS
        node = split[CHILDREN + goes_right(split, row[split[COLUMN]])]
    return <int>~node


cdef uint8_t[CODES] IN_ORDER, LOWEST_BIT
IN_ORDER[:] = list(range(CODES))
LOWEST_BIT[:] = [max((bits & -bits).bit_length() - 1, 0) for bits in list(range(CODES))]


cdef uint8_t leaves_beyond(const int64_t* tree, uint8_t* sides) noexcept nogil:
    """Fill `sides[node, side]` with a bit for each leaf on that side, and return the bits of all leaves."""
    cdef int node, side
    cdef int64_t child
    for node in range(MASK_LEAVES - 2, -1, -1):
        for side in range(2):
            child = tree[node * FIELDS + CHILDREN + side]
            sides[2 * node + side] = 1 << ~child if child < 0 else sides[2 * child] | sides[2 * child + 1]
    return sides[0] | sides[1]


cdef inline uint8_t still_reached(const int64_t* split, const uint8_t* sides, int code) noexcept nogil:
    """The leaves that a split does not rule out for this code. An unused split rules out none."""
    return 0xFF if sides[0] == sides[1] else ~sides[1 - goes_right(split, code)]


cdef void add_tree(const int64_t* tree, const double[::1] values, const uint8_t[:, ::1] codes,
                   double[::1] total) noexcept nogil:
    cdef Py_ssize_t row, node, code
    if codes.shape[0] < MANY_ROWS or values.shape[0] != MASK_LEAVES:
        for row in range(codes.shape[0]):
            total[row] += values[leaf_of(tree, &codes[row, 0])]
        return
    cdef uint8_t[2 * MASK_LEAVES] sides
    cdef uint8_t[MASK_LEAVES][CODES] table
    cdef uint8_t reached, whole = leaves_beyond(tree, sides)
    for node in range(MASK_LEAVES - 1):
        for code in range(CODES):
            table[node][code] = still_reached(tree + node * FIELDS, sides + 2 * node, code)
    for row in range(codes.shape[0]):
        reached = whole
        for node in range(MASK_LEAVES - 1):
            reached &= table[node][codes[row, tree[node * FIELDS + COLUMN]]]
        total[row] += values[LOWEST_BIT[reached]]


def predict(const int64_t[:, :, ::1] splits, const double[:, ::1] values, const uint8_t[:, ::1] codes):
    """Return each row's sum over the trees."""
    cdef double[::1] total = np.zeros(codes.shape[0])
    cdef Py_ssize_t tree
    if codes.shape[0] >= MANY_ROWS and splits.shape[0] >= BLOCK // 4 and values.shape[1] == MASK_LEAVES:
        for tree in range(0, splits.shape[0], BLOCK):
            add_block(splits[tree:tree + BLOCK], values[tree:tree + BLOCK], codes, total)
        return np.asarray(total)
    with nogil:
        for tree in range(splits.shape[0]):
            add_tree(&splits[tree, 0, 0], values[tree], codes, total)
    return np.asarray(total)


cdef add_block(
    const int64_t[:, :, ::1] splits,
    const double[:, ::1] values,
    const uint8_t[:, ::1] codes,
    double[::1] total,
):
    # After Lucchese et al. (2015), QuickScorer. A table has, by column and code, each tree's leaves that a
    # row can still reach. One leaf is left after all columns, and no branch was taken to find it.
    used, places = np.unique(np.asarray(splits)[:, :, COLUMN], return_inverse=True)
    cdef const int64_t[::1] columns = used, place = places.astype(np.int64).ravel()
    cdef uint8_t[:, :, ::1] table = np.full((len(used), CODES, BLOCK), 0xFF, np.uint8)
    cdef uint8_t[BLOCK] whole, reached
    cdef uint8_t[2 * MASK_LEAVES] sides
    cdef const uint8_t* entry
    cdef Py_ssize_t row, tree, node, k, trees = splits.shape[0]
    cdef int code
    cdef double running
    with nogil:
        memset(whole, 0, BLOCK)
        for tree in range(trees):
            whole[tree] = leaves_beyond(&splits[tree, 0, 0], sides)
            for node in range(MASK_LEAVES - 1):
                k = place[tree * (MASK_LEAVES - 1) + node]
                for code in range(CODES):
                    table[k, code, tree] &= still_reached(&splits[tree, node, 0], sides + 2 * node, code)
        for row in range(codes.shape[0]):
            memcpy(reached, whole, BLOCK)
            for k in range(columns.shape[0]):
                entry = &table[k, codes[row, columns[k]], 0]
                for tree in range(BLOCK):
                    reached[tree] &= entry[tree]
            running = total[row]
            for tree in range(trees):
                running += values[tree, LOWEST_BIT[reached[tree]]]
            total[row] = running


def count_leaves(const int64_t[:, :, ::1] splits, const uint8_t[:, ::1] codes):
    """Return the number of rows in each leaf of each tree."""
    cdef int64_t[:, ::1] counts = np.zeros((splits.shape[0], splits.shape[1] + 1), np.int64)
    cdef Py_ssize_t tree, row
    with nogil:
        for tree in range(splits.shape[0]):
            for row in range(codes.shape[0]):
                counts[tree, leaf_of(&splits[tree, 0, 0], &codes[row, 0])] += 1
    return np.asarray(counts)


@cython.final
cdef class Booster:
    """Adds trees to `score`, in place, to fit `y` in the `train` rows by least squares or by log odds."""

    cdef const uint8_t[:, ::1] codes
    cdef const int[::1] n_codes, train
    cdef const uint8_t[::1] categorical
    cdef const double[::1] y, weights
    cdef double[::1] score
    cdef bint logistic
    cdef int n_leaves, n_tried
    cdef double rate, ridge, least_mass, row_share
    cdef uint64_t state
    cdef Pool pool
    cdef Leaf* leaves
    cdef Sums* rows
    cdef int* order
    cdef int* spare
    cdef int* columns  # the first `n_tried` are those of the tree in hand
    cdef int* first_bin  # of each of those, and then the number of bins

    def __init__(self, codes, n_codes, categorical, y, weights, train, score, *, logistic, leaves, rate,
                 ridge, least_mass, row_share, column_share, seed):
        self.codes, self.n_codes, self.categorical = codes, n_codes, categorical
        self.y, self.weights, self.train, self.score = y, weights, train, score
        self.logistic, self.n_leaves, self.rate, self.state = logistic, leaves, rate, seed
        self.ridge, self.least_mass, self.row_share = ridge, least_mass, row_share
        self.n_tried = max(round(column_share * len(n_codes)), 1)
        self.pool = Pool()
        self.leaves = <Leaf*>self.pool.allocate(leaves, sizeof(Leaf))
        self.rows = <Sums*>self.pool.allocate(len(y), sizeof(Sums))
        self.order = <int*>self.pool.allocate(len(y), sizeof(int))
        self.spare = <int*>self.pool.allocate(len(y), sizeof(int))
        self.columns = <int*>self.pool.allocate(len(n_codes), sizeof(int))
        self.first_bin = <int*>self.pool.allocate(self.n_tried + 1, sizeof(int))
        cdef int k
        for k in range(leaves):
            self.leaves[k].bins = <Sums*>self.pool.allocate(n_codes.sum(), sizeof(Sums))
        for k in range(len(n_codes)):
            self.columns[k] = k

    def grow(self, int count, const int[::1] held):
        """Add `count` trees. Return their splits and values, and the loss in the `held` rows after each."""
        cdef int64_t[:, :, ::1] splits = np.zeros((count, self.n_leaves - 1, FIELDS), np.int64)
        cdef double[:, ::1] values = np.zeros((count, self.n_leaves))
        cdef double[::1] losses = np.zeros(count)
        cdef int tree
        np.asarray(splits)[:, :, CHILDREN:SIDES] = -1  # a tree with no split leads to its first leaf
        with nogil:
            for tree in range(count):
                self.grow_tree(&splits[tree, 0, 0], &values[tree, 0])
                add_tree(&splits[tree, 0, 0], values[tree], self.codes, self.score)
                losses[tree] = self.loss_of(held)
        return np.asarray(splits), np.asarray(values), np.asarray(losses)

    def loss(self, const int[::1] held):
        """Return the weighted loss in the `held` rows."""
        return self.loss_of(held)

    cdef double loss_of(self, const int[::1] held) noexcept nogil:
        cdef double total = 0, score, loss
        cdef int i
        for i in range(held.shape[0]):
            score = self.score[held[i]]
            if self.logistic:
                loss = log1p(exp(-fabs(score))) + max(score, 0) - self.y[held[i]] * score
            else:
                loss = (self.y[held[i]] - score) * (self.y[held[i]] - score)
            total += self.weights[held[i]] * loss
        return total

    cdef void grow_tree(self, int64_t* tree, double* values) noexcept nogil:
        # The leaf whose split gains most is split next.
        cdef int count = 1, best, k
        cdef int64_t to_root
        choose(self.columns, self.n_codes.shape[0], self.n_tried, &self.state)
        for k in range(self.n_tried):
            self.first_bin[k + 1] = self.first_bin[k] + self.n_codes[self.columns[k]]
        self.draw_root(self.leaves)
        self.leaves[0].link = &to_root
        self.count_bins(self.leaves)
        self.search(self.leaves)
        while count < self.n_leaves:
            best = 0
            for k in range(count):
                if self.leaves[k].gain > self.leaves[best].gain:
                    best = k
            if self.leaves[best].gain <= 0:
                break
            self.divide(tree, best, count)
            count += 1
        for k in range(count):
            values[k] = self.rate * self.leaves[k].total.pull / (self.leaves[k].total.mass + self.ridge)

    cdef void draw_root(self, Leaf* root) noexcept nogil:
        cdef int i, row
        cdef double mean
        root.start = root.end = 0
        root.total = Sums(0, 0)
        for i in range(self.train.shape[0]):
            self.order[root.end] = self.train[i]
            root.end += uniform(&self.state) < self.row_share
        for i in range(root.end):
            row = self.order[i]
            mean = 1 / (1 + exp(-self.score[row])) if self.logistic else self.score[row]
            self.rows[row].pull = self.weights[row] * (self.y[row] - mean)
            self.rows[row].mass = self.weights[row] * (mean * (1 - mean) if self.logistic else 1)
            root.total.pull += self.rows[row].pull
            root.total.mass += self.rows[row].mass

    cdef void divide(self, int64_t* tree, int parent, int new) noexcept nogil:
        # The left child takes the parent's place among the leaves.
        cdef Leaf* left = self.leaves + parent
        cdef Leaf* right = self.leaves + new
        cdef int64_t* split = tree + (new - 1) * FIELDS
        cdef int i, row, side, middle = left.start, moved = 0
        memcpy(split, left.split, FIELDS * sizeof(int64_t))
        left.link[0] = new - 1
        split[CHILDREN], split[CHILDREN + 1] = ~parent, ~new
        left.link, right.link = split + CHILDREN, split + CHILDREN + 1
        right.total = left.right
        left.total = Sums(left.total.pull - right.total.pull, left.total.mass - right.total.mass)
        if new + 1 == self.n_leaves:
            return
        for i in range(left.start, left.end):
            row = self.order[i]
            side = goes_right(split, self.codes[row, split[COLUMN]])
            self.order[middle] = self.spare[moved] = row
            middle += 1 - side
            moved += side
        memcpy(self.order + middle, self.spare, moved * sizeof(int))
        right.start, right.end = middle, left.end
        left.end = middle
        # Only the smaller child is counted. The other has the rest of the parent's sums.
        cdef Leaf* small = right
        cdef Leaf* large = left
        if moved > middle - left.start:
            small, large = left, right
            left.bins, right.bins = right.bins, left.bins
        self.count_bins(small)
        for i in range(self.first_bin[self.n_tried]):
            large.bins[i].pull -= small.bins[i].pull
            large.bins[i].mass -= small.bins[i].mass
        self.search(left)
        self.search(right)

    cdef void count_bins(self, Leaf* leaf) noexcept nogil:
        cdef int i, k, tried = self.n_tried
        cdef const int* first_bin = self.first_bin
        cdef const int* columns = self.columns
        cdef const uint8_t* codes
        cdef Sums* bins = leaf.bins
        cdef Sums* cell
        cdef Sums row_sums
        memset(bins, 0, first_bin[tried] * sizeof(Sums))
        for i in range(leaf.start, leaf.end):
            row_sums, codes = self.rows[self.order[i]], &self.codes[self.order[i], 0]
            for k in range(tried):
                cell = bins + first_bin[k] + codes[columns[k]]
                cell.pull += row_sums.pull
                cell.mass += row_sums.mass

    cdef void search(self, Leaf* leaf) noexcept nogil:
        cdef uint8_t line[CODES]
        cdef int k, code, column, count
        cdef Sums* bins
        leaf.gain = 0
        if leaf.total.mass < 2 * self.least_mass:
            return
        for k in range(self.n_tried):
            column, bins = self.columns[k], leaf.bins + self.first_bin[k]
            count = self.n_codes[column]
            if self.categorical[column]:
                self.scan(leaf, column, bins, line, self.order_levels(bins, count, line))
                continue
            self.scan(leaf, column, bins, IN_ORDER, count)
            if bins[0].mass > 1e-9 * leaf.total.mass:  # also try missing values at the upper end
                for code in range(count):
                    line[code] = (code + 1) % count
                self.scan(leaf, column, bins, line, count)

    cdef int order_levels(self, const Sums* bins, int count, uint8_t* line) noexcept nogil:
        # A level with too little mass is left out, and so goes left.
        cdef double means[CODES]
        cdef double mean
        cdef int code, at, size = 0
        for code in range(count):
            if bins[code].mass < self.least_mass / 2:
                continue
            mean, at = bins[code].pull / (bins[code].mass + self.ridge), size
            while at and means[at - 1] > mean:
                means[at], line[at] = means[at - 1], line[at - 1]
                at -= 1
            means[at], line[at] = mean, code
            size += 1
        return size

    cdef void scan(self, Leaf* leaf, int column, const Sums* bins, uint8_t* line, int count) noexcept nogil:
        # Try sending right every tail of the codes in `line`.
        cdef double pull = 0, mass = 0, rest, near, far, ridge = self.ridge, least = self.least_mass
        cdef Sums total = leaf.total
        cdef double unsplit = total.pull * total.pull / (total.mass + ridge)
        cdef double best = unsplit + leaf.gain
        cdef int at, first = -1
        for at in range(count - 1, 0, -1):
            pull += bins[line[at]].pull
            mass += bins[line[at]].mass
            rest, near, far = total.pull - pull, mass + ridge, total.mass - mass + ridge
            if pull * pull * far + rest * rest * near > best * near * far and (
                    mass >= least and total.mass - mass >= least):
                best, first = pull * pull / near + rest * rest / far, at
                leaf.right = Sums(pull, mass)
        if first >= 0:
            leaf.gain = best - unsplit
            memset(leaf.split, 0, FIELDS * sizeof(int64_t))
            leaf.split[COLUMN] = column
            for at in range(first, count):
                send_right(leaf.split, line[at])

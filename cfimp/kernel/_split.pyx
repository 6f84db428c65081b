"""Search for the best split of a node, for every variant. The class is described in _split.pxd."""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset

from cfimp.kernel._bounds cimport Bounds
from cfimp.kernel._criterion cimport (
    Criterion, Parent, Sums, add, factor_score, improves, is_legal_child, no_rows, without)
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, RowList, Split, no_split
from cfimp.kernel._random cimport draw_below, uniform
from cfimp.kernel._rows cimport BINARY_BINS, COUNTED_BINS, Column, PackedRows
from cfimp.kernel._vector cimport (
    CODE_SCALE, SLACK, Splits, Stretch, count_column, count_rows, highest_bound, narrow_splits, weak_bins)

cdef enum:
    FACTOR_BINS = 1024  # the most ranks that a factor has, with the rank of missing values
    LONG_LIST = 400  # in a list this long, the smallest legal child is sought several rows at a time
    BUCKETS = 2  # for each level of a factor, when they are sorted
    STRIDE = 8  # that many rows

cdef double JUST_UNDER = 1 - 1e-12  # a search from this share of a score finds its ties too

MAX_COUNTED_BINS = COUNTED_BINS
MAX_FACTOR_BINS = FACTOR_BINS
PADDING = SLACK
TWO_VALUES = BINARY_BINS
RANK_SCALE = CODE_SCALE


@cython.final
cdef class Splitter:
    """The search for splits in a job's trees."""

    def __init__(self, job, PackedRows packed not None, Criterion criterion not None):
        self.packed, self.criterion = packed, criterion
        self.bounds = Bounds(job, packed)
        self.causal = job.w is not None
        self.weighted = job.sample.weights is not None
        self.dropped, self.candidate_cdf = job.dropped, job.candidate_cdf
        self.pool = Pool()
        self.chosen_levels = <uint8_t*>self.pool.allocate(self.dropped.shape[1], FACTOR_BINS)
        self.candidates = <int*>self.pool.allocate(packed.n_columns, sizeof(int))
        self.turns = <int*>self.pool.allocate(self.dropped.shape[1], sizeof(int))
        self.urn = <int*>self.pool.allocate(packed.n_columns, sizeof(int))
        self.drawn = <int*>self.pool.allocate(packed.n_columns, sizeof(int))
        for j in range(packed.n_columns):
            self.urn[j] = j
        self.counted_slots = <int*>self.pool.allocate(packed.n_counted + 1, sizeof(int))
        self.used_bins = <int*>self.pool.allocate(packed.n_counted, sizeof(int))
        cdef Column column
        for column in packed.columns[:packed.n_columns]:
            if column.counted:
                self.used_bins[column.slot] = column.n_bins
        self.counts = <Sums*>self.pool.allocate(packed.n_counted, COUNTED_BINS * sizeof(Sums))
        self.bins = <Bin*>self.pool.allocate(packed.capacity + 1, sizeof(Bin))
        self.runs = <Sums*>self.pool.allocate(packed.capacity, sizeof(Sums))
        self.scratch = <int*>self.pool.allocate(packed.capacity + SLACK, 2 * sizeof(int))
        self.spare_bins = <Bin*>self.pool.allocate(FACTOR_BINS, sizeof(Bin))
        self.buckets = <int*>self.pool.allocate(BUCKETS * FACTOR_BINS + 2, sizeof(int))
        self.levels = <uint8_t*>self.pool.allocate(FACTOR_BINS, 1)

    cdef bint search(self, const Node* node, const int* variants, int n_variants,
                     Split* choices) noexcept nogil:
        if not self.criterion.prepare(node, &self.parent):
            return False
        cdef int i, turn, n_candidates = self.draw_candidates(node.key)
        cdef int* candidates = self.candidates
        cdef float* bounds = self.bounds.values
        cdef const Column* column
        for i in range(n_variants):
            choices[variants[i]] = no_split(0)
        if n_variants == 1:
            n_candidates = self.without_dropped(n_candidates, variants[0])
        self.floor = 0
        self.bounds.find(node, &self.parent, candidates, n_candidates)
        if self.packed.has_codes:
            self.count(node, n_candidates)
        while True:  # from the highest bound down
            turn = highest_bound(self.packed.lanes, bounds, n_candidates)
            if bounds[turn] == INFINITY:
                for turn in range(n_candidates):
                    if bounds[turn] == INFINITY:
                        self.offer(node, turn, variants, n_variants, choices)
                        bounds[turn] = 0
                continue
            if bounds[turn] <= self.floor:
                return True
            column, bounds[turn] = self.packed.columns + candidates[turn], 0
            if column.counted:
                count_column(self.packed.lanes, node.rows, node.size, <const int*>self.parent.row_sums,
                             self.packed.source, column.keys.narrow, column.mode, column.n_bins,
                             <const int*>&self.parent.total, self.scratch,
                             <int*>(self.counts + column.slot * COUNTED_BINS))
            self.offer(node, turn, variants, n_variants, choices)

    cdef inline void offer(self, const Node* node, int turn, const int* variants, int n_variants,
                           Split* choices) noexcept nogil:
        """Search one candidate, and offer its best split to the variants. A tie goes to the first drawn."""
        cdef int i, variant, j = self.candidates[turn]
        cdef Split best = no_split(self.floor * JUST_UNDER)
        cdef Split* choice
        self.search_column(node, j, &best)
        if best.column < 0:
            return
        self.floor = INFINITY
        for i in range(n_variants):
            variant = variants[i]
            choice = choices + variant
            if not self.dropped[j, variant] and (
                    best.score > choice.score or best.score == choice.score and turn < self.turns[variant]):
                choice[0], self.turns[variant] = best, turn
                if best.levels != NULL:  # copy them, since the next factor overwrites them
                    choice.levels = <uint8_t*>memcpy(self.chosen_levels + variant * FACTOR_BINS, best.levels,
                                                     self.packed.columns[j].n_bins)
            self.floor = min(self.floor, choice.score)

    cdef inline int without_dropped(self, int n_candidates, int variant) noexcept nogil:
        """Leave out the candidates that a variant has dropped, and count the rest."""
        cdef int k, j, count = 0
        for k in range(n_candidates):
            j = self.candidates[k]
            self.candidates[count] = j
            count += not self.dropped[j, variant]
        return count

    cdef inline int draw_candidates(self, uint64_t key) noexcept nogil:
        """Draw the columns to try, and return how many there are.

        Dropped columns are drawn like any other, so that all variants share the draw.
        """
        cdef double u = uniform(&key)
        cdef int turn, count = 1, n_columns = self.packed.n_columns, span = n_columns
        cdef int* urn = self.urn
        while span > 1:  # bisection, with no branch to mispredict
            count += span // 2 * (self.candidate_cdf[count + span // 2 - 1] < u)
            span -= span // 2
        for turn in range(count):
            self.drawn[turn] = turn + draw_below(n_columns - turn, &key)
            self.candidates[turn] = urn[self.drawn[turn]]
            urn[self.drawn[turn]] = urn[turn]
        for turn in range(count):
            urn[self.drawn[turn]] = self.drawn[turn]
        return count

    cdef inline void count(self, const Node* node, int n_candidates) noexcept nogil:
        """Fill `counts` for the counted candidates that have no bound, in one pass over the node's rows."""
        cdef int k, n_slots = 0
        cdef const Column* columns = self.packed.columns
        cdef const Column* column
        cdef Sums* counts = self.counts
        cdef int* slots = self.counted_slots
        for k in range(n_candidates):
            column = columns + self.candidates[k]
            slots[n_slots] = column.slot
            n_slots += column.counted & (self.bounds.values[k] == INFINITY)
        if n_slots:
            count_rows(self.packed.lanes, node.rows, node.size, <const int*>self.parent.row_sums,
                       self.packed.codes, self.packed.width, slots, n_slots, self.used_bins, COUNTED_BINS,
                       <int*>counts)

    cdef inline void search_column(self, const Node* node, int j, Split* best) noexcept nogil:
        """Replace `best` by the best legal split of column `j`, if that has a higher score."""
        cdef const Column* column = self.packed.columns + j
        cdef int n_bins
        cdef RowList listed
        cdef const Sums* counts
        if column.counted:
            counts = self.counts + column.slot * COUNTED_BINS
            if not column.categorical and counts[0].weight == 0 and weak_bins(
                    self.packed.lanes, <const int*>counts, column.n_bins, <const int*>&self.parent.total,
                    self.parent.min_count, best.score):
                return
        else:
            listed = node.sorted[column.slot]
            if listed.size < self.parent.least_rows:  # one child would have to be made of listed rows
                return
            # Missing values sort first, so the first row of a list tells whether it has any.
            if not column.categorical and (column.plain or column.ranks[listed.rows[0]] != 0) and (
                    column.common != 0 or listed.size == node.size):
                self.scan_sorted(node, j, best)
                return
        n_bins = self.collect(node, column)
        if column.categorical:
            self.scan_levels(n_bins, j, best)
        else:
            self.scan_bins(n_bins, j, best)

    cdef int collect(self, const Node* node, const Column* column) noexcept nogil:
        """Fill `bins` with the column's ranks that occur in the node, in order, and return their number."""
        cdef int i, rank, found = 0
        cdef Bin* bins = self.bins
        cdef Sums* counts
        if column.counted:
            counts = self.counts + column.slot * COUNTED_BINS
            for rank in range(column.n_bins):
                bins[found].rank = rank
                bins[found].sums = counts + rank
                found += counts[rank].weight > 0
            return found
        cdef RowList listed = node.sorted[column.slot]
        cdef const int* ranks = column.ranks
        cdef Sums run = no_rows(), earlier = no_rows()
        cdef int last = -1
        for i in range(listed.size):  # running totals need no branch on whether a rank is new
            rank = ranks[listed.rows[i]]
            found += rank != last
            add(&run, self.parent.row_sums + listed.rows[i])
            self.runs[found - 1], bins[found - 1].rank, last = run, rank, rank
        for i in range(found):
            run = self.runs[i]
            self.runs[i], bins[i].sums, earlier = without(&run, &earlier), self.runs + i, run
        if listed.size == node.size:
            return found
        # The rows that are not listed have the common rank, and what is left of the node's sums.
        self.runs[found] = without(&self.parent.total, &earlier)
        i = found
        while i and bins[i - 1].rank > column.common:
            bins[i] = bins[i - 1]
            i -= 1
        bins[i] = Bin(0, column.common, 0, self.runs + found)
        return found + 1

    cdef void scan_bins(self, int n_bins, int j, Split* best) noexcept nogil:
        """Search a numeric column's bins, with the missing rows alone, on the left, and on the right."""
        cdef const Parent* parent = &self.parent
        cdef const Bin* bins = self.bins
        cdef bint has_missing = bins[0].rank == 0
        cdef bint binary = self.packed.columns[j].n_bins <= BINARY_BINS
        cdef double min_spread = parent.min_level_spread if binary else parent.min_spread
        cdef Sums left = no_rows()
        cdef int i
        for i in range(n_bins - 1):
            add(&left, bins[i].sums)
            if improves(parent, &left, min_spread, best):
                best.column, best.threshold = j, bins[i].rank
                best.missing_left |= has_missing
        if has_missing:
            left = no_rows()
            for i in range(1, n_bins - 1):
                add(&left, bins[i].sums)
                if improves(parent, &left, min_spread, best):
                    best.column, best.threshold, best.missing_left = j, bins[i].rank, False

    cdef inline void sort_bins(self, int n_bins) noexcept nogil:
        """Sort the bins by their means, with ties in order: roughly into buckets, and then by insertion."""
        cdef Bin one
        cdef Bin* bins = self.bins
        cdef Bin* spare = self.spare_bins
        cdef int* starts = self.buckets
        cdef int i, k, n_buckets = BUCKETS * n_bins
        cdef double typical = 1e-300
        for i in range(n_bins):
            spare[i] = bins[i]
            spare[i].mean = <double>bins[i].sums.rho / bins[i].sums.weight
            typical += fabs(spare[i].mean)
        typical /= n_bins
        memset(starts, 0, (n_buckets + 2) * sizeof(int))
        for i in range(n_bins):
            spare[i].bucket = <int>((1 + spare[i].mean / (fabs(spare[i].mean) + typical)) * n_buckets / 2)
            starts[spare[i].bucket + 1] += 1
        k = 0
        for i in range(n_buckets + 1):
            k += starts[i]
            starts[i] = k
        for i in range(n_bins):
            bins[starts[spare[i].bucket]] = spare[i]
            starts[spare[i].bucket] += 1
        for i in range(1, n_bins):
            if bins[i].mean < bins[i - 1].mean:
                one, k = bins[i], i
                while k and one.mean < bins[k - 1].mean:
                    bins[k] = bins[k - 1]
                    k -= 1
                bins[k] = one

    cdef void scan_levels(self, int n_bins, int j, Split* best) noexcept nogil:
        """Search a factor's bins in the order of their mean pseudo-outcome. Missing values are a level."""
        cdef const Parent* parent = &self.parent
        cdef Bin* bins = self.bins
        cdef Split found = no_split(0)
        cdef Sums left = no_rows()
        cdef int i, cut = -1
        cdef bint one_level
        self.sort_bins(n_bins)
        for i in range(n_bins - 1):
            add(&left, bins[i].sums)
            one_level = i == 0 or i == n_bins - 2
            if improves(parent, &left, parent.min_level_spread if one_level else parent.min_spread, &found):
                cut = i
        if cut < 0:
            return
        found.score = factor_score(parent, found.score, n_bins)
        if found.score > best.score:
            # A level that the node's splitting rows lack goes to the heavier child, the likelier side.
            memset(self.levels, found.missing_left, self.packed.columns[j].n_bins)
            for i in range(n_bins):
                self.levels[bins[i].rank] = i <= cut
            found.column, found.levels = j, self.levels
            best[0] = found

    cdef inline void scan_sorted(self, const Node* node, int j, Split* best) noexcept nogil:
        """Search a sorted numeric column in a node that has no missing value in it."""
        cdef const Column* column = self.packed.columns + j
        cdef RowList listed = node.sorted[column.slot]
        cdef int middle, low = 0, below = listed.size if column.common > 1 else 0
        if listed.size == node.size:
            self.scan_stretch(listed.rows, listed.size, 0, node.size, j, best)
            return
        while low < below:  # the rows with the common rank would divide the list in two
            middle = (low + below) // 2
            if column.ranks[listed.rows[middle]] < column.common:
                low = middle + 1
            else:
                below = middle
        self.scan_stretch(listed.rows, below, 0, node.size, j, best)
        self.scan_stretch(listed.rows + below, listed.size - below, node.size - listed.size + below,
                          node.size, j, best)

    cdef inline void scan_stretch(self, const int* rows, int size, int before, int n_rows, int j,
                                  Split* best) noexcept nogil:
        """Search row by row among the lowest of a node's `n_rows`, or the highest if any come `before`.

        A legal child stays legal when it gains rows, so the legal splits are those with `first` to `last`
        of these rows on the left. There only the score matters, so this loop computes the score of
        `improves` itself, from the sums of rho and of the weight alone.
        """
        if size < self.parent.least_rows:
            return
        cdef const Column* column = self.packed.columns + j
        cdef const int* ranks = column.ranks
        cdef const Sums* sums = self.parent.row_sums
        cdef Sums left = no_rows(), right = no_rows(), inside = no_rows()
        cdef int i, found = -1
        if size < n_rows:
            for i in range(size):
                add(&inside, sums + rows[i])
            (&left if before else &right)[0] = without(&self.parent.total, &inside)
        cdef int first = self.smallest_child(rows, 1, size, before, &left)
        cdef int after = n_rows - size - before, last = size - max(self.parent.least_rows - after, 0)
        if self.causal:
            last = size - self.smallest_child(rows + size - 1, -1, size, after, &right)
        cdef Splits splits = Splits(first, last, left.rho)
        if not self.weighted:
            narrow_splits(self.packed.lanes, Stretch(rows, ranks, size, before, n_rows), <const int*>sums,
                          best.score, self.scratch, &splits)
        cdef int rho = splits.rho, weight = left.weight + splits.first - first
        cdef int total = self.parent.total.weight
        cdef double square, balance, score = best.score
        for i in range(splits.first, splits.last + 1):
            square = <double>rho * rho
            balance = <double>weight * (total - weight)
            if square > score * balance and (
                    ranks == NULL or i == 0 or i == size or ranks[rows[i - 1]] != ranks[rows[i]]
            ) and square / balance > score:
                score = square / balance
                found = i
                best.missing_left = weight >= total - weight
            if i < size:
                rho += sums[rows[i]].rho
                weight += sums[rows[i]].weight if self.weighted else 1
        if found >= 0:
            best.score, best.column, best.threshold = score, j, column.common
            best.n_right = 0 if after else size - found
        if found > 0:
            i = rows[found - 1]
            best.threshold = ranks[i] if ranks != NULL else column.keys.wide[self.packed.source[i]]

    cdef inline int smallest_child(self, const int* rows, int step, int size, int given,
                                   Sums* child) noexcept nogil:
        """Add rows from one end of a list to a `child` of `given` rows until it is legal, and count them.

        `rows` points to the first row and `step` is 1, or to the last row and `step` is -1. The count is
        more than `size` if they are not enough.
        """
        cdef const Parent* parent = &self.parent
        cdef Sums more, side = child[0]
        cdef int i, count = max(self.parent.least_rows - given, 0)
        for i in range(count):
            add(&side, parent.row_sums + rows[i * step])
        while self.causal and size >= LONG_LIST and count + STRIDE < size:
            more = side
            for i in range(count, count + STRIDE):
                add(&more, parent.row_sums + rows[i * step])
            if is_legal_child(parent, &more, parent.min_spread):
                break
            side = more
            count += STRIDE
        while self.causal and not is_legal_child(parent, &side, parent.min_spread):
            if count == size:
                return size + 1
            add(&side, parent.row_sums + rows[count * step])
            count += 1
        child[0] = side
        return count

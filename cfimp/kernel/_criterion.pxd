# What makes a split good, and what makes it legal.
#
# Each splitting row of a node gets a pseudo-outcome. In a regression tree it is the row's outcome less
# the node's mean. In a causal tree it is the row's pull on the node's slope of the outcome y on the
# treatment w. A good split puts high pseudo-outcomes on one side and low ones on the other.
#
# The search calls the functions below for every split it tries. They are inline functions on structs
# because a method of a class in another module cannot be inlined.

cimport cython
from libc.math cimport M_PI
from libc.stdint cimport int64_t

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, Split
from cfimp.kernel._rows cimport PackedRows


cdef struct Sums:
    # Sums over some of a node's splitting rows, scaled to integers. Integer sums do not depend on the
    # order of addition, so two columns that divide the rows alike get exactly the same score.
    int rho  # weight * pseudo-outcome; adds up to 0 over the node
    int weight
    int low  # rows with w below the node's mean; every row, in a regression tree
    int high  # rows with w at or above it; every row, in a regression tree
    int w  # weight * (w - the node's mean)
    int ww  # weight * (w - the node's mean)^2
    int pad, more_pad  # to eight integers, which the processor adds as one vector


cdef struct Parent:
    # All that a search needs to judge the splits of one node. `Criterion.prepare` fills it.
    # The *spread* of some rows is the weighted sum of squares of w around their own mean.
    Sums total  # over all the node's splitting rows
    const Sums* row_sums  # [place]: the sums of that row alone
    # For the bounds, a row's `rho` is *marked*: its last `mark_bits` are replaced by its `low`. If there are
    # several such bits, a sum of marked values also counts its low rows in them.
    const int* marked  # [position in the node]
    const int* row_marked  # [place]
    int mark_bits
    int min_count  # a child needs this many `low` rows, and this many `high` rows
    int least_rows  # and so this many rows in all
    double min_spread  # a child needs this spread, in the units of `Sums.ww`; 0 in a regression tree
    double min_level_spread  # the same, but lower, for a split that isolates one level of a column
    double spread_scale  # converts w^2 / weight of a `Sums` to the units of its `ww`
    double null_score  # the score expected of a split that is made at random; only factors need it


cdef struct NodeFit:
    # The weighted least-squares fit to a node's rows, from which their pseudo-outcomes are made.
    double weight  # of all the rows
    double mean_y
    double mean_w
    double slope  # of y on w. This field and the next two are 0 in a regression tree.
    double spread
    double w_size  # sum of weight * |w - mean_w|


@cython.final
cdef class Criterion:
    # Computes a node's pseudo-outcomes, their sums, and the limits on its children.

    cdef Pool pool
    cdef PackedRows packed
    cdef bint causal, weighted
    cdef int min_node_size
    cdef double alpha  # a child's least share of the node's spread, or in a regression tree of its rows
    cdef bint has_factors
    # By position in the node:
    cdef double* rho  # the outcome; then weight * pseudo-outcome
    cdef double* dw  # the treatment; then that less its mean
    cdef double* u  # the weight; NULL if all are 1
    cdef Sums* row_sums  # the memory of `Parent.row_sums`
    cdef int* marked  # and of `Parent.marked`
    cdef int* row_marked  # and of `Parent.row_marked`

    # The fewest splitting rows that a node needs to be split.
    cdef inline int64_t min_parent_size(self) noexcept nogil

    # Fill `parent` for this node; it is valid until the next call. False if the node must be a leaf,
    # because it has too few rows or its treatment or pseudo-outcomes hardly vary.
    cdef bint prepare(self, const Node* node, Parent* parent) noexcept nogil

    cdef inline NodeFit fit_means(self, const Node* node) noexcept nogil
    cdef inline bint fit_slope(self, const Node* node, NodeFit* fit) noexcept nogil
    cdef inline double relabel(self, const Node* node, NodeFit fit) noexcept nogil
    cdef inline void round_to_sums(self, const Node* node, NodeFit fit, double rho_size,
                                   Parent* parent) noexcept nogil


cdef inline Sums no_rows() noexcept nogil:
    return Sums(0, 0, 0, 0, 0, 0, 0, 0)


cdef inline void add(Sums* total, const Sums* part) noexcept nogil:
    # Both are read before anything is written, which lets the compiler add them as vectors.
    cdef Sums a = total[0]
    cdef Sums b = part[0]
    total[0] = Sums(a.rho + b.rho, a.weight + b.weight, a.low + b.low, a.high + b.high,
                    a.w + b.w, a.ww + b.ww, a.pad + b.pad, a.more_pad + b.more_pad)


cdef inline Sums without(const Sums* total, const Sums* part) noexcept nogil:
    return Sums(total.rho - part.rho, total.weight - part.weight, total.low - part.low,
                total.high - part.high, total.w - part.w, total.ww - part.ww, 0, 0)


cdef inline bint is_legal_child(const Parent* parent, const Sums* child, double min_spread) noexcept nogil:
    # Whether these rows are enough for a child, both in number and in spread.
    if min(child.low, child.high) < parent.min_count:
        return False
    return min_spread == 0 or (
        (child.ww - min_spread) * child.weight >= parent.spread_scale * child.w * child.w)


cdef inline bint improves(const Parent* parent, const Sums* left, double min_spread,
                          Split* best) noexcept nogil:
    # Whether the split with this left child is legal and beats `best`. If so, `best` takes its score
    # and sends missing values to its heavier child; the caller records where the split lies.
    # The score is (left rho)^2 / (left weight * right weight). Most splits lose, so a first test
    # avoids the division.
    cdef const Sums* total = &parent.total
    cdef double square = <double>left.rho * left.rho
    cdef double balance = <double>left.weight * (total.weight - left.weight)
    cdef int fewest = min(min(left.low, left.high), min(total.low - left.low, total.high - left.high))
    if not ((square > best.score * balance) & (fewest >= parent.min_count)):
        return False
    cdef Sums right = without(total, left)
    if not (square / balance > best.score and is_legal_child(parent, left, min_spread)
            and is_legal_child(parent, &right, min_spread)):
        return False
    best.score = square / balance
    best.missing_left = left.weight >= right.weight
    return True


cdef inline double factor_score(const Parent* parent, double score, int n_levels) noexcept nogil:
    # The score of a factor's best split, less what noise alone would add to it. Ordering k levels by
    # their pseudo-outcomes gains about 2k/pi null scores even if the factor does not matter, so
    # without this a factor with many levels would win most nodes.
    return max(score - 2 / M_PI * (n_levels - 2) * parent.null_score, score / n_levels)

"""Search for a policy tree: the conditions under which the chosen arms' AIPW scores add up to most, within
any budget.

On each side of the first question, every further choice has a size and a gain. The best pair that fits the
budget is found by sorting one side by size, so the search is exact.

References
----------
Athey and Wager (2021). Policy learning with observational data. Econometrica 89(1).
Kitagawa and Tetenov (2018). Who should be treated? Empirical welfare maximization methods for treatment
    choice. Econometrica 86(2).
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.effects.rules import Condition, Rule

MAX_BINS = 32  # of one column; a number with more values is cut at rounded quantiles
MAX_LEVELS_IN_SUBSETS = 7  # a factor with more has its levels taken singly, and in order of their gain
MAX_COLUMNS = 40  # the search costs their square, so with more, those that say most alone are kept
DEEP_ROOTS = 3  # a tree of depth 3 tries as its root the best cut of this many columns
TIE = 1e-12  # of the total absolute score; a further condition must gain more

ROUNDING = 1e-12  # of the total weight


def best_rule(
    X: Floats, categorical: Mask, gains: Floats, columns: list[int], depth: int, least: int
) -> Rule:
    """Return the rule on some `columns` that gains most, with at least `least` rows in each leaf.

    `gains[row, k]` is the score of arm k + 1 less that of arm 0. Up to depth 2, the search is exact.
    """
    search = Search(X, categorical, gains, columns, least)
    everyone = np.ones(len(X), bool)
    if depth == 1:
        return search.shallow(everyone)
    rules = search.deep(everyone)
    for root in [rule.condition for rule in rules[: DEEP_ROOTS * (depth > 2)] if rule.condition is not None]:
        yes = root.holds(X[:, root.column])
        rules.append(Rule.split(root, search.deep(yes)[0], search.deep(~yes)[0]))
    scores, best = np.column_stack([np.zeros(len(X)), gains]), search.shallow(everyone)

    def worth(rule: Rule) -> float:
        return float(scores[np.arange(len(X)), rule.arms(X)].sum())

    for rule in [rules[0], *rules[-DEEP_ROOTS:]]:
        best = rule if worth(rule) > worth(best) + search.tie else best
    return best


class Search:
    """Sums, by bin and by pair of bins, each row's count of 1 and its gains."""

    def __init__(self, X: Floats, categorical: Mask, gains: Floats, columns: list[int], least: int) -> None:
        self._X, self._least, self.tie = X, least, TIE * np.abs(gains).sum()
        self._amounts = np.column_stack([np.ones(len(X)), gains]).T
        options = [candidate_conditions(j, X[:, j], categorical[j], gains) for j in columns]
        if len(options) > MAX_COLUMNS:
            options = sorted(options, key=lambda option: -self._strength(*option[:2]))[:MAX_COLUMNS]
        bins, self._members, conditions = zip(*options, strict=True)
        self._conditions = [condition for of_column in conditions for condition in of_column]
        self._first_bin = np.cumsum([0, *(members.shape[1] for members in self._members)])
        self._bins = np.column_stack(bins) + self._first_bin[:-1]
        self._all_members = sparse.block_diag(
            [sparse.csr_array(block) for block in self._members], format="csr"
        )

    def shallow(self, rows: Mask) -> Rule:
        """Return the best rule of depth 1 for some rows."""
        total = self._amounts[:, rows].sum(axis=1)
        within = self._by_condition(rows, np.zeros(rows.sum(), np.int64), 1)[:, 0]
        worth = self._split_worth(within, total[:, None])
        if not len(worth) or worth.max() <= _worth(total) + self.tie:
            return _leaf(total)
        best = worth.argmax()
        return Rule.split(self._conditions[best], _leaf(within[:, best]), _leaf(total - within[:, best]))

    def deep(self, rows: Mask) -> list[Rule]:
        """Return the best rule of depth 2 with each column at its root, best first."""
        total = self._amounts[:, rows].sum(axis=1)[:, None]
        whole, found = self._by_condition(rows, np.zeros(rows.sum(), np.int64), 1), []
        for first, both in self._by_pair(rows):
            yes = whole[:, 0, first : first + both.shape[1]]
            worth = np.where(np.minimum(yes[0], total[0] - yes[0]) >= self._least, 0, -np.inf)
            for side, within in ((yes, both), (total - yes, whole - both)):
                divided = self._split_worth(within, side[:, :, None]).max(axis=1, initial=-np.inf)
                worth += np.maximum(divided, _worth(side))
            if len(worth) and worth.max() > -np.inf:
                found.append((worth.max(), self._conditions[first + worth.argmax()]))
        rules = []
        for _, root in sorted(found, key=lambda pair: -pair[0])[:DEEP_ROOTS]:
            holds = root.holds(self._X[:, root.column])
            rules.append(Rule.split(root, self.shallow(rows & holds), self.shallow(rows & ~holds)))
        return rules or [_leaf(total[:, 0])]

    def _by_pair(self, rows: Mask) -> Iterator[tuple[int, Floats]]:
        """Yield each column's first condition, and the sums by amount, its own condition and any other."""
        first = 0
        for j, members in enumerate(self._members):
            bins = self._bins[rows, j] - self._first_bin[j]
            yield first, members @ self._by_condition(rows, bins, members.shape[1])
            first += len(members)

    def _by_condition(self, rows: Mask, groups: Codes, count: int) -> Floats:
        """Return the sums, by amount, group and condition, of the rows that meet the condition."""
        width = self._first_bin[-1]
        cells = (groups[:, None] * width + self._bins[rows]).ravel()
        sums = [
            np.bincount(cells, np.repeat(amount[rows], len(self._members)), count * width)
            for amount in self._amounts
        ]
        return np.array([(self._all_members @ by_bin.reshape(count, width).T).T for by_bin in sums])

    def _split_worth(self, within: Floats, total: Floats) -> Floats:
        large = np.minimum(within[0], total[0] - within[0]) >= self._least
        return np.where(large, _worth(within) + _worth(total - within), -np.inf)

    def _strength(self, bins: Codes, members: Floats) -> float:
        """Return the largest squared z, up to a constant, of a difference in gain across one condition."""
        count, *sums = (members @ np.bincount(bins, amount, members.shape[1]) for amount in self._amounts)
        excess = np.array(sums) - self._amounts[1:].mean(axis=1, keepdims=True) * count
        return float(np.max(excess**2 / np.maximum(count * (len(bins) - count), 1), initial=0))


def _worth(sums: Floats) -> Floats:
    return sums[1:].max(axis=0, initial=0)


def _leaf(sums: Floats) -> Rule:
    return Rule(int(np.append(0, sums[1:]).argmax()))


def candidate_conditions(
    column: int, x: Floats, categorical: bool, gains: Floats
) -> tuple[Codes, Floats, list[Condition]]:
    """Return each row's bin, which bins meet each condition, and the conditions. The last bin is missing."""
    missing = np.isnan(x)
    values, counts = np.unique(x[~missing], return_counts=True)
    if categorical:
        marks = np.sort(values[np.argsort(-counts, kind="stable")[:MAX_BINS]])
        bins = np.where(np.isin(x, marks), np.searchsorted(marks, x), len(marks) + missing)
        subsets = _subsets(marks, bins, gains)
        conditions = [Condition(column, codes=codes) for codes in subsets]
    else:
        marks = values[:-1] if len(values) <= MAX_BINS else _rounded_quantiles(x[~missing])
        bins = np.where(missing, len(marks) + 1, np.searchsorted(marks, x))
        conditions = [Condition(column, float(cut)) for cut in marks]
    if missing.any():
        conditions += [condition._replace(missing=True) for condition in (*conditions, Condition(column))]
    examples = np.append(marks, [np.inf, np.nan])
    members = np.array([condition.holds(examples) for condition in conditions], float)
    return bins, members.reshape(len(conditions), len(examples)), conditions


def _subsets(levels: Floats, bins: Codes, gains: Floats) -> list[tuple[float, ...]]:
    """Return sets of levels. A set and the rest are the same cut, so the last level is in none."""
    if len(levels) <= MAX_LEVELS_IN_SUBSETS:
        return [
            subset for size in range(1, len(levels)) for subset in combinations(levels[:-1].tolist(), size)
        ]
    subsets: list[tuple[float, ...]] = [(level,) for level in levels.tolist()]
    for gain in gains.T:
        means = np.bincount(bins, gain)[: len(levels)] / np.bincount(bins)[: len(levels)]
        ordered = levels[np.argsort(means, kind="stable")].tolist()
        subsets += [tuple(sorted(ordered[:size])) for size in range(2, len(levels))]
    return subsets


def _rounded_quantiles(x: Floats) -> Floats:
    """Return cuts with no more digits than tell them apart, so that the rule in words is the rule."""
    cuts = np.unique(np.quantile(x, np.arange(1, MAX_BINS) / MAX_BINS, method="lower"))
    gaps = np.diff(np.append(cuts, x.max()))
    gaps = np.minimum(gaps, np.append(np.inf, gaps[:-1]))
    return np.unique(
        [
            round(float(cut), 1 - int(np.floor(np.log10(2 * gap))))
            for cut, gap in zip(cuts, gaps, strict=True)
            if gap > 0
        ]
    )


class _Options(NamedTuple):
    """Rules of at most one question: the weight that each treats, its gain, and its number for `_rule`."""

    size: Floats
    gain: Floats
    number: Codes


class BudgetSearch(Search):
    """Also sums the rows' `weights`, of which a share of at most `budget` may get another arm than 0."""

    def __init__(
        self,
        X: Floats,
        categorical: Mask,
        gains: Floats,
        columns: list[int],
        least: int,
        weights: Floats,
        budget: float,
    ) -> None:
        super().__init__(X, categorical, gains, columns, least)
        self._amounts, self._limit = np.vstack([self._amounts, weights]), (budget + ROUNDING) * weights.sum()

    def best(self, depth: int) -> Rule:
        """Return the best rule of depth 1 or 2."""
        everyone = np.ones(len(self._X), bool)
        total, whole = self._amounts.sum(axis=1), self._by_condition(everyone, 0 * self._bins[:, 0], 1)[:, 0]
        options = self._options(total, whole)
        worth, rule = options.gain.max(), self._rule(total, whole, options.number[options.gain.argmax()])
        for first, pairs in self._by_pair(everyone) if depth > 1 else ():
            for at, both in enumerate(np.swapaxes(pairs, 0, 1), first):
                sides = (whole[:, at], both), (total - whole[:, at], whole - both)
                if min(sums[0] for sums, _ in sides) < self._least:
                    continue
                gain, numbers = self._pair(self._options(*sides[0]), self._options(*sides[1]), worth)
                if gain - self.tie > worth:
                    yes, no = (self._rule(*side, number) for side, number in zip(sides, numbers, strict=True))
                    worth, rule = gain - self.tie, Rule.split(self._conditions[at], yes, no)
        return rule

    def _options(self, total: Floats, within: Floats) -> _Options:
        """Return those that fit: treat none or all; then for each condition, one side, the other, or both."""
        rest = total[:, None] - within
        toll = np.where(np.minimum(within[0], rest[0]) >= self._least, self.tie, np.inf)
        yes, no = within[1:-1].max(axis=0), rest[1:-1].max(axis=0)
        gain = np.concatenate([[0, total[1:-1].max()], yes - toll, no - toll, yes + no - toll])
        size = np.concatenate([[0, total[-1]], within[-1], rest[-1], np.full(len(toll), total[-1])])
        number = np.append(0, np.flatnonzero((gain > 0) & (size <= self._limit)))
        return _Options(size[number], gain[number], number)

    def _pair(self, left: _Options, right: _Options, known: float) -> tuple[float, tuple[int, int]]:
        """Return the gain and the numbers of the best two that fit together, if it may beat that `known`."""
        if left.gain.max() + right.gain.max() <= known:
            return 0.0, (0, 0)
        order = np.argsort(right.size, kind="stable")
        fitting = np.searchsorted(right.size[order], self._limit - left.size, side="right")
        gains = left.gain + np.maximum.accumulate(right.gain[order])[fitting - 1]
        at = gains.argmax()
        other = order[right.gain[order[: fitting[at]]].argmax()]
        return float(gains[at]), (left.number[at], right.number[other])

    def _rule(self, total: Floats, within: Floats, number: int) -> Rule:
        if number < 2:
            return _budgeted_leaf(total, bool(number))
        kind, at = divmod(number - 2, len(self._conditions))
        yes, no = _budgeted_leaf(within[:, at], kind != 1), _budgeted_leaf(total - within[:, at], kind != 0)
        return Rule.split(self._conditions[at], yes, no)


def _budgeted_leaf(sums: Floats, is_treated: bool) -> Rule:
    return Rule(1 + int(sums[1:-1].argmax()) if is_treated else 0)

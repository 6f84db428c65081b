"""Search for the policy tree that gains most while treating no more than a share of the people.

On each side of the first question, every further choice has a size and a gain. The best pair that fits the
budget is found by sorting one side by size, so the search is exact.

References
----------
Kitagawa and Tetenov (2018). Who should be treated? Empirical welfare maximization methods for treatment
    choice. Econometrica 86(2).
"""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.effects.rule_search import Search
from cfimp.effects.rules import Rule

ROUNDING = 1e-12  # of the total weight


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
            return _leaf(total, bool(number))
        kind, at = divmod(number - 2, len(self._conditions))
        yes, no = _leaf(within[:, at], kind != 1), _leaf(total - within[:, at], kind != 0)
        return Rule.split(self._conditions[at], yes, no)


def _leaf(sums: Floats, is_treated: bool) -> Rule:
    return Rule(1 + int(sums[1:-1].argmax()) if is_treated else 0)

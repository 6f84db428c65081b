"""An ordinal outcome's adjusted share in each category, and the chance of doing better that follows.

Each share is an AIPW estimate. The average effect is sum(p1[j] p0[k] sign(j - k)) over the two arms' shares,
and its influence function comes from theirs, which allows for the ranks being estimated.
"""

from functools import partial

import numpy as np
from scipy.special import expit

from cfimp.base.arrays import Floats
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import effective_rows
from cfimp.designs.survival.life_table import LEAST_FOLLOWED
from cfimp.effects.estimates import Estimate, critical_value, widened
from cfimp.effects.standard_errors import from_influence, target_mean
from cfimp.learn.linear import logistic_ridge
from cfimp.study.scores import Scores

PENALTY = 0.1  # keeps the odds finite for a category that one arm lacks


class Categories:
    """Each row's chance of each category under each arm, given its held-out mean rank.

    `scores` are those of all, and `seen_chance` is each row's chance that its outcome is known.
    """

    @one_blas_thread()
    def __init__(self, scores: Scores, seen_chance: Floats | float) -> None:
        data, self._names = scores.data, scores.design.outcome.scored_categories
        ranks, known = (
            np.array([*self._names.values()]),
            ~np.isnan(data.seen) & data.contrasted & data.compared,
        )
        by_arm = [np.column_stack([scores.predicted(code), np.full(data.n, code - 0.5)]) for code in (0, 1)]
        given = np.where(data.w[:, None] == 1, by_arm[1], by_arm[0])
        weights, above = data.weights[known] / data.weights[known].mean(), []
        for rank in ranks[:-1]:
            level, slopes = logistic_ridge(given[known], 1.0 * (data.seen[known] > rank), weights, PENALTY)
            above.append([expit(level + columns @ slopes) for columns in by_arm])
        self._chances = np.diff(np.sort(1 - np.array(above), axis=0), axis=0, prepend=0, append=1)
        self._counted = known / np.maximum(seen_chance, LEAST_FOLLOWED)
        self._errors = self._counted * (np.equal.outer(ranks, data.seen)[:, None] - self._chances)

    def _shares(self, scores: Scores, code: int) -> tuple[Floats, Floats]:
        """Return an arm's shares in the population that some `scores` describe, and their influence."""
        data = scores.data
        loading = (data.w == code) * (2 * code - 1) * data.balancing
        terms = data.membership * self._chances[:, code] + loading * self._errors[:, code]
        shares, influence = zip(*(target_mean(row, data) for row in terms), strict=True)
        return np.array(shares), np.array(influence)

    def distribution(self, scores: Scores) -> dict[tuple[str, str], Estimate]:
        """Return the shares by arm and category, with Wilson's limits for the rows that each is worth."""
        data, rows = scores.data, {}
        for arm in scores.design.treatment.arms:
            loading = data.weights * data.balancing * (data.w == arm.code) * self._counted
            shares, influence = self._shares(scores, arm.code)
            unseen = scores.extrapolation_error(data.population / data.population.sum(), [arm.code])
            for name, share, own in zip(
                self._names, shares.clip(0) / shares.clip(0).sum(), influence, strict=True
            ):
                usual, size = (
                    widened(from_influence(share, own, data, loading), unseen),
                    effective_rows(np.abs(loading)),
                )
                if min(share, 1 - share) * size >= 1 and usual.std_error > 0:
                    size = share * (1 - share) / usual.std_error**2
                rows[arm.role, name] = usual._replace(limits=partial(_wilson, usual, size))
        return rows

    def net_benefit(self, scores: Scores) -> Estimate:
        """Return the chance that a treated person is in a higher category than a control, less a lower."""
        data, places = scores.data, np.arange(len(self._names))
        if data.population.sum() <= 0:
            return Estimate(np.nan, np.nan)
        (control, by_control), (treated, by_treated) = (self._shares(scores, code) for code in (0, 1))
        signs, most = np.sign(np.subtract.outer(places, places)), 1 - 1 / data.n
        value = float(np.clip(treated @ signs @ control, -most, most))
        usual = from_influence(value, signs @ control @ by_treated + treated @ signs @ by_control, data)
        usual = usual._replace(std_error=np.maximum(usual.std_error, 1 / data.n))
        return widened(usual, scores.extrapolation_error(data.population / data.population.sum()))


def win_odds(net: Estimate) -> Estimate:
    """Return the odds of the higher category, with ties shared, given the `net` chance."""
    odds = (1 + net.value) / (1 - net.value)
    return Estimate(odds, odds * 2 * net.std_error / (1 - net.value**2), net.df, True)


def _wilson(share: Estimate, size: float, level: float) -> tuple[float, float]:
    added = critical_value(level, share.df) ** 2 / size
    middle, margin = share.value + added / 2, np.sqrt(added * share.value * (1 - share.value) + added**2 / 4)
    return max((middle - margin) / (1 + added), 0.0), min((middle + margin) / (1 + added), 1.0)

"""The gain from treating first those with the largest predicted effect.

The curve is the targeting operator characteristic (TOC). The area under it (AUTOC) is a rank-weighted average
treatment effect (RATE).

References
----------
Yadlowsky, Fleming, Shah, Brunskill and Wager (2021). Evaluating treatment prioritization rules via
    rank-weighted average treatment effects. arXiv:2111.07966. Published in 2025, Journal of the American
    Statistical Association 120(549).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from cfimp.base.weighted import group_means
from cfimp.effects.estimates import Estimate, widened
from cfimp.effects.standard_errors import from_influence, mean_and_influence, target_mean
from cfimp.study.scores import Scores

CURVE_POINTS = 20  # steps of 5%; a smaller share has too few rows to estimate
ROWS_PER_BAND = 50


@dataclass(frozen=True, eq=False)
class Ranking:
    """Where each of the masked ``rows`` stands, from 0 (highest) to 1. Ties share one stretch.

    With a ``sign`` of -1, the lowest priority comes first, and a lower effect counts as a gain.
    """

    rows: np.ndarray
    start: np.ndarray
    end: np.ndarray
    sign: int = 1

    def toward(self, sign: int) -> "Ranking":
        """Return the ranking with the highest priority first, or for a `sign` of -1, the lowest."""
        if sign == self.sign:
            return self
        start = 1 - self.end
        return Ranking(
            self.rows, start.clip(0), np.maximum(1 - self.start, np.nextafter(start.clip(0), 2)), sign
        )


def rank_within_folds(priority: np.ndarray, fold: np.ndarray, weights: np.ndarray) -> Ranking:
    """Rank the rows that have a priority, against their own fold only.

    Each fold's predictions come from a different forest. Ranking across folds would compare those forests'
    means, which depend on the other folds' outcomes, and would show a trend under a constant effect.
    """
    rows = ~np.isnan(priority)
    priority, fold, weights = priority[rows], fold[rows], weights[rows]
    start, end = np.empty((2, len(priority)))
    for k in np.unique(fold):
        members = fold == k
        codes = np.unique(-priority[members], return_inverse=True)[1]
        edges = np.append(0, np.cumsum(np.bincount(codes, weights[members])))
        start[members], end[members] = edges[codes] / edges[-1], edges[codes + 1] / edges[-1]
    # A weight can be too small to move a cumulative sum.
    return Ranking(rows, start, np.maximum(end, np.nextafter(start, np.inf)))


def targeting_curve(scores: Scores, ranking: Ranking) -> dict[float, Estimate]:
    """Return, for each share q, the effect in the top q less the effect in everyone."""
    curve, contrast = {}, _Contrast(scores, ranking)
    for step in range(1, CURVE_POINTS + 1):
        share = step / CURVE_POINTS
        inside = np.clip((share - ranking.start) / (ranking.end - ranking.start), 0, 1)
        curve[share] = contrast(inside / share - 1)
    return curve


def rate(scores: Scores, ranking: Ranking) -> Estimate:
    """Return the area under the curve (AUTOC): a row at rank u has the weight -log(u) - 1."""
    start, end = ranking.start, ranking.end
    return _Contrast(scores, ranking)((xlogy(start, start) - xlogy(end, end)) / (end - start))


class _Contrast:
    """Estimates the mean of the scores times a coefficient that depends on the rank.

    The share of rows above a rank is fixed, and not drawn at random. A row that enters the top therefore
    pushes out one at its edge, and adds only its difference from that one to the error.
    """

    def __init__(self, scores: Scores, ranking: Ranking) -> None:
        self._scores = scores.subset(ranking.rows)
        data, rank = self._scores.data, (ranking.start + ranking.end) / 2
        self._centred = ranking.sign * (
            self._scores.effect - data.membership * target_mean(self._scores.effect, data)[0]
        )
        count = min(max(data.n // ROWS_PER_BAND, 1), CURVE_POINTS)  # bands, whose means give the curve
        band = np.minimum(rank * count, count - 1).astype(int)
        _, first = np.unique(np.where(data.compared, band, -1), return_index=True)
        first = first[data.compared[first]]
        middles, means = (group_means(values, band, data.weights)[first] for values in (rank, self._centred))
        self._at_rank, self._order = np.interp(rank, middles, means), np.argsort(rank, kind="stable")

    def __call__(self, coefficient: np.ndarray) -> Estimate:
        data, order = self._scores.data, self._order
        pushed = np.empty(data.n)
        pushed[order] = np.cumsum(coefficient[order] * np.diff(self._at_rank[order], prepend=0))
        value = target_mean(coefficient * self._centred, data)[0]
        influence = mean_and_influence(coefficient * (self._centred - self._at_rank) + pushed, data.weights)[
            1
        ]
        estimate = from_influence(value, influence, data, data.weights * coefficient * data.balancing)
        return widened(
            estimate, self._scores.extrapolation_error(coefficient * data.population / data.population.sum())
        )

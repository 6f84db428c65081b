"""Positivity: who is never in an arm, and so which populations the data can speak for.

A shallow tree is fitted to each arm's indicator, and its pure leaves are the people who never get that arm.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.effects.policy_tree import candidate_conditions
from cfimp.effects.rules import Condition, Path, rows_on
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores
from cfimp.study.study import Study

MAX_DEPTH = 5  # a boundary may take two cuts to find, so this allows for about three covariates
# A subgroup that should hold 10 units of an arm holds none by chance about once in 20,000. That is asked of
# one value of a discrete covariate. A tree's leaf with k conditions needs k + 0.5 times as many.
MIN_EXPECTED_UNITS = 10
# No leaf is sought unless some row's estimated chance of the arm is under this part of the arm's share.
SEARCHED_BELOW = 0.4
# The data speak for a population unless this share of it has no counterparts in an arm.
MOST_EXTRAPOLATED = 0.05
NO_OVERLAP = 0.02  # of the treatment's variance left by centring: that of propensities of 0.005 and 0.995
# Beside the spread of the effects, an extrapolated effect may be off by as much as this log risk ratio.
UNSEEN_LOG_RATIO = 0.2


class Region(NamedTuple):
    """The ``rows`` on a ``path``, none of which is in the arm with the code ``lacks``."""

    path: Path
    lacks: int
    rows: int


@dataclass(frozen=True, eq=False)
class Support:
    """The ``regions`` that lack an arm, largest first, and two masks by row and arm's code.

    ``absent`` marks the rows of those regions. ``extrapolated`` also marks the rows whose estimated chance of
    an arm is all but nil, unless they are in it.
    """

    regions: tuple[Region, ...]
    absent: Mask
    extrapolated: Mask


def find_support(study: Study, data: Centred) -> Support:
    """Return the support of a study, given the centred data of all its rows."""
    treatment, regions, absent = study.design.treatment, [], np.zeros((study.n, 2), bool)
    for arm in treatment.arms:
        search = _Search(study, data.compared, arm.code)
        chance = treatment.chance_of(arm.code, data.w_hat, data)[data.compared]
        paths = [
            *search.pure_levels(),
            *(search.pure_leaves() if chance.min() < SEARCHED_BELOW * search.share else ()),
        ]
        members = {path: rows_on(path, study.X) & data.compared for path in paths}
        for path in sorted(members, key=lambda path: -members[path].sum()):
            if search.expected(members[path] & ~absent[:, arm.code]) >= MIN_EXPECTED_UNITS:
                regions.append(Region(path, arm.code, int(members[path].sum())))
                absent[:, arm.code] |= members[path]
    unlikely = treatment.unlikely(data) & (study.sampling.propensity is None)
    for arm in treatment.arms:
        unlikely[:, arm.code] &= study.w != arm.code
    regions.sort(key=lambda region: -region.rows)
    return Support(tuple(regions), absent, (absent | unlikely) & data.compared[:, None])


def unanswered(study: Study, support: Support, speaks_for_all: bool) -> tuple[list[Path], Mask]:
    """Return the regions, and the further rows, whose effects the data cannot give and the user did not ask
    for.

    A chance that is all but nil counts only where such rows are too many for the data to speak for all.
    """
    codes = [code for code in (0, 1) if code not in study.extrapolates]
    paths = [
        region.path
        for region in support.regions
        if region.lacks in codes and all(step.column < study.names.n_modifiers for step, _ in region.path)
    ]
    rows = (support.absent if speaks_for_all else support.extrapolated)[:, codes].any(axis=1)
    return paths, rows & ~np.any([rows_on(path, study.X) for path in paths], axis=0)


def extrapolated_share(data: Centred) -> float:
    """Return the share of the population described that has no counterparts in an arm."""
    return float(data.population @ data.extrapolated.any(axis=1) / data.population.sum())


def unexplained_share(data: Centred) -> float:
    """Return the share of the treatment's variance that the covariates leave, in the data of all."""
    return float(data.mean_square(data.w_c) / np.cov(data.w, aweights=data.weights * data.contrasted))


def extrapolated_effect_sd(scores: Scores, unit: float) -> float:
    """Return how far an extrapolated effect may be off. `unit` is the effect that a log ratio of 1 is.

    The data cannot say. People never seen in an arm are taken to differ from the model as much as people
    differ from each other in it, and besides by a small effect, since the model may show no variation at all.
    """
    weights = scores.data.weights
    variance = np.average((scores.tau - np.average(scores.tau, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(variance + (UNSEEN_LOG_RATIO * unit) ** 2))


class _Search:
    """Looks, among the `compared` rows, for those that are never in the arm with this `code`."""

    def __init__(self, study: Study, compared: Mask, code: int) -> None:
        self._study, self._compared, self._got = study, compared, (study.w == code) & compared
        self.share = float(self._got.sum() / compared.sum())

    def expected(self, rows: Mask) -> float:
        """Return the number of the arm's independent units that some rows would hold by chance."""
        cluster = self._study.sampling.cluster
        return self.share * (int(rows.sum()) if cluster is None else len(np.unique(cluster[rows])))

    def pure_levels(self) -> Iterator[Path]:
        """Yield each value of a discrete covariate, or its absence, that nobody in the arm has."""
        for j, (column, values) in enumerate(zip(self._study.names.columns, self._study.X.T, strict=True)):
            if np.isnan(values).any() and not np.isnan(values[self._got]).any():
                yield ((Condition(j, missing=True), True),)
            if column.is_discrete(values):
                lacking = np.setdiff1d(values[~np.isnan(values)], values[self._got])
                yield from (((Condition(j, codes=(value,)), True),) for value in lacking.tolist())

    def pure_leaves(self) -> Iterator[Path]:
        """Yield the leaves without the arm that are beyond chance, each with no needless condition."""
        study, got = self._study, 1.0 * self._got[:, None]
        options = [
            candidate_conditions(j, x, factor, got)
            for j, (x, factor) in enumerate(zip(study.X.T, study.categorical, strict=True))
        ]
        options = [
            (bins.astype(np.uint8), members, conditions)
            for bins, members, conditions in options
            if conditions
        ]
        for leaf in self._grow(np.flatnonzero(self._compared), (), options):
            path = self._pruned(leaf)
            if self.expected(rows_on(path, study.X) & self._compared) >= MIN_EXPECTED_UNITS * (
                len(path) + 0.5
            ):
                yield path

    def _grow(
        self, rows: Codes, path: Path, options: list[tuple[np.ndarray, Floats, list[Condition]]]
    ) -> Iterator[Path]:
        """Split by the binomial likelihood, which favours a pure side, until the rows are pure or too few."""
        got = rows[self._got[rows]]
        if len(rows) * self.share < MIN_EXPECTED_UNITS:
            return
        if not len(got):
            yield path
            return
        best, most = None, _likelihood(np.array(len(got)), np.array(len(rows))) + 1
        for bins, members, conditions in options if len(path) < MAX_DEPTH else ():
            hits, size = (
                members @ np.bincount(bins[part], minlength=members.shape[1]) for part in (got, rows)
            )
            fits = _likelihood(hits, size) + _likelihood(len(got) - hits, len(rows) - size)
            if fits.max() > most:
                best, most = conditions[fits.argmax()], fits.max()
        if best is not None:
            holds = best.holds(self._study.X[rows, best.column])
            for side in (True, False):
                yield from self._grow(rows[holds == side], (*path, (best, side)), options)

    def _pruned(self, path: Path) -> Path:
        """Drop conditions, the one that frees most rows first, while the rest still keep the arm out."""
        X = self._study.X
        rests = (path[:k] + path[k + 1 :] for k in range(len(path)))
        pure = [rest for rest in rests if not (rows_on(rest, X) & self._got).any()]
        return self._pruned(max(pure, key=lambda rest: rows_on(rest, X).sum())) if pure else path


def _likelihood(hits: np.ndarray, size: np.ndarray) -> np.ndarray:
    return xlogy(hits, hits) + xlogy(size - hits, size - hits) - xlogy(size, size)

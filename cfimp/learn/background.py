"""Each modifier's distribution in a study, over which a prediction is averaged where its value is unknown."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.study.new_rows import UNKNOWN
from cfimp.study.ranges import LEAST_PEOPLE

POINTS = 48  # of a column's distribution
DRAWS = 16  # of them, for a row that lacks a value
NUDGE = 1e-3 * np.exp(1)  # standard deviations


class Completed(NamedTuple):
    """Some ``rows`` with no unknown value, each of which stands in for its ``owner``."""

    rows: Floats
    owner: Codes

    def mean(self, values: np.ndarray) -> Floats:
        """Return each owner's mean."""
        return np.bincount(self.owner, values) / np.bincount(self.owner)

    def error(self, values: Floats, errors: Floats) -> Floats:
        """Return the standard error of that mean, as an estimate of the owner's own value."""
        return np.sqrt(self.mean(errors**2 + (values - self.mean(values)[self.owner]) ** 2))


class Background(NamedTuple):
    """Each column's distribution, as ``points[k, column]`` with their ``shares``, some of which may be 0."""

    points: Floats
    shares: Floats

    @classmethod
    def of(cls, X: Floats, categorical: Mask, weights: Floats) -> "Background":
        """Return that of a study: its common values, and the means of bands of the rest.

        None is one person's.
        """
        points, shares = np.zeros((2, POINTS + 1, X.shape[1]))
        for j, x in enumerate(X.T):
            values, groups, counts = np.unique(x, return_inverse=True, return_counts=True)  # NaN comes last
            if not categorical[j]:
                values, groups = _in_bands(values, groups, counts)
                counts = np.bincount(groups)
            kept = np.argsort(-counts, kind="stable")[
                : min(max(np.sum(counts >= LEAST_PEOPLE), 1), POINTS + 1)
            ]
            kept = kept[np.argsort(values[kept])]
            mass = np.bincount(groups, weights)[kept] + np.finfo(float).tiny
            points[:, j] = values[kept[0]]
            points[: len(kept), j], shares[: len(kept), j] = values[kept], mass / mass.sum()
        return cls(points, shares)

    def completed(self, X: Floats) -> Completed:
        """Return some rows, each that has an `UNKNOWN` value as several with values from the background."""
        lacks = (X == UNKNOWN).any(axis=1)
        owner = np.repeat(np.arange(len(X)), np.where(lacks, DRAWS, 1))
        rows, draw = X[owner], np.arange(len(owner)) - np.searchsorted(owner, owner)
        for j in np.flatnonzero((X == UNKNOWN).any(axis=0)):
            quantiles = (np.random.default_rng(j).permutation(DRAWS) + 0.5) / DRAWS
            values = self.points[np.searchsorted(np.cumsum(self.shares[:, j]), quantiles), j]
            rows[:, j] = np.where(rows[:, j] == UNKNOWN, values[draw], rows[:, j])
        return Completed(rows, owner)


def _in_bands(values: Floats, groups: Codes, counts: Codes) -> tuple[Floats, Codes]:
    """Join the values that have few rows in bands, and return every group's value and each row's group."""
    least = LEAST_PEOPLE if len(values) <= POINTS else max(LEAST_PEOPLE, 2 * counts.sum() / POINTS)
    is_rare = (counts < least) & ~np.isnan(values)
    rows = counts * is_rare
    bands = max(int(rows.sum() // least), 1)
    band = np.where(
        is_rare, (np.cumsum(rows) - rows) * bands // max(rows.sum(), 1), bands + np.arange(len(values))
    )
    band = np.unique(band, return_inverse=True)[1]
    means = np.bincount(band, values * counts) / np.bincount(band, counts)
    means[band[~is_rare]] = values[~is_rare]
    if rows.sum() < LEAST_PEOPLE:
        means[band[is_rare]] = np.nan
    elif (
        alike := np.isclose(means[:, None], values[is_rare & (counts < LEAST_PEOPLE)], rtol=1e-9).any(axis=1)
    ).any():
        means[alike] += NUDGE * np.nanstd(values)
    return means, band[groups]

"""Covariates as the learners read them: standardised for functions of them, and binned for trees."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Columns, Floats, Mask
from cfimp.kernel._terms import Shape

# New values are held within this share of the study's range beyond its ends: squares grow fast.
EXTRAPOLATION = 0.25
# A numeric column has a bin for this many rows, within these limits. A code is one byte, and 0 is missing.
ROWS_PER_BIN, MIN_BINS, MAX_BINS, MAX_MARKS = 30, 32, 128, 254
KNOT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
MIN_SIDE_ROWS = 15  # a step or a bend with fewer rows beyond it fits their noise
MIN_LEVEL_ROWS = 5  # a rarer level, or rarer missingness, gets no indicator


class Inputs(NamedTuple):
    """Some rows' standardised values as ``columns[j, i]``, and their bins as ``codes[i, j]``."""

    columns: Floats
    codes: NDArray[np.uint8]

    def take(self, rows: NDArray[Any]) -> "Inputs":
        """Return the rows at some positions."""
        return Inputs(self.columns.take(rows, axis=1), self.codes.take(rows, axis=0))


@dataclass(frozen=True, eq=False)
class Encoding:
    """How covariates become `Inputs`. It is chosen without the outcome, so all folds share it.

    Attributes
    ----------
    categorical
        The columns that hold a factor's codes. They are not scaled.
    scaling
        By column: the least and the greatest value, the centre and the scale.
    marks
        By column: a factor's commonest levels, or the upper edges of a number's bins; then infinity.
    """

    categorical: Mask
    scaling: Floats
    marks: Floats

    @classmethod
    def of(cls, X: Floats, categorical: Mask) -> Self:
        """Choose the encoding of a study's covariates."""
        scaling, marks = np.empty((X.shape[1], 4)), np.full((X.shape[1], MAX_MARKS), np.inf)
        bins = min(max(len(X) // ROWS_PER_BIN, MIN_BINS), MAX_BINS)
        for j, x in enumerate(X.T):
            x = np.sort(x[~np.isnan(x)])
            if categorical[j] or not len(x):
                scaling[j] = -np.inf, np.inf, 0, 1
                levels, counts = np.unique(x, return_counts=True)
                column_marks = np.sort(levels[np.argsort(-counts, kind="stable")[:MAX_MARKS]])
            else:
                margin = EXTRAPOLATION * (x[-1] - x[0])
                scaling[j] = x[0] - margin, x[-1] + margin, x.mean(), x.std() or 1
                column_marks = _edges((x - scaling[j, 2]) / scaling[j, 3], bins)
            marks[j, : len(column_marks)] = column_marks
        return cls(categorical, scaling, marks)

    @cached_property
    def n_codes(self) -> NDArray[np.int32]:
        """The number of codes that each column can have."""
        return (np.isfinite(self.marks).sum(axis=1) + 2).astype(np.int32)

    def __call__(self, X: Floats) -> Inputs:
        """Encode rows. A level with no mark has the code of a missing value."""
        inputs = Inputs(np.empty(X.shape[::-1]), np.empty(X.shape, np.uint8))
        for j, (low, high, centre, scale) in enumerate(self.scaling):
            z = inputs.columns[j] = (X[:, j].clip(low, high) - centre) / scale
            at = np.searchsorted(self.marks[j], z)
            known = self.marks[j].take(at, mode="clip") == z if self.categorical[j] else ~np.isnan(z)
            inputs.codes[:, j] = np.where(known, at + 1, 0)
        return inputs


class Covariates:
    """A study's ``encoding`` and ``inputs``, and the functions of single columns that are worth trying."""

    def __init__(self, encoding: Encoding, inputs: Inputs) -> None:
        self.encoding, self.inputs = encoding, inputs

    @classmethod
    def of(cls, X: Floats, categorical: Mask) -> Self:
        """Encode a study's covariates."""
        encoding = Encoding.of(X, categorical)
        return cls(encoding, encoding(X))

    def take(self, rows: NDArray[Any]) -> "Covariates":
        """Return the covariates of the rows at these positions, with the linear factors of all."""
        part = Covariates(self.encoding, self.inputs.take(rows))
        part.linear_factors = self.linear_factors
        return part

    def without(self, columns: Columns) -> "Covariates":
        """Return the covariates that are left when some columns are dropped."""
        kept, whole = np.delete(np.arange(len(self.inputs.columns)), columns), self.encoding
        encoding = Encoding(whole.categorical[kept], whole.scaling[kept], whole.marks[kept])
        rest = Covariates(encoding, Inputs(self.inputs.columns[kept], self.inputs.codes.take(kept, axis=1)))
        rest.linear_factors = self.linear_factors[np.isin(self.linear_factors[:, 0], kept)]
        rest.linear_factors[:, 0] = np.searchsorted(kept, rest.linear_factors[:, 0])
        return rest

    def knots(self, column: int, shares: Sequence[float] | None = None) -> Floats:
        """Return the places at which a numeric column can be cut: all, or those at about these quantiles."""
        knots, below = self._cuts[column]
        if shares is None or not len(knots):
            return knots
        return knots[np.unique(np.searchsorted(below, shares).clip(max=len(knots) - 1))]

    @cached_property
    def linear_factors(self) -> Floats:
        """Each number's slope, and indicators of levels and of missing values, as rows of `Terms.factors`."""
        factors = []
        for j, z in enumerate(self.inputs.columns):
            missing = np.isnan(z).sum()
            if self.encoding.categorical[j]:
                levels, counts = np.unique(z[~np.isnan(z)], return_counts=True)
                common = levels[(counts >= MIN_LEVEL_ROWS) & (counts < len(z))]
                factors += [(j, Shape.LEVEL, level) for level in common]
            elif self.encoding.n_codes[j] > 2:
                factors.append((j, Shape.LINEAR, 0))
            if MIN_LEVEL_ROWS <= missing < len(z):
                factors.append((j, Shape.MISSING, 0))
        return np.array(factors, float).reshape(-1, 3)

    @cached_property
    def factors(self) -> Floats:
        """The `linear_factors`, and each number's square, and its steps and bends at a few knots."""
        factors = []
        for j, (knots, _) in enumerate(self._cuts):
            if len(knots) == 1:  # both sides, since a product with one of them is not one with the other
                factors += [(j, Shape.STEP, knots[0]), (j, Shape.LEVEL, knots[0])]
            elif len(knots):
                factors.append((j, Shape.SQUARE, 0))
                for knot in self.knots(j, KNOT_QUANTILES):
                    shapes = (Shape.STEP, Shape.ABOVE, Shape.BELOW) if knot > knots[0] else (Shape.STEP,)
                    factors += [(j, shape, knot) for shape in shapes]
        return np.vstack([self.linear_factors, np.array(factors, float).reshape(-1, 3)])

    @cached_property
    def _cuts(self) -> list[tuple[Floats, Floats]]:
        """By column: the marks with enough rows on each side, and about the share of rows below each."""
        encoding, cuts = self.encoding, []
        for j, marks in enumerate(encoding.marks):
            counts = np.bincount(self.inputs.codes[:, j], minlength=encoding.n_codes[j])[1:]
            below, total = np.cumsum(counts), counts.sum()
            usable = (np.minimum(below, total - below) >= MIN_SIDE_ROWS) & ~encoding.categorical[j]
            # A very common value, such as 0, must leave quantiles for the others.
            capped, at = np.cumsum(np.minimum(counts, total / 10)), np.flatnonzero(usable)
            cuts.append((marks[at], capped[at] / (capped[-1] or 1)))
        return cuts


def _edges(ordered: Floats, bins: int) -> Floats:
    """Return the upper edges of all bins but the last. A very common value, such as 0, takes up only one."""
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) > bins:
        running = np.cumsum(np.minimum(counts, len(ordered) / bins))
        chosen = np.searchsorted(running, running[-1] * np.arange(1, bins + 1) / bins)
        values = values[np.unique(chosen.clip(max=len(values) - 1))]
    return values[:-1]

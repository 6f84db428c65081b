"""The best linear projection (BLP) of the CATE on a few covariates: least squares on the AIPW scores.

References
----------
Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24(2).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.designs.scores import Scores
from cfimp.effects.divisions import MISSING_LABEL
from cfimp.effects.standard_errors import least_squares
from cfimp.effects.uncertainty import Estimate
from cfimp.effects.within_strata import project_within
from cfimp.study.parts import Column

# Less than this share of a column left over by those before it, or of a row's own variance, is rounding.
ROUNDING = 1e-9


class Regressor(NamedTuple):
    """One coefficient of a projection: a ``column``'s slope, or else a ``level`` of it or its missingness.

    A factor's level is compared ``against`` another.
    """

    column: str
    level: str | None
    values: np.ndarray
    against: str | None = None

    @property
    def name(self) -> str:
        """The coefficient's label in the table."""
        return self.column if self.level is None else f"{self.column}[{self.level}]"


def project(scores: Scores, covariates: Iterable[tuple[Column, np.ndarray]]) -> dict[str, Estimate]:
    """Regress the scores on an intercept and the `regressors_of` each covariate.

    A coefficient is NaN if a single row decides it, or if it marks missing values that other terms mark too.
    """
    data = scores.data
    regressors = [Regressor("Intercept", None, np.ones(data.n))]
    for column, values in covariates:
        regressors += regressors_of(column, values, data.members)
    names = [regressor.name for regressor in regressors]
    if len(set(names)) < len(names):
        raise CfimpError("Two terms of the projection have the same name. Give each term once.")
    if len(names) >= (rows := data.members.sum()):
        raise CfimpError(f"The projection has {len(names)} coefficients for {rows} rows. Use fewer terms.")
    distinct = _distinct(regressors, data.members)
    matrix = np.column_stack([regressor.values for regressor in distinct])
    matrix, kept, decided = _without_lone_rows(matrix, data.members)
    if data.strata is not None:
        estimates = project_within(scores, matrix).estimates
    else:
        estimates = least_squares(scores.effect, matrix, data, data.balancing, None, scores)
    found = {
        distinct[at].name: estimate for at, estimate in zip(kept, estimates, strict=True) if not decided[at]
    }
    return {name: found.get(name, Estimate(np.nan, np.nan)) for name in names}


def _known_to(members: Mask, column: Column, values: Floats) -> Floats:
    """Replace a level, or a gap, that no one of the `members` has. It would have no coefficient."""
    seen = values[members]
    known = (
        np.isin(values, seen) if column.levels is not None or len(np.unique(seen)) == 1 else ~np.isnan(values)
    )
    return np.where(known | np.isnan(values) & np.isnan(seen).any(), values, seen[0])


def regressors_of(column: Column, values: np.ndarray, members: Mask) -> list[Regressor]:
    """Encode a covariate for the population of the `members`. Missing values get an indicator.

    A factor is compared with its first level that has more than one row.
    """
    values = _known_to(members, column, values)
    missing = np.isnan(values)
    present, counts = np.unique(values[~missing & members], return_counts=True)
    if len(present) + missing.any() < 2:
        raise CfimpError(f"{column.name!r} does not vary, so the effect has no slope on it. Leave it out.")
    encoded = []
    if (levels := column.levels) is not None:
        first = present[np.argmax(counts > 1)]
        encoded = [
            Regressor(column.name, levels[int(code)], values == code, levels[int(first)])
            for code in present[present != first]
        ]
    elif len(present) > 1:
        encoded = [Regressor(column.name, None, np.where(missing, np.nanmean(values), values))]
    return [*encoded, Regressor(column.name, MISSING_LABEL, missing)] if missing.any() else encoded


def _distinct(regressors: list[Regressor], members: Mask) -> list[Regressor]:
    """Drop the indicators of gaps and of single rows that repeat other terms. Refuse any other that does."""
    columns = [regressor.values[members].astype(float) for regressor in regressors]
    spare = [
        (regressor.level is not None and regressor.against is None) or np.count_nonzero(column) == 1
        for regressor, column in zip(regressors, columns, strict=True)
    ]
    order = np.argsort(spare, kind="stable").tolist()
    matrix = np.column_stack([columns[at] for at in order])
    # The triangle's columns depend on each other as the matrix's do, and are short.
    triangle = np.linalg.qr(matrix / np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny), "r")
    while (redundant := np.abs(np.diag(triangle)) < ROUNDING).any():
        if not spare[at := order.pop(redundant.argmax())]:
            raise CfimpError(
                f"{regressors[at].name!r} is a linear combination of the terms before it, so it has no "
                "coefficient of its own. Leave one of them out."
            )
        triangle = np.linalg.qr(np.delete(triangle, redundant.argmax(), axis=1), "r")
    return [regressors[at] for at in sorted(order)]


def _without_lone_rows(matrix: Floats, members: Mask) -> tuple[Floats, Codes, Mask]:
    """Partial out each row that has a leverage of 1, and so only fits a coefficient to itself.

    Return the regressors that are left, in which those rows are 0; their positions; and which of all the
    coefficients those rows decide. The other coefficients are as they would be in the whole regression.
    """
    scale, every = np.linalg.norm(matrix[members], axis=0), np.arange(matrix.shape[1])
    basis, triangle = np.linalg.qr(matrix[members] / scale)
    if not (lone := np.sum(basis**2, axis=1) > 1 - ROUNDING).any():
        return matrix, every, np.zeros(len(every), bool)
    # Each of these changes to the coefficients moves one lone row's fitted value by 1, and no other member's.
    changes, rows = np.linalg.solve(triangle, basis[lone].T), np.flatnonzero(members)[lone]
    moved = matrix / scale @ changes
    moved[members] = 0
    rest = matrix - moved @ matrix[rows]
    rest[rows] = 0
    pivots = scipy.linalg.qr(changes.T, mode="r", pivoting=True)[1]
    kept, sizes = np.sort(pivots[len(rows) :]), np.abs(changes)
    return rest[:, kept], kept, (sizes > np.sqrt(ROUNDING) * sizes.max(axis=0)).any(axis=1)

"""The best linear projection (BLP) of the CATE on a few covariates: least squares on the AIPW scores.

References
----------
Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24(2).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask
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
    """One coefficient of a projection: a ``column``'s slope, or else a ``level`` of it or its missingness."""

    column: str
    level: str | None
    values: np.ndarray

    @property
    def name(self) -> str:
        """The coefficient's label in the table."""
        return self.column if self.level is None else f"{self.column}[{self.level}]"


def project(scores: Scores, covariates: Iterable[tuple[Column, np.ndarray]]) -> dict[str, Estimate]:
    """Regress the scores on an intercept and the `regressors_of` each covariate."""
    data = scores.data
    regressors = [Regressor("Intercept", None, np.ones(data.n))]
    for column, values in covariates:
        regressors += regressors_of(column, _known_to(data.members, column, values))
    names = [regressor.name for regressor in regressors]
    if len(set(names)) < len(names):
        raise CfimpError("Two terms of the projection have the same name. Give each term once.")
    matrix = np.column_stack([regressor.values for regressor in regressors])
    _check_rank(matrix[data.members], names)
    if data.strata is not None:
        return dict(zip(names, project_within(scores, matrix).estimates, strict=True))
    return dict(
        zip(names, least_squares(scores.effect, matrix, data, data.balancing, None, scores), strict=True)
    )


def _known_to(members: Mask, column: Column, values: Floats) -> Floats:
    """Replace a level, or a gap, that no one of the `members` has. It would have no coefficient."""
    seen = values[members]
    known = (
        np.isin(values, seen) if column.levels is not None or len(np.unique(seen)) == 1 else ~np.isnan(values)
    )
    return np.where(known | np.isnan(values) & np.isnan(seen).any(), values, seen[0])


def regressors_of(column: Column, values: np.ndarray) -> list[Regressor]:
    """Encode a covariate. A factor is compared with its first level, and missing values get an indicator."""
    missing = np.isnan(values)
    present = np.unique(values[~missing])
    if len(present) + missing.any() < 2:
        raise CfimpError(f"{column.name!r} does not vary, so the effect has no slope on it. Leave it out.")
    encoded = []
    if column.levels is not None:
        encoded = [Regressor(column.name, column.levels[int(code)], values == code) for code in present[1:]]
    elif len(present) > 1:
        encoded = [Regressor(column.name, None, np.where(missing, np.nanmean(values), values))]
    return [*encoded, Regressor(column.name, MISSING_LABEL, missing)] if missing.any() else encoded


def _check_rank(matrix: np.ndarray, names: list[str]) -> None:
    if len(names) >= len(matrix):
        raise CfimpError(
            f"The projection has {len(names)} coefficients for {len(matrix)} rows. Use fewer terms."
        )
    basis, triangle = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))
    if (redundant := np.abs(np.diag(triangle)) < ROUNDING).any():
        raise CfimpError(
            f"{names[redundant.argmax()]!r} is a linear combination of the terms before it, so it has no "
            "coefficient of its own. Leave one of them out."
        )
    if (np.sum(basis**2, axis=1) > 1 - ROUNDING).any():
        rarest = min(
            range(len(names)), key=lambda j: np.sum(matrix[:, j] != np.median(matrix[:, j])) or np.inf
        )
        raise CfimpError(
            f"A single row decides a coefficient, most likely that of {names[rarest]!r}, so it has no "
            "standard error. Merge rare levels, or leave the term out."
        )

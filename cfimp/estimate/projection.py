"""The best linear projection of the effect on a few covariates."""

from collections.abc import Iterable

import numpy as np

from cfimp.errors import CfimpError
from cfimp.estimate.scores import Scores
from cfimp.estimate.uncertainty import Estimate, least_squares
from cfimp.inputs.record import Column

# Less than this share of a column left over by those before it, or of a row's own variance, is rounding.
ROUNDING = 1e-9


def project(scores: Scores, covariates: Iterable[tuple[Column, np.ndarray]]) -> dict[str, Estimate]:
    """Regress the scores on an intercept and the covariates.

    A factor is compared with its first level. Rows that lack a covariate stay in, with an indicator.
    """
    columns = [("Intercept", np.ones(len(scores.y)))]
    for column, values in covariates:
        columns += _encode(column, values)
    names = [name for name, _ in columns]
    if len(set(names)) < len(names):
        raise CfimpError("Two terms of the projection have the same name. Give each term once.")
    design = np.column_stack([values for _, values in columns])
    _check_design(design, names)
    return dict(zip(names, least_squares(scores.effect, design, scores.weights, scores.cluster), strict=True))


def _encode(column: Column, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    missing = np.isnan(values)
    present = np.unique(values[~missing])
    if len(present) + missing.any() < 2:
        raise CfimpError(f"{column.name!r} does not vary, so the effect has no slope on it. Leave it out.")
    if column.levels is not None:
        encoded = [(f"{column.name}[{column.levels[int(code)]}]", values == code) for code in present[1:]]
    else:
        encoded = [(column.name, np.where(missing, np.nanmean(values), values))] if len(present) > 1 else []
    return [*encoded, (f"{column.name}[(missing)]", missing)] if missing.any() else encoded


def _check_design(design: np.ndarray, names: list[str]) -> None:
    if len(names) >= len(design):
        raise CfimpError(
            f"The projection has {len(names)} coefficients for {len(design)} rows. Use fewer terms."
        )
    basis, triangle = np.linalg.qr(design / np.linalg.norm(design, axis=0))
    if (redundant := np.abs(np.diag(triangle)) < ROUNDING).any():
        raise CfimpError(
            f"{names[redundant.argmax()]!r} is a linear combination of the terms before it, so it has no "
            "coefficient of its own. Leave one of them out."
        )
    if (np.sum(basis**2, axis=1) > 1 - ROUNDING).any():
        rarest = min(
            range(len(names)), key=lambda j: np.sum(design[:, j] != np.median(design[:, j])) or np.inf
        )
        raise CfimpError(
            f"A single row decides a coefficient, most likely that of {names[rarest]!r}, so it has no "
            "standard error. Merge rare levels, or leave the term out."
        )

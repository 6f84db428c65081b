"""The best linear projection (BLP) of the CATE on a few covariates, or on a spline: least squares on the AIPW
scores.

Regressing these pseudo-outcomes on a covariate makes it a DR-learner in one variable.

References
----------
Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24(2).
Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24(2).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.weighted import effective_units
from cfimp.columns.splines import natural_basis
from cfimp.columns.values import Column
from cfimp.designs.scales import BASELINE_FLOOR
from cfimp.effects.estimates import Estimate
from cfimp.effects.regressors import Regressor, independent, model_matrix
from cfimp.effects.standard_errors import least_squares
from cfimp.effects.within_strata import project_within
from cfimp.study.regression_terms import RegressionTerms
from cfimp.study.scores import Scores

# Less than this share of a column left over by those before it, or of a row's own variance, is rounding.
ROUNDING = 1e-9

POINTS = 41
SHOWN = 0.95  # the middle share of the rows that the curve spans; beyond it, the band is too wide to read
FOLLOWED = 0.99  # a row beyond this middle share counts as at its edge, or it would steer the curve's end
# The spline has three knots, and one more from each of these numbers of rows.
MORE_KNOTS_FROM = (300, 1000, 4000, 20_000)
MIN_ROWS = 20


def project(scores: Scores, terms: RegressionTerms) -> dict[str, Estimate]:
    """Regress the scores on an intercept and some terms.

    A coefficient is NaN if a single row decides it, or if it is a product, or marks missing values, and
    repeats other terms.
    """
    data = scores.data
    regressors = [Regressor("Intercept", None, np.ones(data.n)), *model_matrix(terms, data.members)]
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


def _distinct(regressors: list[Regressor], members: Mask) -> list[Regressor]:
    """Drop the spare terms, and indicators of single rows, that repeat others. Refuse any other that does."""
    columns = [regressor.values[members].astype(float) for regressor in regressors]
    spare = [
        regressor.spare or np.count_nonzero(column) == 1
        for regressor, column in zip(regressors, columns, strict=True)
    ]
    order = np.argsort(spare, kind="stable")
    matrix = np.column_stack([columns[at] for at in order])
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    kept = order[independent(matrix, ROUNDING)]
    for at in np.setdiff1d(order, kept):
        if not spare[at]:
            raise CfimpError(
                f"{regressors[at].name!r} is a linear combination of the terms before it, so it has no "
                "coefficient of its own. Leave one of them out."
            )
    return [regressors[at] for at in sorted(kept)]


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


def effect_curve(
    scores: Scores, column: Column, values: Floats, logged: bool = False
) -> dict[float, Estimate]:
    """Return the smoothed effect at evenly spaced values of a covariate, or at each of a few.

    If `logged`, it is the logarithm of the ratio of the arms' means there, as in a subgroup.
    """
    if column.levels is not None:
        raise CfimpError(f"{column.name!r} is a factor, so it has no curve. Use subgroups() for its levels.")
    data, known = scores.data, ~np.isnan(values)
    seen = values[known & data.members]
    count = (
        3 + sum(effective_units(data.weights[known], None) >= rows for rows in MORE_KNOTS_FROM)
        if len(seen)
        else 0
    )
    if (
        len(seen) < MIN_ROWS
        or (spline := spline_along(np.where(known, values, seen[0]), seen, count)) is None
    ):
        raise CfimpError(
            f"{column.name!r} has too few rows with different values for a curve. Use subgroups() for it."
        )
    grid, basis, points = spline
    if logged:
        scores = _of_log_ratio(scores, basis, known)
        data = scores.data
    if data.strata is None:
        part = scores.subset(known)
        estimates = least_squares(part.effect, basis[known], part.data, part.data.balancing, points, part)
    else:
        regressors = np.column_stack([basis * known[:, None], ~known])
        estimates = project_within(
            scores, regressors, np.column_stack([points, np.zeros(len(grid))])
        ).estimates
    return dict(zip(grid, estimates, strict=True))


def _of_log_ratio(scores: Scores, basis: Floats, known: Mask) -> Scores:
    """Return scores whose mean is, to first order, the log ratio of the arms' smoothed means."""
    data, weighted = scores.data, basis.T * (scores.data.weights * known)
    gram, means = weighted @ (data.membership[:, None] * basis), []
    for arm in (1, 0):
        smooth = basis @ np.linalg.lstsq(gram, weighted @ scores.potential(arm), rcond=None)[0]
        floor = BASELINE_FLOOR * np.average(np.abs(scores.predicted(arm)), weights=data.weights)
        means.append(np.maximum(smooth, floor))
    treated, control = means
    tau = np.log(treated / control) + scores.predicted(1) / treated - scores.predicted(0) / control
    y = data.y - data.left_by(tau) + scores.residual / np.where(data.w == 1, treated, control)
    extrapolation_sd = scores.extrapolation_sd / np.average(
        np.minimum(treated, control), weights=data.weights
    )
    return replace(scores, data=replace(data, y=y), tau=tau, extrapolation_sd=extrapolation_sd)


class Spline(NamedTuple):
    """The values at which a curve is shown, and a spline's basis at the rows and at those values."""

    grid: Floats
    basis: Floats
    points: Floats


def spline_along(values: Floats, seen: Floats, count: int) -> Spline | None:
    """Return a spline with up to `count` knots at quantiles of `seen`; None if those hardly differ."""
    knots = np.unique(
        np.quantile(seen, np.linspace((1 - SHOWN) / 2, (1 + SHOWN) / 2, count), method="nearest")
    )
    if len(knots) < 2:
        return None
    grid = np.unique(seen[(seen >= knots[0]) & (seen <= knots[-1])])
    if len(grid) > POINTS:
        grid = np.linspace(knots[0], knots[-1], POINTS)
    edges = np.quantile(seen, [(1 - FOLLOWED) / 2, (1 + FOLLOWED) / 2], method="nearest")
    return Spline(grid, natural_basis(values.clip(*edges), knots), natural_basis(grid, knots))

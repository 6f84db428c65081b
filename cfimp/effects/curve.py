"""The CATE along one number: a natural cubic spline through the AIPW scores.

Regressing these pseudo-outcomes on a covariate makes it a DR-learner in one variable.

References
----------
Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24(2).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.designs.scales import BASELINE_FLOOR
from cfimp.designs.scores import Scores
from cfimp.effects.standard_errors import least_squares
from cfimp.effects.uncertainty import Estimate
from cfimp.effects.within_strata import project_within
from cfimp.study.curves import natural_basis
from cfimp.study.parts import Column
from cfimp.study.units import effective_units

POINTS = 41
SHOWN = 0.95  # the middle share of the rows that the curve spans; beyond it, the band is too wide to read
FOLLOWED = 0.99  # a row beyond this middle share counts as at its edge, or it would steer the curve's end
# The spline has three knots, and one more from each of these numbers of rows.
MORE_KNOTS_FROM = (300, 1000, 4000, 20_000)
MIN_ROWS = 20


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
    gram, means = weighted @ (data.presence[:, None] * basis), []
    for arm in (1, 0):
        smooth = basis @ np.linalg.lstsq(gram, weighted @ scores.potential(arm), rcond=None)[0]
        floor = BASELINE_FLOOR * np.average(np.abs(scores.predicted(arm)), weights=data.weights)
        means.append(np.maximum(smooth, floor))
    treated, control = means
    tau = np.log(treated / control) + scores.predicted(1) / treated - scores.predicted(0) / control
    y = data.y - data.left_by(tau) + scores.residual / np.where(data.w == 1, treated, control)
    doubt = scores.doubt / np.average(np.minimum(treated, control), weights=data.weights)
    return replace(scores, data=replace(data, y=y), tau=tau, doubt=doubt)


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

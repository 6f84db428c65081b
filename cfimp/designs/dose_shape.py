"""Whether one curved response to a dose passes for an effect that varies.

The effect of a dose is a slope. If the response bends, the slope is flatter for those who tend to get
doses from its flat part, and whatever predicts the dose seems to modify its effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy.special import chdtrc

from cfimp.base.arrays import Codes, Floats
from cfimp.base.fact import Fact
from cfimp.study.units import unit_sums

if TYPE_CHECKING:
    from cfimp.designs.scores import Scores

KNOTS = (0.2, 0.5, 0.8)  # quantiles
CURVE_LEVEL = 1e-3  # the p-value at which a bend is beyond chance
VARIATION_Z = 2  # with less evidence of variation than this, there is none to explain
EXPLAINED = 0.5  # of the variation; from here on the curve is the better account of it
RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class DoseShape(Fact):
    """The response bends. It is serious if that accounts for most of the variation in the effect."""

    code = "dose_shape"


def dose_shape(scores: Scores) -> Iterator[Fact]:
    """Regress the outcome on the forest's variation in the slope, without and with a curve in the dose."""
    data, root = scores.data, np.sqrt(scores.data.weights)
    # The curve is centred by what the dose's own model predicts of it.
    known = root[:, None] * np.column_stack([data.w_c, data.within(_splines(data.w_hat))])
    outcome, variation, curve = (
        values - known @ np.linalg.lstsq(known, values, rcond=None)[0]
        for values in (
            root * data.y_c,
            root * data.w_c * (scores.tau - scores.tau.mean()),
            root[:, None] * data.within(_splines(data.w)),
        )
    )
    axes, sizes, _ = np.linalg.svd(curve, full_matrices=False)
    curve = axes[:, sizes > RANK_TOLERANCE * np.linalg.norm(root)]
    if not curve.size or not variation.any():
        return
    (alone,), ((alone_variance,),) = _regress(outcome, variation[:, None], data.cluster)
    both, covariance = _regress(outcome, np.column_stack([variation, curve]), data.cluster)
    bend = both[1:] @ np.linalg.pinv(covariance[1:, 1:]) @ both[1:]
    if chdtrc(curve.shape[1], max(bend, 0)) < CURVE_LEVEL:
        varies = alone > VARIATION_Z * np.sqrt(alone_variance)
        yield DoseShape(serious=bool(varies and both[0] < (1 - EXPLAINED) * alone))


def _splines(values: Floats) -> Floats:
    low, high = values.min(), values.max()
    if low == high:
        return np.ones((len(values), 1))
    inner = [knot for knot in np.unique(np.quantile(values, KNOTS)) if low < knot < high]
    return scipy.interpolate.BSpline.design_matrix(values, [*[low] * 3, *inner, *[high] * 3], 2).toarray()


def _regress(y: Floats, regressors: Floats, cluster: Codes | None) -> tuple[Floats, Floats]:
    """Return least-squares coefficients and their covariance, robust to unequal variances and clusters."""
    solver = np.linalg.pinv(regressors)
    coefficients = solver @ y
    leverage = np.minimum(np.einsum("ij,ji->i", regressors, solver), 0.99)
    errors = solver * (y - regressors @ coefficients) / (1 - leverage)
    sums = np.array([unit_sums(row, cluster) for row in errors])
    return coefficients, sums @ sums.T

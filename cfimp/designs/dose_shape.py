"""One curved response to a dose, which would otherwise pass for an effect that varies.

The effect of a dose is a slope. If the response bends, the slope is flatter for those who tend to get doses
from its flat part, and whatever predicts the dose seems to modify its effect. So variation is measured from
the curve that all share.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy.special import chdtrc

from cfimp.base.arrays import Codes, Floats
from cfimp.designs.centred import Centred
from cfimp.study.units import unit_sums

KNOTS = (0.2, 0.5, 0.8)  # quantiles
# The p-values at which there is a curve; and at which either that or variation is needed beside the other.
# benchmarks/questions.py shows their effect.
ALONE, BESIDE = 0.05, 0.01
SPREAD_POINTS, RANK_TOLERANCE = 20, 1e-8


def shared_curve(data: Centred) -> Floats | None:
    """Return what the bend of one curve adds to each centred outcome; None if the response is straight.

    Variation along the expected dose looks much like a bend. Only the dose's own scatter tells them apart.
    """
    root, spread = np.sqrt(data.weights), np.sqrt(data.w_variance.clip(data.w_variance.mean() / 100))
    scatter = np.quantile(
        (data.w_c / spread)[data.compared], (np.arange(SPREAD_POINTS) + 0.5) / SPREAD_POINTS
    )
    basis, along = _splines(data.w), _splines(data.w_hat)(data.w_hat)
    expected = sum(basis(data.w_hat + spread * step) for step in scatter) / SPREAD_POINTS
    known = np.column_stack([data.w_c, data.within(np.column_stack([along, expected]))])

    def beyond_known(values: Floats) -> Floats:
        return values - known @ np.linalg.lstsq(root[:, None] * known, (values.T * root).T, rcond=None)[0]

    def independent(columns: Floats) -> Floats:
        columns = beyond_known(data.within(columns))
        _, sizes, axes = np.linalg.svd(root[:, None] * columns, full_matrices=False)
        return columns @ axes[sizes > RANK_TOLERANCE * np.linalg.norm(root)].T

    outcome, curve = beyond_known(data.y_c), independent(basis(data.w))
    variation, count = independent(data.w_c[:, None] / spread.mean() * along), curve.shape[1]
    if not count:
        return None
    alone = _regress(root * outcome, root[:, None] * curve, data.cluster)
    both = _regress(root * outcome, root[:, None] * np.column_stack([curve, variation]), data.cluster)
    fitted, level = (both, BESIDE) if _p_value(*both, slice(count, None)) < BESIDE else (alone, ALONE)
    return curve @ fitted[0][:count] * data.compared if _p_value(*fitted, slice(count)) < level else None


def _p_value(coefficients: Floats, covariance: Floats, tested: slice) -> float:
    own = coefficients[tested]
    return (
        float(chdtrc(len(own), max(own @ np.linalg.pinv(covariance[tested, tested]) @ own, 0)))
        if len(own)
        else 1.0
    )


def _splines(values: Floats) -> Callable[[Floats], Floats]:
    """Return a quadratic spline's basis, with knots among some values."""
    low, high = values.min(), values.max()
    if low == high:
        return lambda at: np.ones((len(at), 1))
    inner = [knot for knot in np.unique(np.quantile(values, KNOTS)) if low < knot < high]
    return scipy.interpolate.BSpline([*[low] * 3, *inner, *[high] * 3], np.eye(len(inner) + 3), 2)


def _regress(y: Floats, regressors: Floats, cluster: Codes | None) -> tuple[Floats, Floats]:
    """Return least-squares coefficients and their covariance, robust to unequal variances and clusters."""
    solver = np.linalg.pinv(regressors)
    coefficients = solver @ y
    leverage = np.minimum(np.einsum("ij,ji->i", regressors, solver), 0.99)
    errors = solver * (y - regressors @ coefficients) / (1 - leverage)
    sums = np.array([unit_sums(row, cluster) for row in errors])
    return coefficients, sums @ sums.T

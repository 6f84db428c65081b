"""Tests that the effect changes with baseline risk: score tests, weighted by the outcome's variance.

The baseline is blind to treatment, so it holds a part of the effect, and any strong modifier passes the first
test. That will do for the verdict. A claim about risk must also hold for the risk without treatment.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cfimp.base.arrays import Floats
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import unit_sums
from cfimp.effects.baseline import Baseline, slope_along
from cfimp.study.centred import Centred

# Its share of the verdict's level: where a constant ratio would make the difference vary, and elsewhere.
# benchmarks/risk.py shows the power that a share buys, and benchmarks/weak.py the power that it costs.
LIKELY_SHARE, UNLIKELY_SHARE = 0.3, 0.1
LEADING = 10  # columns, among which a modifier can show that it is no risk factor
LEAST_CHANCE, ROUNDING = 1e-6, 1e-9


class RiskTest(NamedTuple):
    """The statistic ``z``, and the test's ``share`` of the verdict's level."""

    z: float
    share: float

    @property
    def p_value(self) -> float:
        """Against a change in either direction."""
        return float(2 * ndtr(-abs(self.z)))


def risk_test(baseline: Baseline, data: Centred) -> RiskTest:
    """Test along what a constant ratio would make of a difference, or without a link, along the mean."""
    level, slope = baseline.shapes(baseline.mean)
    is_likely = baseline.link.is_curved and not baseline.logged
    with one_blas_thread():
        found = slope_along(slope if is_likely else level, data, baseline.precision(data, data.pooled_effect))
    z = found.value / found.std_error
    return RiskTest(float(np.nan_to_num(z)), LIKELY_SHARE if is_likely else UNLIKELY_SHARE)


@one_blas_thread()
def untreated_p(baseline: Baseline, data: Centred, forest: Floats, columns: Floats) -> float:
    """Test that the controls show a gradient of risk, and that the effect follows it as it does the baseline.

    The controls' outcomes and the effect are each regressed on the baseline, the `forest`'s effects, and the
    modifiers' `columns` that go most with those. The test is of the covariance of the two fits, less the part
    that each unit has in both.
    """
    whole, logged = baseline.data, baseline.logged and baseline.can_be_followed
    level, precision = baseline.shapes(baseline.mean)[0], baseline.precision(data, data.pooled_effect)
    weights = precision * data.w_c**2
    controls = weights * (whole.w == 0) / whole.w_hat.clip(LEAST_CHANCE)
    if not (controls.any() and np.ptp(level)):
        return 1.0

    def standard(values: Floats) -> Floats:
        values = values - weights @ values / weights.sum()
        return values / np.sqrt(weights @ values**2).clip(ROUNDING)

    columns = standard(columns)
    leading = np.argsort(-np.abs(weights * forest @ columns), kind="stable")[:LEADING]
    axes = np.column_stack([standard(level), standard(forest), columns[:, leading]])
    sizes, turn = np.linalg.eigh(axes.T * weights @ axes)
    axes = axes @ turn[:, sizes > ROUNDING] / np.sqrt(sizes[sizes > ROUNDING])

    def by_unit(terms: Floats) -> Floats:
        return np.array([unit_sums(terms * axis, data.cluster) for axis in axes.T])

    beyond = (whole.y - baseline.mean) / (baseline.mean if logged else 1)
    risks = by_unit(controls * (beyond - np.average(beyond, weights=controls)))
    effects, blind = by_unit(precision * data.w_c * data.left_by(data.pooled_effect)), weights * level @ axes
    risk, effect = blind + risks.sum(axis=1), effects.sum(axis=1)
    covariance = np.sign(blind @ effect) * (risk @ effect - np.sum(risks * effects))
    errors = np.linalg.norm([risk @ effects + effect @ risks, blind @ risks], axis=1)
    return float(ndtr(-np.min([covariance, blind @ risk] / np.where(errors > 0, errors, np.inf))))

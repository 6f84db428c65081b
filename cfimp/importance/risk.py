"""The test that the effect changes with baseline risk: one score test, weighted by the outcome's variance."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cfimp.base.blas import one_blas_thread
from cfimp.designs.centred import Centred
from cfimp.effects.baseline import Baseline, slope_along
from cfimp.effects.implied import can_follow, shapes

# Its share of the verdict's level: where a constant ratio would make the difference vary, and elsewhere.
# benchmarks/risk.py shows the power that a share buys, and benchmarks/weak.py the power that it costs.
LIKELY_SHARE, UNLIKELY_SHARE = 0.3, 0.1


class RiskTest(NamedTuple):
    """The statistic ``z``, and the test's ``share`` of the verdict's level."""

    z: float
    share: float

    @property
    def p_value(self) -> float:
        """Against a change in either direction."""
        return float(2 * ndtr(-abs(self.z)))


def risk_test(baseline: Baseline, data: Centred, logged: bool) -> RiskTest:
    """Test along what a constant ratio would make of a difference, or without a link, along the mean."""
    level, slope = shapes(baseline.link, baseline.mean, logged and can_follow(baseline, logged))
    is_likely = baseline.link.is_curved and not logged
    with one_blas_thread():
        found = slope_along(slope if is_likely else level, data, baseline.precision(data, data.pooled_effect))
    z = found.value / found.std_error
    return RiskTest(float(np.nan_to_num(z)), LIKELY_SHARE if is_likely else UNLIKELY_SHARE)

"""Whether the predicted effects are right on average, and whether their differences are real.

This calibration test follows the best linear predictor (BLP) of the CATE given its own estimate.

References
----------
Chernozhukov, Demirer, Duflo and Fernández-Val (2018). Generic machine learning inference on heterogeneous
    treatment effects in randomized experiments. NBER Working Paper 24678.
"""

import numpy as np

from cfimp.designs.scores import Scores
from cfimp.effects.standard_errors import least_squares
from cfimp.effects.uncertainty import Estimate


def calibration(scores: Scores) -> dict[str, Estimate]:
    """Regress Y~ on W~ mean(tau) and W~ (tau - mean(tau)). Both coefficients are 1 for a perfect forest."""
    data = scores.data
    mean = np.average(scores.tau, weights=data.weights)
    regressors = np.column_stack([data.w_c * mean, data.w_c * (scores.tau - mean)])
    coefficients = least_squares(data.y_c, regressors, data)
    return dict(zip(("mean", "differential"), coefficients, strict=True))

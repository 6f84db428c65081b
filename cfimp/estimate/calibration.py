"""Whether the predicted effects are right on average, and whether their differences are real."""

import numpy as np

from cfimp.estimate.scores import Scores
from cfimp.estimate.uncertainty import Estimate, least_squares


def calibration(scores: Scores) -> dict[str, Estimate]:
    """Regress Y~ on W~ mean(tau) and W~ (tau - mean(tau)). Both coefficients are 1 for a perfect forest."""
    mean = np.average(scores.tau, weights=scores.weights)
    design = np.column_stack([scores.w_c * mean, scores.w_c * (scores.tau - mean)])
    coefficients = least_squares(scores.y_c, design, scores.weights, scores.cluster)
    return dict(zip(("mean", "differential"), coefficients, strict=True))

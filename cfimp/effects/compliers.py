"""The average effect among compliers: the ratio of the instrument's AIPW effects on outcome and on uptake.

References
----------
Anderson and Rubin (1949). Estimation of the parameters of a single equation in a complete system of
    stochastic equations. Annals of Mathematical Statistics 20(1).
Angrist, Imbens and Rubin (1996). Identification of causal effects using instrumental variables. Journal of
    the American Statistical Association 91(434).
"""

from dataclasses import replace

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.effects.estimates import USUAL_LEVEL, Estimate, critical_value
from cfimp.effects.standard_errors import from_influence, least_error, target_mean
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores


def complier_scores(linear: Scores, whole: Scores, data: Centred) -> Scores:
    """Return scores that keep the instrument's arms, given the `linear` ones and the target's `data`."""
    assert data.uptake is not None and data.taken_c is not None
    y_hat = data.y_hat + linear.tau * data.taken_c - data.within(linear.tau * data.w_c)
    data = replace(data, y_hat=y_hat, balancing=data.balancing / data.uptake)
    return Scores(whole.design, data, linear.tau, whole.known_propensity)


def complier_share(data: Centred) -> Estimate:
    """Return the instrument's average effect on the treatment taken, from the data of all."""
    assert data.uptake is not None
    return from_influence(*target_mean(data.uptake + data.balancing * _surprise(data), data), data)


def complier_effect(scores: Scores) -> Estimate:
    """Return the ratio, with Anderson and Rubin's limits. If those are not finite, there is no number."""
    data, largest = scores.data, scores.design.largest_effect
    uptake = 1 + data.balancing * _surprise(data)
    share, of_share = target_mean(uptake, data)
    value = target_mean(scores.tau * uptake + scores.correction, data)[0] / share
    errors = target_mean((scores.tau - value) * uptake + scores.correction, data)[1]
    usual = from_influence(value, errors, data)
    least = least_error(data.weights * data.balancing / data.population.sum(), data)
    own = usual.std_error**2 if np.isnan(least) else max(usual.std_error, least) ** 2
    noise = from_influence(share, of_share, data).std_error ** 2
    unit = np.sqrt(own / noise) if noise > 0 else 1.0
    both = (from_influence(0, errors + unit * of_share, data).std_error ** 2 - usual.std_error**2) / unit
    covariance = (both - unit * noise) / 2

    def limits(level: float) -> tuple[float, float]:
        """Solve (share d)^2 = c^2 Var(errors - d of_share) for the distance d from the estimate."""
        square = critical_value(level, usual.df) ** 2
        if not (curve := max(share, 0) ** 2 - square * noise) > 0:
            return -np.inf, np.inf
        middle = value - square * covariance / curve
        reach = np.sqrt((square * covariance) ** 2 + curve * square * own) / curve
        return max(middle - reach, -largest), min(middle + reach, largest)

    low, high = limits(USUAL_LEVEL)
    if not 0 < high - low < np.inf:
        return Estimate(np.nan, np.nan)
    error = (high - low) / (2 * critical_value(USUAL_LEVEL, usual.df))
    return Estimate(float(np.clip(value, -largest, largest)), error, usual.df, limits=limits)


def _surprise(data: Centred) -> Floats:
    """Return the treatment taken, less its prediction in the arm that was assigned."""
    assert data.uptake is not None and data.taken_c is not None
    return data.taken_c - data.uptake * data.w_c

"""Calibration: how well predictions of the effect hold in rows that had no part in them.

The calibration slope is that of the best linear predictor (BLP) of the effect, given its prediction.

This calibration test follows the best linear predictor (BLP) of the CATE given its own estimate.

References
----------
Chernozhukov, Demirer, Duflo and Fernández-Val (2018). Generic machine learning inference on heterogeneous
    treatment effects in randomized experiments. NBER Working Paper 24678.
Chernozhukov, Demirer, Duflo and Fernández-Val (2018). Generic machine learning inference on heterogeneous
    treatment effects in randomized experiments. NBER Working Paper 24678.
"""

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.newton import limited, newton
from cfimp.base.weighted import group_means
from cfimp.designs.scales import Scale
from cfimp.effects.averages import average_effect
from cfimp.effects.estimates import Estimate, widened
from cfimp.effects.standard_errors import from_influence, least_squares, target_mean
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores

ROUNDING = 1e-9
STEPS, FURTHEST_LOG = 7, 3.0  # Newton's steps; and a log ratio's furthest distance from the pooled one


def departures(predicted: Floats, site: Codes, data: Centred) -> Floats:
    """Return each prediction less the mean of its site, or zeros if they are all alike.

    A site's own effect is no part of the other sites' mean, so comparing sites would count against a model.
    """
    apart = predicted - group_means(predicted, site, data.precision)
    return apart * (np.abs(apart[data.precision > 0]).max(initial=0) > ROUNDING * np.abs(predicted).max())


def calibration_line(data: Centred, predicted: Floats, site: Codes) -> tuple[Floats, Estimate]:
    """Regress the centred outcome on the centred treatment, and on that times the `departures`.

    Return the fitted effects, and the second coefficient.
    """
    if not (apart := departures(predicted, site, data)).any():
        return np.full(data.n, data.pooled_effect), Estimate(np.nan, np.nan)
    regressors = np.column_stack([data.w_c, data.within(data.w_c * apart) * data.contrasted])
    if np.linalg.norm(regressors[data.compared, 1]) < ROUNDING * np.linalg.norm(apart):
        return np.full(data.n, data.pooled_effect), Estimate(np.nan, np.nan)
    level, slope = least_squares(data.y_c, regressors, data)
    return level.value + slope.value * apart, slope


def recalibrated(scale: Scale, data: Centred, predicted: Floats, site: Codes) -> Floats:
    """Return the effects on the `calibration_line`. A ratio's is linearised again about each in turn."""
    if not scale.logged:
        return calibration_line(scale.centred(data), predicted, site)[0]

    def line(expansion_point: Floats | None) -> Floats:
        linear = scale.centred(data, expansion_point)
        middle = np.clip(linear.pooled_effect, -2 * FURTHEST_LOG, 2 * FURTHEST_LOG)
        return calibration_line(linear, predicted, site)[0].clip(middle - FURTHEST_LOG, middle + FURTHEST_LOG)

    return newton(lambda effects: limited(line(effects) - effects, np.inf), line(None), ROUNDING, steps=STEPS)


def mean_error(scores: Scores, predicted: Floats) -> Estimate:
    """Return the average effect, less that of the predictions."""
    data, observed = scores.data, average_effect(scores)
    value = observed.value - float(np.average(predicted, weights=data.population))
    if observed.limits is not None:  # with few events, the outcomes' own error is the guide
        exact = observed.limits
        shift = value - observed.value
        return observed._replace(
            value=value, limits=lambda level: (exact(level)[0] + shift, exact(level)[1] + shift)
        )
    influence = target_mean(scores.effect - data.membership * predicted, data)[1]
    extrapolated = scores.extrapolation_error(data.population / data.population.sum())
    return widened(from_influence(value, influence, data), extrapolated)


def mutual_inflation(by_fold: Floats, fold: Codes, site: Codes, data: Centred) -> float:
    """Return the factor for the errors of a slope, when the folds predict each other's rows.

    The noise of two folds then meets twice, once as prediction and once as outcome, so the part of the
    variance that comes from noise in the predictions is double what it seems. That part is estimated by the
    jackknife over the models, each of whose predictions for all rows is a row of `by_fold`.
    """
    apart = np.array([departures(predicted, site, data) for predicted in by_fold])
    others = 1 - np.bincount(fold) / len(fold)
    noise = data.precision @ (others @ (apart - np.average(apart, axis=0, weights=others)) ** 2)
    whole = data.precision @ apart[fold, np.arange(len(fold))] ** 2
    return float(np.sqrt(1 + min(noise / whole, 1))) if whole > 0 else 1.0


def calibration(scores: Scores) -> dict[str, Estimate]:
    """Regress Y~ on W~ mean(tau) and W~ (tau - mean(tau)). Both coefficients are 1 for a perfect forest."""
    data = scores.data
    mean = np.average(scores.tau, weights=data.weights)
    regressors = np.column_stack([data.w_c * mean, data.w_c * (scores.tau - mean)])
    coefficients = least_squares(data.y_c, regressors, data)
    return dict(zip(("mean", "differential"), coefficients, strict=True))

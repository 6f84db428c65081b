"""Adjusted means that stay within the outcome's range.

A mean of AIPW scores is an arm's weighted mean, plus the outcome model's correction for the imbalance that
the weights leave. The first part is always possible, but the correction can carry it out of range, so the
correction is limited. That is done for the people of each arm in turn, and the mean of all is the mean of
those. The effect in all therefore always lies between that in the treated and that in the controls.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.study.scores import Scores

MAX_SHIFT = 0.9  # of the way to a bound: an arm that had an event keeps a risk above 0


def mean_range(scores: Scores) -> tuple[float, float]:
    """Return the least and the greatest mean: the bounds of the outcome, or else the range that was seen."""
    bounds = scores.design.outcome.bounds
    return bounds if np.isfinite(bounds).all() else scores.data.outcome_range


def within_range(means: pd.DataFrame, scores: Scores) -> pd.DataFrame:
    """Return a table of means whose estimates and limits are kept to the `mean_range`."""
    return means.assign(
        **{name: means[name].clip(*mean_range(scores)) for name in ("estimate", "conf_low", "conf_high")}
    )


def adjusted_mean(scores: Scores, code: int) -> float:
    """Return the mean outcome of the population described, had it all been in the arm with this `code`."""
    data, (low, high) = scores.data, mean_range(scores)
    rows = (data.w == code) & data.compared
    predicted, y, seen, residual = (
        scores.predicted(code),
        data.y[rows],
        data.seen[rows],
        scores.residual[rows],
    )
    total = 0.0
    for people, balancing in _populations(scores):
        weights, size = ((2 * code - 1) * data.weights * balancing)[rows], people.sum()
        if size <= 0:
            continue
        mean = (np.sum(people * predicted) + np.sum(weights * residual)) / size
        if np.isfinite(low) and (weights > 0).any():
            crude = weighted_outcome(y, seen, weights.clip(0), (low, high))
            # A model cannot tell the risk of an arm that had no event, or nothing else, from that bound.
            reach = MAX_SHIFT * (not scores.design.outcome.mean_is_probability or low < crude < high)
            mean = min(max(mean, crude + reach * (low - crude)), crude + reach * (high - crude))
        total += size * min(max(mean, low), high)
    return float(total / data.population.sum())


def weighted_outcome(y: Floats, seen: Floats, weights: Floats, bounds: tuple[float, float]) -> float:
    """Return the mean of some outcomes. If they are pseudo-outcomes, keep it to what those seen allow.

    It is then 0 without an event, and otherwise above 0. The mean of those seen is no guide: an event is seen
    at once, and its absence only at the horizon.
    """
    mean = float(np.average(y, weights=weights))
    if not np.isnan(seen).any():
        return min(max(mean, bounds[0]), bounds[1])
    least, most = (float(np.average(np.nan_to_num(seen, nan=bound), weights=weights)) for bound in bounds)
    if least == bounds[0]:
        return least
    return min(max(mean, least + MAX_SHIFT * (bounds[0] - least)), most + MAX_SHIFT * (bounds[1] - most))


def _populations(scores: Scores) -> Iterator[tuple[Floats, Floats]]:
    """Yield the parts of the population described: each as the rows' weights and balancing weights."""
    data, treatment = scores.data, scores.design.treatment
    parts = [treatment.tilt(arm.role, data) for arm in treatment.arms] if data.target == "all" else []
    # The parts of several arms would differ between contrasts, which must share the reference's mean.
    if (
        len(treatment.every_arm) == 2
        and parts
        and all((data.weights * part.realised).any() for part in parts)
    ):
        yield from ((data.weights * part.realised, part.balancing) for part in parts)
    else:
        yield data.population, data.balancing

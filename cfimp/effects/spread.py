"""How much the effect varies, and how large a difference in it the study could have found."""

import numpy as np
from scipy.special import stdtrit

from cfimp.base.arrays import Floats
from cfimp.effects.averages import average_effect
from cfimp.effects.estimates import SIGNIFICANCE, Estimate, critical_value
from cfimp.effects.standard_errors import from_influence
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores

POWER = 0.8


def spread(scores: Scores) -> Estimate:
    """Return the standard deviation of the part of the true effect that follows the held-out predictions."""
    (_, size, influence), *_ = sizes([scores.tau], scores.correction, scores.data)
    if not influence.any():  # the model is a constant; any other would have about this error
        return average_effect(scores)._replace(value=0.0, limits=None)
    return from_influence(max(size, 0), influence, scores.data)


def sizes(parts: list[Floats], errors: Floats, data: Centred) -> list[tuple[float, float, Floats]]:
    """Measure unrelated `parts` of a model of the effect, given by how much the scores exceed that model.

    Returns each part's standard deviation; that of the true effect along it, which is a one-step estimate;
    and each row's contribution to the error of the latter.
    """
    shares, membership = data.weights / data.population.sum(), data.membership
    people, measured = shares * membership, []
    errors = errors - membership * np.sum(shares * errors)
    for part in parts:
        centred = part - np.sum(people * part)
        size = float(np.sqrt(max(np.sum(people * centred**2), 0))) if np.ptp(part) > 0 else 0.0
        direction = centred / (size or np.inf)
        measured.append((size, float(np.sum(shares * errors * direction)), direction))
    left = errors - membership * sum(step * direction for _, step, direction in measured)
    return [
        (size, size + step, shares * (left * direction + membership * (size + step) * (direction**2 - 1) / 2))
        for size, step, direction in measured
    ]


def detectable(average: Estimate) -> float:
    """Return the difference between two equal halves, named beforehand, that a test finds with `POWER`.

    `average` is the effect in the whole.
    """
    multiple, error = critical_value(1 - SIGNIFICANCE, average.df), average.std_error
    if average.limits is not None:  # with few events, the interval is the better guide
        error = np.fmax(error, np.ptp(average.limits(1 - SIGNIFICANCE)) / 2 / multiple)
    # Each half has twice the variance of the whole, so their difference has four times.
    return float(2 * error * (multiple + stdtrit(average.df, POWER)))

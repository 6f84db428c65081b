"""Stacking, or a super learner: weigh the learners' held-out predictions against each other.

Each weight lies from 0 to 1. Unlike those of the usual super learner, they need not add up to 1.

References
----------
van der Laan, Polley and Hubbard (2007). Super learner. Statistical Applications in Genetics and Molecular
    Biology 6(1).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear, minimize, nnls
from scipy.special import expit

from cfimp.base.arrays import Floats, orientation
from cfimp.base.process import one_blas_thread
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import splits_of
from cfimp.learn.learners import Learnt, learn
from cfimp.learn.linear import log_loss, log_odds
from cfimp.learn.predictor import Predictor

LEARNERS = ("boosting", "smooth", "linear")
# A stack that centres gives no learner more weight than this. A learner that seems to need more has
# predictions that follow the held-out rows for some reason other than their covariates.
MAX_WEIGHT = 1.0


@dataclass(frozen=True)
class Stack:
    """A combination of any given model and the `LEARNERS`.

    ``held_out`` has their predictions by row, and ``prediction`` is the stack's. ``predictors`` are the
    stack without each fold, and without the given model's part; for a probability they give log odds.
    """

    held_out: Floats
    weights: Floats
    prediction: Floats
    predictors: list[Predictor]


def fit_stack(
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    given: Floats | None,
    fold: np.ndarray,
    seed: int,
    runner: Runner,
    probability: bool,
) -> Stack:
    """Stack cross-fitted learners of `y` with any `given` held-out predictions, such as a forest's.

    Those of a `probability` are combined as log odds. Such a `y` may lie between 0 and 1.
    """
    learnt = learn(LEARNERS, covariates, y, weights, splits_of(fold), seed, runner, probability)
    return stacked(learnt, y, weights, given, probability)


def stacked(learnt: Learnt, y: Floats, weights: Floats, given: Floats | None, probability: bool) -> Stack:
    """Do the weighing of `fit_stack`, once the learners are fitted."""
    mean = level = float(np.average(y, weights=weights))
    first = [] if given is None else [log_odds(given, len(y)) if probability else given]
    if probability:
        mean = log_odds(mean, len(y))
    held_out = np.column_stack([*first, mean + learnt.held_out])
    means = np.average(held_out, axis=0, weights=weights)
    with one_blas_thread():
        if probability:
            level, shares = _likeliest(held_out - means, y, weights)
        else:
            shares = closest_mix(held_out - means, y - level, weights, MAX_WEIGHT)
        prediction, learner_shares = level + (held_out - means) @ shares, shares[len(first) :]
    constant = level - means @ shares + mean * learner_shares.sum()
    predictors = [
        Predictor.mix(zip(learner_shares, models, strict=True), constant) for models in learnt.models
    ]
    if probability:
        held_out, prediction = expit(held_out), expit(prediction)
    return Stack(held_out, shares, prediction, predictors)


def closest_mix(parts: np.ndarray, y: np.ndarray, weights: np.ndarray, most: float) -> np.ndarray:
    """Return the multiples of the `parts`, each from 0 to `most`, whose sum is closest to `y`."""
    root = np.sqrt(weights) * orientation(y)
    scale = np.linalg.norm(root * y) or 1.0
    parts, y = parts * root[:, None] / scale, root * y / scale
    shares = nnls(parts, y)[0]
    return shares if shares.max() <= most else lsq_linear(parts, y, (0, most), method="bvls").x.clip(0, most)


def _likeliest(parts: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the intercept, and the bounded multiples of the `parts`, of the likeliest log odds of `y`."""
    columns, shares = np.column_stack([np.ones(len(y)), parts]), weights / weights.sum()

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        odds = columns @ coefficients
        return shares @ log_loss(y, odds), (shares * (expit(odds) - y)) @ columns

    start = np.r_[log_odds(shares @ y, len(y)), np.zeros(parts.shape[1])]
    bounds = [(None, None), *[(0, MAX_WEIGHT)] * parts.shape[1]]
    best = minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-9}).x
    return best[0], best[1:]

"""The average effect in another population, of which only the modifiers are known.

The estimate is doubly robust: a model's mean over the target's rows, plus the mean of the study's residuals
under the odds of belonging to the target.

References
----------
Dahabreh, Robertson, Steingrimsson, Stuart and Hernán (2020). Extending inferences from a randomized trial to
    a new target population. Statistics in Medicine 39(14).
"""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.seeds import Stream
from cfimp.effects.arm_means import MAX_SHIFT, adjusted_mean
from cfimp.effects.estimates import Estimate, widened
from cfimp.effects.standard_errors import from_influence, mean_and_influence
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, assign_folds, compared_folds
from cfimp.learn.stacking import fit_stack
from cfimp.study.scores import Scores

MOST_ROWS = 50_000  # of the target, for the model of who belongs to it
NEAREST = 1e-4  # to 0 or 1, of the chance of belonging


class Target(NamedTuple):
    """The modifiers ``X`` and the ``weights`` of the target's rows."""

    X: Floats
    weights: Floats


class Odds(NamedTuple):
    """How many times commoner people are in the target than in the study: at each row of the ``study``, and
    at a sample of the target's ``rows``."""

    study: Floats
    rows: np.ndarray
    target: Floats


def odds_of_target(
    scores: Scores, X: Floats, categorical: Mask, target: Target, seed: int, runner: Runner
) -> Odds:
    """Learn, in held-out folds, who belongs to the target and who to the study, whose modifiers are `X`."""
    data, rows = scores.data, np.random.default_rng(seed).permutation(len(target.X))[:MOST_ROWS]
    both = Covariates.of(np.vstack([X, target.X[rows]]), categorical)
    weights = np.concatenate([side / side.mean() for side in (data.weights, target.weights[rows])])
    fold = np.append(
        compared_folds(data, STACK_FOLDS, seed, Stream.TRANSPORT),
        assign_folds(len(rows), None, STACK_FOLDS, seed, Stream.TRANSPORT),
    )
    belongs = np.append(np.zeros(data.n), np.ones(len(rows)))
    chance = fit_stack(both, belongs, weights, None, fold, seed, runner, True).prediction.clip(
        NEAREST, 1 - NEAREST
    )
    odds = chance / (1 - chance) * data.n / len(rows)
    return Odds(odds[: data.n], rows, odds[data.n :])


class Transported(NamedTuple):
    """A mean, and each row's part in its error: those of the ``study``, and those of the ``target``."""

    value: float
    study: Floats
    target: Floats


def transported_mean(residuals: Floats, weights: Floats, predicted: Floats, target: Target) -> Transported:
    """Correct the mean of some `predicted` values by the study's `residuals`, under its tilted `weights`."""
    (correction, study), (mean, own) = (
        mean_and_influence(residuals, weights),
        mean_and_influence(predicted, target.weights),
    )
    return Transported(mean + correction, study, own)


def transported_effect(
    scores: Scores, odds: Floats, held_out: Floats, predicted: Floats, target: Target
) -> Estimate:
    """Return the difference, given the model's `held_out` effects in the study and those `predicted`."""
    weights = scores.data.weights * odds
    return _estimate(
        transported_mean(scores.effect - held_out, weights, predicted, target), scores, weights, 1.0
    )


def transported_ratio(
    scores: Scores, odds: Floats, held_out: Floats, predicted: Floats, target: Target
) -> Estimate:
    """Return the ratio of two means. The model's two arrays have a row for each arm, the treated first."""
    weights = scores.data.weights * odds

    def anchored(at: int, code: int) -> Transported:
        """Move the study's own mean, which few events cannot take below 0, by what the target changes."""
        terms, own = scores.potential(code), adjusted_mean(scores, code)
        moved = transported_mean(terms - held_out[at], weights, predicted[at], target)
        change = moved.value - np.average(terms, weights=scores.data.weights)
        return moved._replace(value=float(own + max(change, -MAX_SHIFT * own)))

    above, below = anchored(0, 1), anchored(1, 0)
    if not min(above.value, below.value) > 0:
        return Estimate(np.nan, np.nan)
    ratio = above.value / below.value
    parts = (ratio * (a / above.value - b / below.value) for a, b in zip(above[1:], below[1:], strict=True))
    return _estimate(Transported(ratio, *parts), scores, weights, 1 / below.value)._replace(ratio=True)


def _estimate(mean: Transported, scores: Scores, weights: Floats, per_difference: float) -> Estimate:
    sampled = from_influence(mean.value, mean.study, scores.data, weights * scores.data.balancing)
    extrapolated = per_difference * scores.extrapolation_error(weights / weights.sum())
    return widened(sampled, float(np.hypot(np.linalg.norm(mean.target), extrapolated)))

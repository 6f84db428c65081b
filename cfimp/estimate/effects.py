"""Average effects: crude, doubly robust in four populations, and as risks."""

import numpy as np

from cfimp.estimate.scores import Scores
from cfimp.estimate.uncertainty import Estimate, from_influence, least_squares, mean_and_influence


def average_effects(scores: Scores) -> dict[str, Estimate]:
    """Return the effect in all rows, the treated, the controls, and weighted by overlap.

    A dose has no treated or control rows.
    """
    effects = {"all": average_effect(scores, np.ones(len(scores.y), bool))}
    if not scores.dose:
        effects |= {"treated": _effect_in_arm(scores, 1), "control": _effect_in_arm(scores, 0)}
    return effects | {"overlap": _slope(scores.y_c, scores.w_c, scores)}


def average_effect(scores: Scores, rows: np.ndarray) -> Estimate:
    """Return the doubly robust effect in the masked ``rows``."""
    mean, influence = mean_and_influence(scores.effect[rows], scores.weights[rows])
    return from_influence(mean, influence, scores.cluster_of(rows))


def crude_effect(scores: Scores) -> Estimate:
    """Return the unadjusted difference in means, or slope on the dose."""
    return _slope(scores.y, scores.w, scores)


def arm_means(scores: Scores) -> dict[str, Estimate]:
    """Return the mean outcome had everyone been treated, and had no one."""
    return {
        name: from_influence(*mean_and_influence(scores.potential(arm), scores.weights), scores.cluster)
        for name, arm in (("treated", 1), ("control", 0))
    }


def risk_ratio(scores: Scores, rows: np.ndarray) -> Estimate | None:
    """Return the ratio of adjusted risks in ``rows``; None if an arm has no event or no positive risk."""
    (treated, above), (control, below) = (
        mean_and_influence(scores.potential(arm)[rows], scores.weights[rows]) for arm in (1, 0)
    )
    if min(treated, control) <= 0 or not all(scores.y[rows & (scores.w == arm)].any() for arm in (1, 0)):
        return None
    ratio = treated / control
    influence = ratio * (above / treated - below / control)
    return from_influence(ratio, influence, scores.cluster_of(rows))._replace(ratio=True)


def _slope(y: np.ndarray, w: np.ndarray, scores: Scores) -> Estimate:
    design = np.column_stack([np.ones(len(w)), w - w.mean()])
    return least_squares(y, design, scores.weights, scores.cluster)[1]


def _effect_in_arm(scores: Scores, arm: int) -> Estimate:
    """Compare an arm with its prediction in the other, whose error the other arm's rows measure."""
    own = scores.w == arm
    chance = scores.propensity if arm else 1 - scores.propensity
    gap = scores.y - scores.predicted(1 - arm)
    seen, seen_influence = mean_and_influence(gap, scores.weights * own)
    error, error_influence = mean_and_influence(gap, scores.weights * ~own * chance / (1 - chance))
    sign = 1 if arm else -1
    return from_influence(sign * (seen - error), seen_influence - error_influence, scores.cluster)

"""A given propensity, for rows whose weights depend on their treatment.

A propensity describes people. Weights that undo a sampling by treatment restore it, but others change it: if
the treated are followed three times as long, three quarters of the person-time of a 1:1 trial is treated.
"""

from dataclasses import replace

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs.given_propensity import MISMATCH_LEVEL, agreement
from cfimp.learn.mean_model import MeanModel
from cfimp.study.study import Study

# A misfit that this level misses biases the effect only by its square.
CONVERTED_BELOW = 0.01
CONVERTED = (
    "The weights depend on the treatment, so the weighted rows have another propensity than the one given. "
    "It was estimated from that one, and from each arm's weights."
)


def for_weighted_rows(study: Study, model: MeanModel) -> Study | None:
    """Return the study with the propensity of its weighted rows; None if that is the one that was given."""
    sampling, given = study.sampling, study.sampling.given_propensity
    if given is None or sampling.weights is None:
        return None
    chances = np.column_stack([1 - given, given]) if sampling.arm_chances is None else sampling.arm_chances
    arms = study.w == np.arange(chances.shape[1])[:, None]

    def p_value(weights: Floats) -> float:
        pairs = zip(arms[1:], chances.T[1:], strict=True)
        return min(agreement(study, rows, chance, weights).p_value for rows, chance in pairs)

    weights = sampling.weights
    if (weighted := p_value(weights)) > CONVERTED_BELOW or p_value(np.ones(study.n)) < max(
        weighted, MISMATCH_LEVEL
    ):
        return None
    unweighted = replace(model, sample=model.sample.reweighted(np.ones(study.n)))
    means = [unweighted.among(weights, rows).clip(weights[rows].min(), weights[rows].max()) for rows in arms]
    chances = chances * np.column_stack(means)
    chances /= chances.sum(axis=1, keepdims=True)
    by_arm = None if sampling.arm_chances is None else chances
    return replace(study, sampling=replace(sampling, propensity=chances[:, 1], arm_chances=by_arm))

"""Probabilities of treatment that add up, in each stratum, to the number treated there."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

from cfimp.base.arrays import Codes, Floats
from cfimp.study.strata import mean_weights, within
from cfimp.study.units import group_means

MAX_STEPS = 100
TOLERANCE = 1e-12  # of a stratum's mean probability
MAX_LOG_ODDS = 12.0  # of a row against its stratum; beyond it, a probability is 0 or 1 for all purposes
# The linear prediction implies a slope of the log odds, to first order. The likeliest is sought up to this
# multiple of it.
MAX_SLOPE = 2.0


def chances_within(w: Floats, odds: Floats, strata: Codes, weights: Floats) -> Floats:
    """Shift log `odds` in each stratum, so that their probabilities have the mean of `w` there."""
    weights = mean_weights(strata, weights)
    share = group_means(w, strata, weights)
    odds = logit(share) + (odds - group_means(odds, strata, weights)).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
    for _ in range(MAX_STEPS):  # Newton's method, in steps short enough not to overshoot
        chance = expit(odds)
        gap = share - group_means(chance, strata, weights)
        if np.abs(gap).max() < TOLERANCE:
            break
        odds += (gap / group_means(chance * (1 - chance), strata, weights)).clip(-1, 1)
    return chance


def likeliest_chances_within(w: Floats, difference: Floats, strata: Codes, weights: Floats) -> Floats:
    """Turn a held-out prediction of `w`'s difference from its stratum's mean into probabilities."""
    odds = difference / np.average(within(w, strata, weights) ** 2, weights=weights)

    def loss(slope: float) -> float:
        chance = chances_within(w, slope * odds, strata, weights)
        return float(-mean_weights(strata, weights) @ np.log(np.where(w == 1, chance, 1 - chance)))

    slope = minimize_scalar(loss, bounds=(0, MAX_SLOPE), options={"xatol": 1e-3}).x if odds.any() else 0.0
    return chances_within(w, slope * odds, strata, weights)

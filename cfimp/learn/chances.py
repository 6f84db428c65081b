"""Probabilities of treatment that add up, in each stratum, to the number treated there."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

from cfimp.base.arrays import Floats
from cfimp.base.newton import limited, newton
from cfimp.study.strata import Strata

TOLERANCE = 1e-8  # of the last step, whose square is the error that it leaves
MAX_LOG_ODDS = 12.0  # of a row against its stratum; beyond it, a probability is 0 or 1 for all purposes
# The linear prediction implies a slope of the log odds, to first order. The likeliest is sought up to this
# multiple of it.
MAX_SLOPE = 2.0


def chances_within(w: Floats, odds: Floats, strata: Strata) -> Floats:
    """Shift log `odds` in each stratum, so that their probabilities have the mean of `w` there."""
    share = strata.means(w)
    odds = logit(share) + strata.within(odds).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)

    def step_at(odds: Floats) -> tuple[Floats, float]:
        chance = expit(odds)
        return limited((share - strata.means(chance)) / strata.means(chance * (1 - chance)))

    return expit(newton(step_at, odds, TOLERANCE))


def likeliest_chances_within(w: Floats, difference: Floats, strata: Strata) -> Floats:
    """Turn a held-out prediction of `w`'s difference from its stratum's mean into probabilities."""
    odds = difference / np.average(strata.within(w) ** 2, weights=strata.weights)

    def loss(slope: float) -> float:
        chance = chances_within(w, slope * odds, strata)
        return float(-strata.weights @ np.log(np.where(w == 1, chance, 1 - chance)))

    slope = minimize_scalar(loss, bounds=(0, MAX_SLOPE), options={"xatol": 1e-3}).x if odds.any() else 0.0
    return chances_within(w, slope * odds, strata)

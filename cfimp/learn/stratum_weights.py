"""Chances of treatment within strata, and the means of strata when the rows have sampling weights.

A stratum's means are weighted. If the weights follow the outcome, as in a case-control sample, two more
things are needed, since a stratum of many cases may be worth only a few rows. A heavy row is much of its own
stratum's mean and a light one is not, which inflates the effect, so each row is left out of that mean, as in
jackknife instrumental variables. And the stratum's share treated then depends on its outcomes, so the weights
divide by a share that is pooled with the other strata's, as those of Mantel and Haenszel do.

References
----------
Angrist, Imbens and Krueger (1999). Jackknife instrumental variables estimation. Journal of Applied
    Econometrics 14(1).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri, expit, logit

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.newton import limited, newton
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import centred_ranks
from cfimp.designs.stratum_levels import treatment_columns
from cfimp.learn.linear import ridge
from cfimp.learn.with_treatment import linear_covariates
from cfimp.study.strata import LARGE_STRATUM, LEAST_WORTH, Strata
from cfimp.study.study import Study

TOLERANCE = 1e-8  # of the last step, whose square is the error that it leaves
MAX_LOG_ODDS = 12.0  # of a row against its stratum; beyond it, a probability is 0 or 1 for all purposes
# The linear prediction implies a slope of the log odds, to first order. The likeliest is sought up to this
# multiple of it.
MAX_SLOPE = 2.0

# Weights follow the outcome if it explains this share of their logarithms, at this p-value. A weaker link
# biases the effect only by the square of its strength.
LEAST_EXPLAINED, FOLLOWING_P = 0.02, 1e-4
# A stratum's share treated counts as much as the pooled one once its rarer arm is worth this many rows.
POOLED_BELOW = 30
MAX_LEVERAGE = 0.5  # a row with more of its stratum's weight has no one like it to be compared with
ROUNDING = 1e-9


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


class Weighed(NamedTuple):
    """The ``strata`` with the weights of their means, and whether those ``follow_outcome``."""

    strata: Strata
    follow_outcome: bool


def weigh_strata(study: Study) -> Weighed:
    """Return the weights of the strata's means.

    In a small stratum, they leave out the part of the sampling weights that the covariates predict. That part
    biases no comparison; and left in, a lone treated row's weight would set the share treated, and so cancel.
    """
    codes, weights = study.sampling.strata, study.row_weights
    assert codes is not None
    even = Strata(codes, np.ones(study.n))
    logs = even.within(np.log(weights))
    if np.abs(logs).max() < ROUNDING:
        return Weighed(Strata(codes, weights), False)
    columns, treatment, rank = linear_covariates(study), treatment_columns(study), centred_ranks(study.seen)
    by_arm = np.column_stack([np.ones(study.n), treatment[:, 1:] if treatment.shape[1] > 1 else treatment])
    outcome = np.column_stack([rank[:, None] * by_arm, np.abs(rank)[:, None] * by_arm])
    x, w, y = map(even.within, (columns, treatment, outcome))
    with one_blas_thread():
        before, after = (np.sum(_left(logs, *known) ** 2) for known in ((x, w), (x, w, y)))
        slopes = ridge(_left(x, w, y), _left(logs, w, y), even.weights)[1]
    explained = (before - after) / max(before, ROUNDING * np.sum(logs**2))
    degrees = study.n - codes.max() - x.shape[1]
    follow = explained > LEAST_EXPLAINED and explained * degrees > chdtri(y.shape[1], FOLLOWING_P)
    small = np.bincount(codes)[codes] < LARGE_STRATUM
    strata = Strata(codes, weights / np.exp(small * (columns @ slopes)))
    if follow and (worth := float(np.median(strata.worth))) < LEAST_WORTH:
        raise CfimpError(
            f"The weights depend on the outcome, and once weighted, a typical stratum of "
            f"{listing(study.strata_names)} is worth only {worth:.1f} rows: too few to estimate its risks. "
            "Use coarser strata, or none. If cases were matched with controls, leave out the weights and "
            "any prevalence instead, which gives the matched odds ratio."
        )
    return Weighed(strata, bool(follow))


def _left(values: Floats, *regressors: Floats) -> Floats:
    known = np.column_stack(regressors)
    return values - known @ np.linalg.lstsq(known, values, rcond=ROUNDING)[0]


def pooled_shares(got: Floats, strata: Strata) -> Floats:
    """Return each stratum's share in an arm, or in each column's, drawn toward that of all strata."""
    overall = np.average(got, axis=0, weights=strata.weights)
    rarer = strata.worth * np.min(overall * (1 - overall))
    trust = rarer / (rarer + POOLED_BELOW)
    return overall + (trust * (strata.means(got) - overall).T).T


def left_out(
    residual: Floats, treatments: Floats, balancing: Floats, strata: Strata, weights: Floats
) -> tuple[Floats, Floats]:
    """Leave each row out of its stratum's mean, and return the change in the effects, and the new residual.

    `treatments` has a column for each effect, centred within strata, and `balancing` has its weights. The
    residual is scaled so that they still turn an error in the effects into a correction of the same size.
    """
    factor = 1 / (1 - np.minimum(strata.shares(), MAX_LEVERAGE))
    with one_blas_thread():
        instruments = balancing.T * (weights * factor / weights.sum())
        slopes = instruments @ treatments
        change, _, rank, _ = np.linalg.lstsq(slopes, instruments @ residual, rcond=ROUNDING)
    return change, (residual - treatments @ change) * factor * rank / np.trace(slopes)

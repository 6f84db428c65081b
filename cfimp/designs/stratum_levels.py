"""Pseudo-outcomes with a level for each stratum, so that their loss may depend on that level."""

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.study.strata import Strata
from cfimp.study.study import Study

LEAST_SLOPE = 0.05  # the comparisons that are left within strata may stand for at most twenty times as many
TOO_FEW_WITHIN = (
    "Almost no stratum has an outcome under two treatments, so they cannot be compared. Use coarser strata."
)


def treatment_columns(study: Study) -> Floats:
    """Return an indicator of each arm, or the dose in standard deviations."""
    arms = [1.0 * (study.w == arm.code) for arm in study.design.treatment.every_arm]
    return np.column_stack(arms or [study.w / np.std(study.w)])


def with_levels(study: Study, mean: Floats, error: Floats, share: Floats) -> Floats:
    """Return pseudo-outcomes with a level for each stratum, so that the loss may depend on that level.

    `share` is each row's exposure over that expected of it, and `error` is its outcome less its predicted
    `mean`, times that. A comparison of two rows of a stratum counts by the product of their shares, which is
    the inverse of its chance if the model of the loss is right.
    """
    assert study.sampling.strata is not None
    whole = Strata(study.sampling.strata, study.row_weights)
    errors, shares = whole.means(error), whole.means(share)
    overall = np.full(study.n, whole.weights @ error / (whole.weights @ share))
    level = np.divide(errors, shares, out=overall, where=shares > 0)
    return mean + level + (shares * error - share * errors) / _slope_within(study, whole, share)


def _slope_within(study: Study, whole: Strata, share: Floats) -> float:
    """Return how much of an error in the model's effect those comparisons correct."""
    treatments = treatment_columns(study)
    centred, seen = whole.within(treatments), Strata(whole.codes, whole.weights * share).within(treatments)
    spread = whole.means(np.sum(centred**2, axis=1))
    loading = centred.T * np.divide(whole.weights, spread, out=np.zeros(study.n), where=spread > 1e-12)
    slope = float(np.vdot(loading * share * whole.means(share), seen.T) / np.vdot(loading, centred.T))
    if slope < LEAST_SLOPE:
        raise CfimpError(TOO_FEW_WITHIN)
    return slope

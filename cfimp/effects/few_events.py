"""Intervals for when an arm has few events, or few outcomes that differ from its usual one.

A standard error measures the spread that was seen. An arm with no event shows none, so the usual interval is
far too short. Counts have exact limits, which are used on the number of rows that an arm is worth. For a risk
they are the Clopper-Pearson limits, and for a rate Poisson's. Two arms' limits are combined by the method of
variance estimates recovery (MOVER). Applying these to adjusted means is our own adaptation.

References
----------
Clopper and Pearson (1934). The use of confidence or fiducial limits illustrated in the case of the binomial.
    Biometrika 26(4).
Zou and Donner (2008). Construction of confidence limits about effect measures: a general approach. Statistics
    in Medicine 27(10).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.weighted import joint_codes, unit_variances
from cfimp.effects.arm_means import (
    adjusted_mean,
)
from cfimp.effects.estimates import USUAL_LEVEL, Estimate, critical_value
from cfimp.effects.standard_errors import SPARSE_BELOW, unusual_share
from cfimp.study.centred import Centred, unusual_rows
from cfimp.study.outcome import Outcome
from cfimp.study.scores import Scores

LEAST_KNOWN = 1e-3  # the share of an arm that counts if no outcome in it is known; its limits are then 0 to 1


class ArmMean(NamedTuple):
    """An arm's adjusted ``mean`` outcome, its effective ``size``, and how many of those are ``unusual``.

    For a rate, each is worth this ``time`` at risk.
    """

    mean: float
    size: float
    unusual: float
    time: float = 1.0


def arm_means_by_count(scores: Scores, loading: Floats) -> list[ArmMean]:
    """Describe each arm, which `loading` weights to the population; or all rows if there are no arms."""
    data, arms = scores.data, []
    groups: dict[int | None, Mask] = {arm.code: data.w == arm.code for arm in scores.design.treatment.arms}
    for code, rows in (groups or {None: data.compared}).items():
        rows = rows & (loading != 0)
        if not rows.any():
            return []
        y, seen, weights = data.y[rows], data.seen[rows], np.abs(loading[rows])
        mean = float(np.average(y, weights=weights))
        cluster = None if data.cluster is None else data.cluster[rows]
        size = float(weights.sum() ** 2 / unit_variances(weights, weights * (y - mean), cluster).sum())
        size /= float(np.mean(data.dispersion[rows]))
        unusual = min(size * unusual_share(data, rows, weights), _discordant(data))
        if not (known := ~np.isnan(seen)).all():
            size *= max(np.average(known, weights=weights), LEAST_KNOWN)
        if code is not None:
            mean = adjusted_mean(scores, code)
        time = (
            1.0 if data.exposure is None else _time_worth(np.nan_to_num(seen), data.exposure[rows], weights)
        )
        arms.append(ArmMean(mean, size, unusual, time))
    return arms


def _time_worth(rates: Floats, time: Floats, weights: Floats) -> float:
    """Return the mean time at risk of those who had any, over the counts' overdispersion."""
    if not time.any():
        return np.nan
    counts = rates * time
    events, left = weights @ counts, counts - time * (weights @ counts) / (weights @ time)
    overdispersion = max(float(weights @ left**2 / events), 1.0) if events else 1.0
    return float(np.average(time, weights=weights * (time > 0))) / overdispersion


def _discordant(data: Centred) -> float:
    """Count the rows without their stratum's commonest outcome: in pairs, the discordant pairs."""
    if data.strata is None:
        return np.inf
    # An outcome that is not known is no sign of discord.
    unusual = unusual_rows(data.seen)
    rows = data.compared & data.contrasted
    strata = data.strata[rows]
    cells = joint_codes(strata, np.where(unusual, data.seen, np.inf)[rows])
    commonest = np.zeros(strata.max() + 1)
    np.maximum.at(commonest, strata, np.bincount(cells)[cells])
    # A subgroup may hold one row of a stratum, whose comparison with the others then cannot be judged here.
    alone = np.sum(np.bincount(strata) == 1)
    return float(len(strata) - commonest.sum() + alone)


def is_sparse(arms: Sequence[ArmMean]) -> bool:
    """Say whether the usual interval would fail."""
    return any(arm.unusual < SPARSE_BELOW for arm in arms)


def guard_difference(usual: Estimate, scores: Scores, loading: Floats) -> Estimate:
    """Return the `usual` estimate of an effect, or if an arm is sparse, one whose interval holds.

    `loading` is as in `arm_means_by_count`.
    """
    data, outcome = scores.data, scores.design.outcome
    arms = [] if np.isnan(usual.std_error) else arm_means_by_count(scores, loading)
    if not is_sparse(arms):
        return usual
    if len(arms) == 2 and _limits_of(arms[0], outcome, USUAL_LEVEL):
        return _exact(arms[0].mean - arms[1].mean, partial(_contrast_limits, arms, outcome, False))
    # With no exact limits, the sparse arm is given at least the spread of all rows.
    spread = data.mean_square(scores.residual)
    slope = np.sum(loading * data.w_c)
    return usual._replace(
        std_error=max(
            usual.std_error, float(np.sqrt(spread * np.sum(loading**2 * data.dispersion)) / abs(slope))
        )
    )


def guard_ratio(usual: Estimate | None, scores: Scores) -> Estimate | None:
    """Return the `usual` ratio, or if an arm is sparse, one with exact limits or a floor on its error."""
    data = scores.data
    arms = arm_means_by_count(scores, data.weights * data.balancing)
    if not is_sparse(arms) or (usual is not None and np.isnan(usual.std_error)):
        return usual
    outcome = scores.design.outcome
    if min(arms[0].mean, arms[1].mean) > 0 and _limits_of(arms[0], outcome, USUAL_LEVEL):
        return _exact(arms[0].mean / arms[1].mean, partial(_contrast_limits, arms, outcome, True), True)
    if usual is None:
        return None
    # Amounts are at least as uncertain as the count of those who have any.
    least = np.sqrt(sum(1 / max(arm.unusual, 1) for arm in arms if _mostly_zero(data)))
    return usual._replace(std_error=max(usual.std_error, usual.value * float(least)))


def _mostly_zero(data: Centred) -> bool:
    return not np.nansum(data.seen[~unusual_rows(data.seen)])


def guard_means(usual: Sequence[Estimate], scores: Scores) -> Sequence[Estimate]:
    """Return the `usual` risks of the arms, or if one is sparse, those with exact limits."""
    data, outcome = scores.data, scores.design.outcome
    arms = arm_means_by_count(scores, data.weights * data.balancing)
    if not is_sparse(arms) or not _limits_of(arms[0], outcome, USUAL_LEVEL):
        return usual
    return [_exact(arm.mean, partial(_limits_of, arm, outcome)) for arm in arms]


def _limits_of(arm: ArmMean, outcome: Outcome, level: float) -> Any:
    return outcome.exact_limits(arm.mean, arm.size * arm.time, level)


def _contrast_limits(
    arms: Sequence[ArmMean], outcome: Outcome, ratio: bool, level: float
) -> tuple[float, float]:
    """Combine two arms' limits, by MOVER."""
    points = np.array([[arm.mean, *_limits_of(arm, outcome, level)] for arm in arms])
    if ratio:
        points = np.log(np.maximum(points, np.finfo(float).tiny))
    (first, first_low, first_high), (second, second_low, second_high) = points
    low = first - second - np.hypot(first - first_low, second_high - second)
    high = first - second + np.hypot(first_high - first, second - second_low)
    with np.errstate(over="ignore"):
        return (float(np.exp(low)), float(np.exp(high))) if ratio else (float(low), float(high))


def _exact(value: float, limits: Callable[[float], tuple[float, float]], ratio: bool = False) -> Estimate:
    low, high = limits(USUAL_LEVEL)
    width = value * np.log(high / low) if ratio else high - low
    return Estimate(value, float(width / (2 * critical_value(USUAL_LEVEL))), np.inf, ratio, limits)

"""Group average treatment effects (GATEs): the mean AIPW score by level or quantile group."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats, Mask
from cfimp.designs.centred import Centred
from cfimp.designs.scores import Scores
from cfimp.effects.averages import arm_means, average_effect, mean_ratio
from cfimp.effects.divisions import Subgroup
from cfimp.effects.interaction import equality_p, on_even_scale
from cfimp.effects.standard_errors import target_mean
from cfimp.effects.targeting import Ranking, rank_within_folds
from cfimp.effects.uncertainty import Estimate, estimate_table
from cfimp.effects.within_strata import project_within
from cfimp.learn.linear import ridge
from cfimp.learn.treated import linear_covariates
from cfimp.study.strata import LARGE_STRATUM
from cfimp.study.study import Study
from cfimp.study.units import unit_sums

# With fewer rows in an arm, the scores show none of its noise, and an interval would be far too short.
MIN_COMPARED_ROWS = 2


def by_rank(ranking: Ranking, bins: int) -> list[Subgroup]:
    """Return subgroups from Q1, the lowest, upward. Ties stay together, so one may be absent."""
    group = np.full(len(ranking.rows), -1)
    group[ranking.rows] = np.minimum((1 - (ranking.start + ranking.end) / 2) * bins, bins - 1)
    return [Subgroup(f"Q{k + 1}", group == k) for k in range(bins) if (group == k).any()]


def by_baseline(study: Study, scores: Scores, bins: int) -> tuple[list[Subgroup], list[float]]:
    """Return quantile groups of the outcome predicted without treatment, and its mean in each."""
    data, baseline = scores.data, scores.predicted(0)
    if data.strata is not None:
        # A small stratum's mean would bring each row's own outcome into its baseline. Those rows get what
        # their covariates predict, by the slopes that hold within strata.
        small = np.bincount(data.strata)[data.strata] < LARGE_STRATUM
        columns = linear_covariates(study)
        linear = columns @ ridge(data.within(columns), data.within(baseline), data.weights)[1]
        baseline = np.where(small, linear + np.average(baseline - linear, weights=data.weights), baseline)
    baseline, weights = baseline.clip(*scores.design.outcome.bounds), data.weights
    groups = by_rank(
        rank_within_folds(np.where(data.compared, baseline, np.nan), np.zeros(data.n), weights), bins
    )
    return groups, [np.average(baseline[group.rows], weights=weights[group.rows]) for group in groups]


def subgroup_table(
    scores: Scores, groups: Sequence[Subgroup], scale: str, level: float, events: Mask | None = None
) -> pd.DataFrame:
    """Return the effect on `scale` in each subgroup, with its counts and a test that all are alike."""
    data, arms = scores.data, scores.design.treatment.arms
    unmixed: Sequence[Estimate | None] = [None] * len(groups)
    if data.strata is not None:
        members = np.column_stack([group.rows for group in groups])
        regressors = np.column_stack([members, ~members.any(axis=1)]).astype(float)
        unmixed, scores, influences = project_within(scores, regressors)
    parts = [scores.subset(group.rows & data.compared) for group in groups]
    effects = [_effect(part, scale, difference) for part, difference in zip(parts, unmixed, strict=False)]
    table = estimate_table(dict(zip((group.label for group in groups), effects, strict=True)), level)
    table["n"] = [int(group.rows.sum()) for group in groups]
    for arm in arms:
        table[f"n_{arm.role}"] = [int(np.sum(data.w[group.rows] == arm.code)) for group in groups]

    tested = [at for at, group in enumerate(groups) if group.known and effects[at].std_error > 0]
    by_unit = None
    if tested and data.strata is not None:
        by_unit = np.array([unit_sums(influences[at], data.cluster) for at in tested])
    elif tested and data.cluster is not None:
        each = (target_mean(scores.effect, data, groups[at].rows)[1] for at in tested)
        by_unit = np.array([unit_sums(influence, data.cluster) for influence in each])
    sizes = np.array([parts[at].data.n for at in tested])
    shared = np.reshape([_extrapolated_part(parts[at], scale) for at in tested], (-1, 2))
    table["p_interaction"] = equality_p([effects[at] for at in tested], sizes, by_unit, shared)

    if events is not None:
        for arm in arms:
            table[f"events_{arm.role}"] = [
                int(np.sum(events & g.rows & (data.w == arm.code))) for g in groups
            ]
    means = [arm_means(part) if arms and is_comparable(part.data) else {} for part in parts]
    for arm in arms:
        table[f"mean_{arm.role}"] = [by_arm[arm.role].value if by_arm else np.nan for by_arm in means]
    return table


def is_comparable(data: Centred) -> bool:
    """Say whether there are enough rows with different treatments to compare them."""
    counts = np.unique(data.w[data.contrasted], return_counts=True)[1]
    return bool(counts.sum() - counts.max(initial=0) >= MIN_COMPARED_ROWS)


def _extrapolated_part(scores: Scores, scale: str) -> Floats:
    """Return the part of a subgroup's standard error that is due to those who lack each arm."""
    lacking = scores.data.population @ scores.data.extrapolated
    if not (scores.doubt and lacking.any()):
        return np.zeros(2)
    whole, sampled = (on_even_scale(_effect(s, scale, None))[1] for s in (scores, replace(scores, doubt=0.0)))
    part = np.sqrt(max(1 - (sampled / whole) ** 2, 0)) if 0 < whole < np.inf else 0.0
    return part * lacking / np.linalg.norm(lacking)


def _effect(scores: Scores, scale: str, unmixed: Estimate | None) -> Estimate:
    """Return a subgroup's effect. It has no standard error if the treatment hardly varies there.

    Within strata, `unmixed` is its difference with the error that undoing their mixing brings.
    """
    estimate = (
        None if not scores.data.n else mean_ratio(scores) if scale == "ratio" else average_effect(scores)
    )
    if estimate is None or (unmixed is not None and np.isnan(unmixed.value)):
        return Estimate(np.nan, np.nan)
    if not is_comparable(scores.data):
        return estimate._replace(std_error=np.nan, limits=None)
    if unmixed is None or estimate.limits is not None or not (plain := average_effect(scores).std_error) > 0:
        return estimate
    return estimate._replace(std_error=estimate.std_error * max(unmixed.std_error / plain, 1), df=unmixed.df)

"""Group average treatment effects (GATEs): the mean AIPW score by level or quantile group.

References
----------
Welch (1951). On the comparison of several mean values: an alternative approach. Biometrika 38.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cfimp.base.arrays import Floats, Mask
from cfimp.base.weighted import unit_sums
from cfimp.effects import shrinkage
from cfimp.effects.averages import arm_means, average_effect, mean_ratio
from cfimp.effects.estimates import Estimate, estimate_table, on_even_scale
from cfimp.effects.rubin import between, pooled
from cfimp.effects.standard_errors import target_mean
from cfimp.effects.subgroup_bins import Subgroup
from cfimp.effects.targeting import Ranking, rank_within_folds
from cfimp.effects.within_strata import project_within
from cfimp.learn.linear import ridge
from cfimp.learn.with_treatment import linear_covariates
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores
from cfimp.study.strata import LARGE_STRATUM
from cfimp.study.study import Study

# With fewer rows in an arm, the scores show none of its noise, and an interval would be far too short.
MIN_COMPARED_ROWS = 2
MOSTLY = 0.25  # of a subgroup; if more have no counterparts, its effect would be a guess


def by_rank(ranking: Ranking, bins: int) -> list[Subgroup]:
    """Return subgroups from Q1, the lowest, upward. Ties stay together, so one may be absent."""
    group = np.full(len(ranking.rows), -1)
    group[ranking.rows] = np.minimum((1 - (ranking.start + ranking.end) / 2) * bins, bins - 1)
    return [Subgroup(f"Q{k + 1}", group == k) for k in range(bins) if (group == k).any()]


def by_baseline(study: Study, scores: Scores, bins: int) -> tuple[list[Subgroup], dict[str, float]]:
    """Return quantile groups of the outcome predicted without treatment, and its mean in each."""
    data, baseline = scores.data, scores.predicted(0)
    if data.strata is not None:
        # A small stratum's mean would bring each row's own outcome into its baseline. Those rows get what
        # their covariates predict across strata: within sets that were matched on a score, that hardly
        # varies.
        small = np.bincount(data.strata)[data.strata] < LARGE_STRATUM
        columns = linear_covariates(study)
        linear = columns @ ridge(columns, baseline, data.weights)[1]
        baseline = np.where(small, linear + np.average(baseline - linear, weights=data.weights), baseline)
    baseline, weights = baseline.clip(*scores.design.outcome.bounds), data.weights
    groups = by_rank(
        rank_within_folds(np.where(data.compared, baseline, np.nan), np.zeros(data.n), weights), bins
    )
    return groups, {label: np.average(baseline[rows], weights=weights[rows]) for label, rows, *_ in groups}


class Divided(NamedTuple):
    """The ``scores`` of a study or of one imputed copy, its ``groups``, and any rows with ``events``.

    Effects are given even where people are never in the arms whose codes the study ``extrapolates`` to.
    """

    scores: Scores
    groups: Sequence[Subgroup]
    events: Mask | None = None
    extrapolates: tuple[int, ...] = (0, 1)


class _Measured(NamedTuple):
    """One subgroup's ``effect``, that ``modelled``, further ``columns``, and what `equality_p` needs."""

    effect: Estimate
    modelled: float
    columns: dict[str, float]
    size: int
    by_unit: Floats | None
    extrapolated: Floats


def subgroup_table(copies: Sequence[Divided], scale: str, level: float) -> pd.DataFrame:
    """Return the effect on `scale` in each subgroup, its counts, a test that all are alike, and it shrunk.

    Effects are pooled over imputed `copies`, and the other columns are averaged.
    """
    found = [_measure(copy, scale) for copy in copies]
    groups = [group for group in copies[0].groups if all(group.label in one for one in found)]
    rows = [[one[group.label] for one in found] for group in groups]
    effects = [pooled([part.effect for part in parts]) for parts in rows]
    table = estimate_table(dict(zip((group.label for group in groups), effects, strict=True)), level)
    for name in rows[0][0].columns:
        means = np.array([np.mean([part.columns[name] for part in parts]) for parts in rows])
        table[name] = means if name.startswith("mean_") else means.round().astype(int)
    tested = [at for at, group in enumerate(groups) if group.known and effects[at].std_error > 0]
    after_counts = max(at for at, name in enumerate(table.columns, 1) if name.startswith("n"))
    p_value = _interaction_p([effects[at] for at in tested], [rows[at] for at in tested])
    table.insert(after_counts, "p_interaction", p_value)
    modelled = np.array([np.mean([part.modelled for part in parts]) for parts in rows])
    overall = pooled([_effect(copy.scores, scale, None) for copy in copies])
    table[list(shrinkage.COLUMNS)] = shrinkage.shrunken(effects, modelled, overall, level)
    return table


def _measure(divided: Divided, scale: str) -> dict[Any, _Measured]:
    scores, groups, events, extrapolates = divided
    data, arms, measured = scores.data, scores.design.treatment.arms, {}
    is_mixed, has_means = data.strata is not None and data.uptake is None, arms and data.uptake is None
    if is_mixed:
        members = np.column_stack([group.rows for group in groups])
        regressors = np.column_stack([members, ~members.any(axis=1)]).astype(float)
        unmixed, scores, influences = project_within(scores, regressors)
    for at, group in enumerate(groups):
        part, in_arm = (
            scores.subset(group.rows & data.compared),
            [group.rows & (data.w == a.code) for a in arms],
        )
        effect, by_unit = _effect(part, scale, unmixed[at] if is_mixed else None), None
        lacks = np.delete(part.data.extrapolated, extrapolates, axis=1).any(axis=1)
        is_answered = part.data.population @ lacks <= MOSTLY * part.data.population.sum()
        effect = effect if is_answered else Estimate(np.nan, np.nan)
        if effect.std_error > 0 and is_mixed:
            by_unit = unit_sums(influences[at], data.cluster)
        elif effect.std_error > 0 and data.cluster is not None:
            by_unit = unit_sums(target_mean(scores.effect, data, group.rows)[1], data.cluster)
        means = arm_means(part) if has_means and is_answered and is_comparable(part.data) else {}
        columns = {"n": group.rows.sum()} | {
            f"n_{a.role}": rows.sum() for a, rows in zip(arms, in_arm, strict=True)
        }
        if events is not None:
            columns |= {
                f"events_{a.role}": np.sum(rows & events) for a, rows in zip(arms, in_arm, strict=True)
            }
        columns |= {f"mean_{arm.role}": means[arm.role].value if means else np.nan for arm in arms}
        extrapolated = _extrapolated_part(part, scale) if effect.std_error > 0 else np.zeros(2)
        # The refined scores fit each subgroup exactly, and would leave nothing to shrink.
        held_out = part if data.strata is None else divided.scores.subset(group.rows & data.compared)
        measured[group.label] = _Measured(
            effect, modelled_effect(held_out, scale), columns, part.data.n, by_unit, extrapolated
        )
    return measured


def modelled_effect(scores: Scores, scale: str) -> float:
    """Return the mean of the held-out effects; for a ratio, the logarithm of that of the predicted means."""
    weights = scores.data.population
    if not weights.sum() > 0:
        return np.nan
    if scale != "ratio":
        return float(np.average(scores.tau, weights=weights))
    treated, control = (weights @ scores.predicted(code) for code in (1, 0))
    return float(np.log(treated / control)) if min(treated, control) > 0 else np.nan


def _interaction_p(effects: Sequence[Estimate], rows: Sequence[Sequence[_Measured]]) -> float:
    """Test pooled `effects`, which share the errors of imputation and of extrapolation."""
    if not effects:
        return np.nan
    shared = np.array([np.mean([part.extrapolated for part in parts], axis=0) for parts in rows])
    if len(rows[0]) > 1:
        values = np.array([[on_even_scale(part.effect)[0] for part in parts] for parts in rows])
        errors = np.array([on_even_scale(effect)[1] for effect in effects])
        imputed = between(values.T).T / errors[:, None]
        rest = np.sqrt(np.maximum(1 - np.sum(imputed**2, axis=1, keepdims=True), 0))
        shared = np.column_stack([shared * rest, imputed])
    by_unit = [[part.by_unit for part in parts] for parts in rows]
    sums = None if by_unit[0][0] is None else np.array(by_unit).mean(axis=1)
    return equality_p(
        effects, np.array([np.mean([part.size for part in parts]) for parts in rows]), sums, shared
    )


def is_comparable(data: Centred) -> bool:
    """Say whether there are enough rows with different treatments to compare them."""
    counts = np.unique(data.w[data.contrasted], return_counts=True)[1]
    return bool(counts.sum() - counts.max(initial=0) >= MIN_COMPARED_ROWS)


def _extrapolated_part(scores: Scores, scale: str) -> Floats:
    """Return the part of a subgroup's standard error that is due to those who lack each arm."""
    lacking = scores.data.population @ scores.data.extrapolated
    if not (scores.extrapolation_sd and lacking.any()):
        return np.zeros(2)
    whole, sampled = (
        on_even_scale(_effect(s, scale, None))[1] for s in (scores, replace(scores, extrapolation_sd=0.0))
    )
    part = np.sqrt(max(1 - (sampled / whole) ** 2, 0)) if 0 < whole < np.inf else 0.0
    return part * lacking / np.linalg.norm(lacking)


def _effect(scores: Scores, scale: str, unmixed: Estimate | None) -> Estimate:
    """Return a subgroup's effect. There is none if the treatment hardly varies there.

    Within strata, `unmixed` is its difference with the error that undoing their mixing brings.
    """
    estimate = (
        None if not scores.data.n else mean_ratio(scores) if scale == "ratio" else average_effect(scores)
    )
    if estimate is None or (unmixed is not None and np.isnan(unmixed.value)):
        return Estimate(np.nan, np.nan)
    if not is_comparable(scores.data):
        return Estimate(np.nan, np.nan)
    if unmixed is None or estimate.limits is not None or not (plain := average_effect(scores).std_error) > 0:
        return estimate
    return estimate._replace(std_error=estimate.std_error * max(unmixed.std_error / plain, 1), df=unmixed.df)


def equality_p(estimates: Sequence[Estimate], sizes: Floats, by_unit: Floats | None, shared: Floats) -> float:
    """Return the p-value of Welch's analysis of variance, on the log scale for ratios; NaN if there is none.

    Each estimate rests on `sizes` rows. If they share clusters or strata, ``by_unit[estimate, unit]`` is each
    unit's part in each error, and gives their correlation. ``shared[estimate, source]`` is the part of
    each standard error, from 0 to 1, that comes from a source other than sampling, which all have in common.
    """
    values, errors = np.array([on_even_scale(estimate) for estimate in estimates]).reshape(-1, 2).T
    usable = np.isfinite(values) & np.isfinite(errors)
    if (count := int(usable.sum())) < 2:
        return np.nan
    degrees = np.minimum([estimate.df for estimate in estimates], sizes - 1)[usable]
    values, errors, correlation = values[usable], errors[usable], np.eye(count)
    if by_unit is not None:
        directions = by_unit[usable] / np.maximum(
            np.linalg.norm(by_unit[usable], axis=1, keepdims=True), 1e-300
        )
        correlation = np.where(correlation, 1, directions @ directions.T)
    independent = np.array_equal(correlation, np.eye(count))
    sampled = np.sqrt(np.maximum(1 - np.sum(shared[usable] ** 2, axis=1), 0))
    correlation = correlation * np.outer(sampled, sampled) + shared[usable] @ shared[usable].T
    differences, largest = np.diff(np.eye(count), axis=0), errors.max()
    covariance = differences @ (correlation * np.outer(errors / largest, errors / largest)) @ differences.T
    if np.linalg.matrix_rank(covariance, hermitian=True) < count - 1:
        return np.nan
    gaps = differences @ values / largest
    statistic = gaps @ np.linalg.solve(covariance, gaps) / (count - 1)
    shares = (largest / errors) ** 2 / np.sum((largest / errors) ** 2)
    extrapolation_sd = np.sum((1 - shares) ** 2 / degrees) / (count**2 - 1)
    p_value = fdtrc(
        count - 1, 1 / (3 * extrapolation_sd), statistic / (1 + 2 * (count - 2) * extrapolation_sd)
    )
    if by_unit is None or independent:
        return float(p_value)
    # A covariance that is estimated from a few units also calls for Hotelling's allowance.
    units = min(np.count_nonzero(by_unit.any(axis=0)) - 1, max(np.median(degrees), count))
    left = units - count + 2
    return float(max(p_value, fdtrc(count - 1, left, statistic * left / units))) if left > 0 else np.nan

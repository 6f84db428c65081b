"""What a study lacks, and whether that matters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.fact import Fact
from cfimp.base.weighted import group_means, unit_sums
from cfimp.designs.survival.checks import MANY_ROWS, SMALL_CHANCE
from cfimp.effects.averages import average_effect
from cfimp.effects.rubin import between, pooled
from cfimp.results import Results
from cfimp.study.parts import MISSING_REASONS

GAP_ERRORS = 3.5  # standard errors; among many covariates, a weaker association is chance
MUCH_MISSING = 0.05  # a loss under this share seldom moves an estimate


@dataclass(frozen=True)
class RowsLost(Fact):
    """The rows that were left out for a missing value, by reason."""

    code = "missing_data"
    counts: dict[str, int]


@dataclass(frozen=True)
class OutcomesAdjusted(Fact):
    """The rows kept without an outcome, by level of the treatment, and the ``least`` chance of having one."""

    code = "missing_data"
    counts: dict[str, int]
    least: float


@dataclass(frozen=True)
class MissingCovariates(Fact):
    """The missing values by column, most first."""

    code = "missing_data"
    counts: dict[str, int]


@dataclass(frozen=True)
class MissingConfounders(Fact):
    """So many ``rows`` lack one of some confounders, ``names``, and lend nothing to the comparison."""

    code = "missing_data"
    names: tuple[str, ...]
    rows: int


@dataclass(frozen=True)
class TellingGaps(Fact):
    """Covariates whose missingness predicts the outcome, with the shares missing in Table 1's two halves."""

    code = "missing_data"
    shares: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Imputed(Fact):
    """The number of imputed ``copies``, and the ``share`` of the average effect's variance that they add."""

    code = "imputation"
    copies: int
    share: float


def imputations(results: Results) -> Iterator[Fact]:
    """Measure what imputation adds to the error."""
    if results.copies:
        effects = [average_effect(copy.scores) for copy in results.each]
        added = np.sum(between(np.array([effect.value for effect in effects])) ** 2)
        yield Imputed(len(effects), float(np.nan_to_num(added / pooled(effects).std_error ** 2)))


def missing_data(results: Results) -> Iterator[Fact]:
    """Count the rows left out for a missing value, and the missing values of those that stay."""
    study = results.study
    if lost := {reason: n for reason, n in study.left_out.items() if reason in MISSING_REASONS.values()}:
        total = sum(lost.values())
        yield RowsLost(lost, serious=total >= MUCH_MISSING * (study.n + total))
    if (drawn := study.drawn) is not None:
        names = tuple(study.names.columns[j].name for j in np.flatnonzero(drawn.any(axis=0)))
        yield MissingConfounders(names, int(drawn.any(axis=1).sum()))
    if (counts := np.isnan(study.X).sum(axis=0)).any():
        order = np.argsort(-counts, kind="stable")
        yield MissingCovariates({study.names.columns[j].name: int(counts[j]) for j in order if counts[j]})


def censoring(results: Results) -> Iterator[Fact]:
    """Run this kind of outcome's checks of follow-up."""
    return results.study.design.outcome.follow_up_checks(results.study, results.basis.nuisance.loss)


def adjusted_outcomes(results: Results) -> Iterator[Fact]:
    """Count the rows that stay in without an outcome."""
    study, design, loss = results.study, results.scores.design, results.basis.nuisance.loss
    hidden = np.isnan(study.seen)
    if loss is None or loss.hazards is not None or not hidden.any():
        return
    counts = {level: int(hidden[rows].sum()) for level, rows in design.groups_by_level(study.w).items()}
    unlikely = np.mean(loss.chance < SMALL_CHANCE) >= MANY_ROWS
    yield OutcomesAdjusted(counts, float(loss.chance.min()), serious=bool(unlikely))


def telling_gaps(results: Results) -> Iterator[Fact]:
    """Look for missingness that goes with the treatment and, apart from that, with the outcome."""
    study, contrasted = results.study, results.basis.data.contrasted
    weights = study.row_weights * contrasted
    upper = results.scores.design.treatment.upper_half(study.w)
    halves = upper.astype(np.int64)

    def related(gap: Floats, other: Floats) -> bool:
        terms = unit_sums(weights * gap * other, study.sampling.cluster)
        by_chance = np.average(gap**2, weights=weights) * np.sum((weights * other) ** 2)
        return bool(abs(terms.sum()) > GAP_ERRORS * np.sqrt(max(np.sum(terms**2), by_chance)))

    treatment = study.w - np.average(study.w, weights=weights)
    outcome = study.y - group_means(study.y, halves, weights)
    shares = {}
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        gap = np.isnan(values).astype(float)
        if (
            0 < gap.mean() < 1
            and related(gap - np.average(gap, weights=weights), treatment)
            and related(gap - group_means(gap, halves, weights), outcome)
        ):
            shares[column.name] = float(gap[upper].mean()), float(gap[~upper & contrasted].mean())
    if shares:
        yield TellingGaps(dict(sorted(shares.items(), key=lambda item: -np.ptp(item[1]))), serious=True)

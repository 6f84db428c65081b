"""Diagnostics. They measure, and return facts without words."""

from collections.abc import Callable, Iterator

from cfimp.base.fact import Fact
from cfimp.checks import adjustment, agreement, covariates, inputs, instrument, missing, ranking, rows, strata
from cfimp.results import Results

#: Every check, gravest first.
CHECKS: tuple[Callable[[Results], Iterator[Fact]], ...] = (
    strata.matched_on_outcome,
    adjustment.no_overlap,
    inputs.input_warnings,
    missing.imputations,
    instrument.weak_instrument,
    ranking.no_heterogeneity,
    adjustment.no_counterparts,
    agreement.disagreement,
    adjustment.treatment_checks,
    adjustment.scale_matters,
    adjustment.dose_shape,
    strata.unadjusted_factors,
    missing.censoring,
    rows.few_events,
    rows.small_sample,
    rows.few_clusters,
    adjustment.poor_centering,
    adjustment.outcome_checks,
    strata.stratified,
    missing.missing_data,
    missing.adjusted_outcomes,
    missing.telling_gaps,
    covariates.dummy_columns,
    covariates.correlated_modifiers,
    ranking.forest_noise,
    ranking.correction_matters,
    covariates.adjust_only,
    inputs.input_notes,
    covariates.discrete_modifiers,
    adjustment.assumptions,
)


def find_facts(results: Results) -> list[Fact]:
    """Run every check, and return the serious facts first."""
    return sorted((fact for check in CHECKS for fact in check(results)), key=lambda fact: not fact.serious)

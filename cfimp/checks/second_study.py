"""What limits a test of a model in a second study."""

from dataclasses import dataclass

from cfimp.base.fact import Fact
from cfimp.checks import adjustment, inputs, missing, rows, strata
from cfimp.results import Results

#: The checks that bear on the study's estimates of effects, and not on a ranking; gravest first.
CHECKS = (
    strata.matched_on_outcome,
    adjustment.no_overlap,
    missing.imputations,
    adjustment.no_counterparts,
    adjustment.treatment_checks,
    strata.unadjusted_factors,
    inputs.input_warnings,
    missing.censoring,
    rows.few_events,
    rows.few_clusters,
    adjustment.poor_centering,
    missing.missing_data,
)


@dataclass(frozen=True)
class SameRows(Fact):
    """Many of the rows are those that made the model."""

    code = "same_rows"


@dataclass(frozen=True)
class OutsideRange(Fact):
    """So many ``rows`` have values of some ``columns`` that the model's study did not."""

    code = "outside_range"
    rows: int
    columns: tuple[str, ...]


def study_facts(results: Results) -> list[Fact]:
    """Run the `CHECKS`."""
    return [fact for check in CHECKS for fact in check(results)]

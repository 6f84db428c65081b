"""Whether the adjustment for covariates worked, and what it assumes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.fact import Fact
from cfimp.checks.balance import Imbalance, remaining_imbalances
from cfimp.checks.instrument import Instrumented
from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.effects.positivity import NO_OVERLAP, Region, extrapolated_share, unexplained_share
from cfimp.results import Results
from cfimp.study.association import most_associated
from cfimp.study.treatment import COMPLIERS

CLOSE_P = 3  # a change of seed alone can move a p-value by nearly this factor
WORSE_THAN_MEAN = -0.05  # a held-out R2 is a little under 0 by chance when there is nothing to learn


@dataclass(frozen=True)
class NoOverlap(Fact):
    """The covariates, ``closest`` most of all, leave only this ``share`` of the treatment's variance."""

    code = "overlap"
    share: float
    closest: str


@dataclass(frozen=True)
class NoCounterparts(Fact):
    """Some kinds of people are never, or almost never, in one of the arms.

    Attributes
    ----------
    regions, absent, unlikely
        Those that lack an arm, and the rows in them; and the further rows with almost no chance of one.
    share, supported
        Their share of the population described, and the populations that the data can speak for.
    """

    code = "overlap"
    regions: tuple[Region, ...]
    absent: int
    unlikely: int
    share: float
    supported: tuple[str, ...]


@dataclass(frozen=True)
class PoorCentering(Fact):
    """The held-out R² of each target that ``method`` predicts badly, and the imbalances that remain."""

    code = "poor_centering"
    method: str
    r2: dict[str, float]
    imbalances: tuple[Imbalance, ...]


@dataclass(frozen=True)
class Unconfoundedness(Fact):
    """The untestable assumption, which holds by design if the propensity is ``known``."""

    code = "unconfoundedness"
    known: bool


@dataclass(frozen=True)
class AdditiveScale(Fact):
    """Effects are differences. ``has_ratio`` is whether the fit also has a verdict on ratios."""

    code = "additive_scale"
    has_ratio: bool


@dataclass(frozen=True)
class ScaleMatters(Fact):
    """The verdict's p-values as a ``difference`` and as a ``ratio``, which disagree, if only ``narrowly``."""

    code = "scale_matters"
    difference: float
    ratio: float
    narrowly: bool


@dataclass(frozen=True)
class DoseShape(Fact):
    """The response to the dose bends, and variation is measured from that curve."""

    code = "dose_shape"


def no_overlap(results: Results) -> Iterator[Fact]:
    """Measure how much of the treatment's variance the covariates leave."""
    study, data = results.study, results.whole_scores.data
    share = unexplained_share(data)
    if share < NO_OVERLAP:
        weights = study.row_weights * data.contrasted
        closest = most_associated(study, study.w, weights) or study.names.columns[0].name
        yield NoOverlap(float(share), closest, serious=True)


def no_counterparts(results: Results) -> Iterator[Fact]:
    """Name those who are never in an arm, and measure their part in the population described."""
    basis, support = results.basis, results.basis.nuisance.support
    is_supported, codes = (
        basis.target in basis.supported_targets,
        [region.lacks for region in support.regions],
    )
    if not basis.supported_targets or (not support.regions and "all" in basis.supported_targets):
        return
    # An arm's own people are outside any region that lacks that arm.
    outside = {"overlap": codes, **{arm.role: [arm.code] for arm in basis.study.design.treatment.arms}}.get(
        basis.target, []
    )
    inside = [region for region in support.regions if region.lacks not in outside]
    yield NoCounterparts(
        support.regions,
        int(support.absent.any(axis=1).sum()),
        int(np.sum(support.extrapolated.any(axis=1) & ~support.absent.any(axis=1))),
        extrapolated_share(basis.target_data) if inside or not is_supported else 0.0,
        basis.supported_targets,
        serious=not is_supported or (basis.target not in ("all", COMPLIERS) and not basis.study.is_named),
    )


def treatment_checks(results: Results) -> Iterator[Fact]:
    """Run the checks of this kind of treatment."""
    return results.whole_scores.design.treatment.checks(results.study, results.whole_scores)


def dose_shape(results: Results) -> Iterator[Fact]:
    """Record any such curve."""
    if results.basis.data.curve is not None:
        yield DoseShape()


def poor_centering(results: Results) -> Iterator[Fact]:
    """Look for a model that predicts worse than a mean, and for imbalance that remains."""
    study = results.study
    final = {learner["target"]: learner["r2"] for learner in results.basis.nuisance.centering.learners}
    poor = {target: r2 for target, r2 in final.items() if r2 < WORSE_THAN_MEAN}
    imbalances = (
        remaining_imbalances(study, results.whole_scores if study.uptake else results.scores)
        if study.sampling.propensity is None
        else ()
    )
    if poor or imbalances:
        yield PoorCentering(results.basis.nuisance.method, poor, imbalances, serious=True)


def outcome_checks(results: Results) -> Iterator[Fact]:
    """Run the checks of this kind of outcome."""
    scores = results.whole_scores
    return scores.design.outcome.checks(scores.residual[scores.data.compared & scores.data.contrasted])


def assumptions(results: Results) -> Iterator[Fact]:
    """Record what every fit assumes."""
    yield (Instrumented if results.study.uptake else Unconfoundedness)(
        results.study.sampling.propensity is not None
    )
    if not results.basis.scale.logged and not results.basis.tests_odds:
        yield AdditiveScale(len(results.tests) > 1)


def scale_matters(results: Results) -> Iterator[Fact]:
    """Compare the verdicts of the two scales, unless both are of a matched study's odds ratio."""
    if results.basis.tests_odds or len(p_values := results.p_values) < 2:
        return
    low, high = sorted(p_values.values())
    if low < SIGNIFICANCE <= high:
        close = high < CLOSE_P * low
        yield ScaleMatters(
            p_values["difference"], p_values["ratio"], close, serious=results.detected and not close
        )

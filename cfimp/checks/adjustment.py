"""Whether the adjustment for covariates worked, and what it assumes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.fact import Fact
from cfimp.checks.balance import Imbalance, remaining_imbalances
from cfimp.effects.uncertainty import SIGNIFICANCE
from cfimp.results import Results
from cfimp.study.association import most_associated

NO_OVERLAP = 0.02  # of the treatment's variance left by centring: that of propensities of 0.005 and 0.995
CLOSE_P = 3  # a change of seed alone can move a p-value by nearly this factor
WORSE_THAN_MEAN = -0.05  # a held-out R2 is a little under 0 by chance when there is nothing to learn


@dataclass(frozen=True)
class NoOverlap(Fact):
    """The covariates, ``closest`` most of all, leave only this ``share`` of the treatment's variance."""

    code = "overlap"
    share: float
    closest: str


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


def no_overlap(results: Results) -> Iterator[Fact]:
    """Measure how much of the treatment's variance the covariates leave."""
    study, data = results.study, results.scores.data
    share = data.mean_square(data.w_c) / np.cov(data.w, aweights=data.weights * data.contrasted)
    if share < NO_OVERLAP:
        weights = study.row_weights * data.contrasted
        closest = most_associated(study, study.w, weights) or study.names.columns[0].name
        yield NoOverlap(float(share), closest, serious=True)


def treatment_checks(results: Results) -> Iterator[Fact]:
    """Run the checks of this kind of treatment."""
    return results.scores.design.treatment.checks(results.study, results.scores)


def poor_centering(results: Results) -> Iterator[Fact]:
    """Look for a model that predicts worse than a mean, and for imbalance that remains."""
    study = results.study
    final = {learner["target"]: learner["r2"] for learner in results.basis.nuisance.centering.learners}
    poor = {target: r2 for target, r2 in final.items() if r2 < WORSE_THAN_MEAN}
    imbalances = remaining_imbalances(study, results.scores) if study.sampling.propensity is None else ()
    if poor or imbalances:
        yield PoorCentering(results.basis.nuisance.method, poor, imbalances, serious=True)


def outcome_checks(results: Results) -> Iterator[Fact]:
    """Run the checks of this kind of outcome."""
    scores = results.scores
    return scores.design.outcome.checks(scores.residual[scores.data.compared & scores.data.contrasted])


def assumptions(results: Results) -> Iterator[Fact]:
    """Record what every fit assumes."""
    yield Unconfoundedness(results.study.sampling.propensity is not None)
    if not results.basis.scale.logged:
        yield AdditiveScale(results.deferred.other_scale is not None)


def scale_matters(results: Results) -> Iterator[Fact]:
    """Compare the verdicts of the two scales."""
    if len(p_values := results.p_values) < 2:
        return
    low, high = sorted(p_values.values())
    if low < SIGNIFICANCE <= high:
        close = high < CLOSE_P * low
        yield ScaleMatters(
            p_values["difference"], p_values["ratio"], close, serious=results.detected and not close
        )

"""What comparing within strata did, and where it was needed and not done."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.fact import Fact
from cfimp.results import Results
from cfimp.study.strata import SMALL_STRATUM, can_compare, unlearnable_factors
from cfimp.study.units import group_means, joint_codes, unit_sums, varies_within

MUCH_UNCOMPARED = 2 / 3  # of the rows; beyond it, the average describes a small part of the study
BETWEEN_ERRORS = 3.5  # standard errors by which comparing within clusters must change the effect
ROUNDING = 1e-9
MIN_WITHIN_SHARE = 0.25  # of the treatment's variance; with less inside clusters, they were treated whole


@dataclass(frozen=True)
class Stratified(Fact):
    """Of ``count`` strata, ``idle`` have only one treatment, and hold ``idle_rows``.

    ``mixed`` is whether small strata hold rows that differ in their modifiers.
    """

    code = "strata"
    count: int
    idle: int
    idle_rows: int
    mixed: bool


@dataclass(frozen=True)
class UnadjustedFactors(Fact):
    """Covariates that only strata could adjust for, and that are not among the strata.

    If they only cross the strata too finely to join them, the learners adjust for them ``partly``.
    """

    code = "strata"
    names: tuple[str, ...]
    partly: bool


@dataclass(frozen=True)
class ClustersConfound(Fact):
    """The effect is ``overall``, but ``within`` when treatments are compared inside clusters."""

    code = "strata"
    overall: float
    within: float


def stratified(results: Results) -> Iterator[Fact]:
    """Count the strata, and those that say nothing about the effect."""
    study, idle = results.study, ~results.whole_scores.data.compared
    if study.sampling.strata is not None:
        small = (np.bincount(study.sampling.strata) <= SMALL_STRATUM)[study.sampling.strata] & ~idle
        modifiers = joint_codes(*study.X.T[: study.names.n_modifiers])
        yield Stratified(
            int(study.sampling.strata.max()) + 1,
            len(np.unique(study.sampling.strata[idle])),
            int(idle.sum()),
            bool((small & varies_within(modifiers, study.sampling.strata)).sum() > (~idle).sum() / 2),
            serious=bool(idle.mean() > MUCH_UNCOMPARED),
        )


def unadjusted_factors(results: Results) -> Iterator[Fact]:
    """Look for factors that the learners cannot learn, and that the strata do not hold fixed."""
    study = results.study
    names: dict[bool, list[str]] = {False: [], True: []}
    for name, values in unlearnable_factors(study).items():
        codes = joint_codes(values)
        if study.sampling.strata is None or varies_within(codes, study.sampling.strata).any():
            names[study.sampling.strata is not None and can_compare(study, codes)].append(name)
    for partly, found in names.items():
        if found:
            yield UnadjustedFactors(tuple(found), partly, serious=not partly)


def clusters_confound(results: Results) -> Iterator[Fact]:
    """Compare the effect with that within clusters, for which `cluster` alone does not adjust."""
    study, data = results.study, results.whole_scores.data
    if study.sampling.cluster is None or study.sampling.propensity is not None:
        return
    weights, cluster = data.weights * data.contrasted, study.sampling.cluster
    y, w = (values - group_means(values, cluster, weights) for values in (data.y_c, data.w_c))
    spread, whole = np.sum(weights * w**2), np.sum(data.precision)
    if spread <= MIN_WITHIN_SHARE * whole:
        return
    within, overall = float(np.sum(weights * w * y) / spread), data.pooled_effect
    # Under the hypothesis, the effect within clusters leaves nothing that follows their mean treatment.
    terms = unit_sums(weights * (data.w_c - w) * data.residual(within), cluster)
    difference = (
        terms / whole - (1 - spread / whole) * unit_sums(weights * w * (y - within * w), cluster) / spread
    )
    error = np.sqrt(np.sum((difference - difference.mean()) ** 2))
    if abs(overall - within) > max(BETWEEN_ERRORS * error, ROUNDING * abs(overall)):
        yield ClustersConfound(overall, within, serious=True)

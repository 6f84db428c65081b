"""What comparing within strata did, and where it was needed and not done."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.fact import Fact
from cfimp.results import Results
from cfimp.study.strata import SMALL_STRATUM, can_compare, unlearnable_factors
from cfimp.study.units import joint_codes, varies_within

MUCH_UNCOMPARED = 2 / 3  # of the rows; beyond it, the average describes a small part of the study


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

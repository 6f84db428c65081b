"""What comparing within strata did, where it was needed and not done, and whether sets were matched on the
outcome.

The share of cases is then the investigator's choice, so no risk can be estimated. The odds ratio within sets
still can.

References
----------
Robins, Breslow and Greenland (1986). Estimators of the Mantel-Haenszel variance consistent in both sparse
    data and large-strata limiting models. Biometrics 42(2).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.fact import Fact
from cfimp.base.weighted import joint_codes, varies_within
from cfimp.effects.estimates import Estimate
from cfimp.effects.rubin import pooled
from cfimp.results import Results
from cfimp.study.strata import SMALL_STRATUM, can_compare, unlearnable_factors
from cfimp.study.study import Study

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


@dataclass(frozen=True)
class MatchedOnOutcome(Fact):
    """The sets of ``columns`` were matched on the outcome. ``odds_ratio`` is that within them, if any.

    That ratio's variation ``is_tested`` if the fit has a model in which it is constant.
    """

    code = "case_control"
    columns: tuple[str, ...]
    odds_ratio: Estimate | None
    is_tested: bool


def matched_on_outcome(results: Results) -> Iterator[Fact]:
    """Give the odds ratio within any such sets."""
    if sets := results.study.matched_sets:
        ratios = [odds_ratio(copy.study, sets.codes) for copy in results.each]
        known = [ratio for ratio in ratios if ratio is not None]
        ratio = pooled(known) if len(known) == len(ratios) else None
        yield MatchedOnOutcome(sets.columns, ratio, results.basis.tests_odds, serious=True)


def odds_ratio(study: Study, sets: Codes) -> Estimate | None:
    """Return that of Mantel and Haenszel, if there are arms and it is finite."""
    from statsmodels.stats.contingency_tables import StratifiedTable

    if not study.design.treatment.arms:
        return None
    tables: Floats = np.array(
        [
            [np.bincount(sets, (study.w == arm) & (np.sign(study.seen) == case)) for case in (1, 0)]
            for arm in (1, 0)
        ]
    )
    if not all((tables[0, k] * tables[1, 1 - k]).any() for k in (0, 1)):
        return None
    table = StratifiedTable(tables[:, :, tables.sum(axis=(0, 1)) > 0])
    return Estimate(
        float(table.oddsratio_pooled), float(table.oddsratio_pooled * table.logodds_pooled_se), ratio=True
    )

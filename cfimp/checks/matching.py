"""Whether sets were matched on the outcome, as in a matched case-control study.

The share of cases is then the investigator's choice, so no risk can be estimated. The odds ratio within sets
still can.

References
----------
Robins, Breslow and Greenland (1986). Estimators of the Mantel-Haenszel variance consistent in both sparse
data
    and large-strata limiting models. Biometrics 42(2).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, ndtr

from cfimp.base.arrays import Codes, Floats
from cfimp.base.fact import Fact
from cfimp.effects.imputations import pooled
from cfimp.effects.uncertainty import Estimate
from cfimp.results import Results
from cfimp.study.study import Study
from cfimp.study.units import group_means, joint_codes, varies_within

BY_CHANCE = 1e-5  # the p-value at which sets are too alike in their cases
MOST_SPREAD = 0.3  # of the variance that chance would give the sets' numbers of cases
UNDONE = 0.8  # weights that undo a sampling by outcome leave the cases under this part of their share
ONE_CASE = 0.9  # the share of sets that have a single case, whatever their numbers of controls


@dataclass(frozen=True)
class MatchedOnOutcome(Fact):
    """The sets of ``columns`` were matched on the outcome. ``odds_ratio`` is that within them, if any."""

    code = "case_control"
    columns: tuple[str, ...]
    odds_ratio: Estimate | None


def matched_on_outcome(results: Results) -> Iterator[Fact]:
    """Look at the strata and the clusters, unless the user's weights undo a sampling by outcome."""
    study, sampling = results.study, results.study.sampling
    if not study.design.outcome.ratio_row:  # which only risks and rates have
        return
    cases = study.seen > 0
    if sampling.weights_name and np.average(cases, weights=study.row_weights) < UNDONE * cases.mean():
        return
    for sets, names in (
        (sampling.strata, sampling.strata_names),
        (sampling.cluster, (sampling.cluster_name,)),
    ):
        if sets is not None and varies_within(study.w, sets).any() and _are_too_alike(study, sets):
            ratios = [_odds_ratio(copy.study, sets) for copy in results.each]
            known = [ratio for ratio in ratios if ratio is not None]
            odds_ratio = pooled(known) if len(known) == len(ratios) else None
            yield MatchedOnOutcome(tuple(map(str, names)), odds_ratio, serious=True)
            return


def _are_too_alike(study: Study, sets: Codes) -> bool:
    """Compare the sets' numbers of cases with those of people who have their own arm's risk by chance."""
    rows = ~np.isnan(study.seen)
    y, sets = 1.0 * (study.seen[rows] > 0), joint_codes(sets[rows])
    arms = joint_codes(study.w[rows]) if study.design.treatment.arms else np.zeros(len(y), int)
    risk = group_means(y, arms, np.ones(len(y))).clip(1 / len(y), 1 - 1 / len(y))
    cases, expected, variance = (np.bincount(sets, values) for values in (y, risk, risk * (1 - risk)))
    if (shared := np.bincount(sets) > 1).sum() < max(len(cases) / 2, 2):
        return False
    # Matched sets have the overall share of cases, even where more of them are treated.
    squares = min(
        np.sum(((cases - mean) ** 2 / variance)[shared]) for mean in (expected, y.mean() * np.bincount(sets))
    )
    count = shared.sum()
    if squares < MOST_SPREAD * count and chdtr(count - 1, squares) < BY_CHANCE:
        return True
    single = (np.exp(np.bincount(sets, np.log1p(-risk))) * np.bincount(sets, risk / (1 - risk)))[shared]
    excess = (np.sum(cases[shared] == 1) - single.sum()) / np.sqrt(max(np.sum(single * (1 - single)), 1))
    return bool(np.mean(cases[shared] == 1) >= ONE_CASE and ndtr(-excess) < BY_CHANCE)


def _odds_ratio(study: Study, sets: Codes) -> Estimate | None:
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

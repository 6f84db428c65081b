"""Whether a study's sets were matched on the outcome, as in a matched case-control study."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtr, ndtr

from cfimp.base.arrays import Codes
from cfimp.base.weighted import group_means, joint_codes, varies_within

if TYPE_CHECKING:
    from cfimp.study.study import Study

BY_CHANCE = 1e-5  # the p-value at which sets are too alike in their cases
MOST_SPREAD = 0.3  # of the variance that chance would give the sets' numbers of cases
UNDONE = 0.8  # weights that undo a sampling by outcome leave the cases under this part of their share
ONE_CASE = 0.9  # the share of sets that have a single case, whatever their numbers of controls


class MatchedSets(NamedTuple):
    """Each row's set, and the ``columns`` that define them."""

    codes: Codes
    columns: tuple[str, ...]


def find_matched_sets(study: Study) -> MatchedSets | None:
    """Look at the strata and the clusters, unless it is a trial, or weights undo a sampling by outcome."""
    sampling, cases = study.sampling, study.seen > 0
    if not study.design.outcome.ratio_row or sampling.matched is False:  # only risks and rates have that row
        return None
    is_undone = sampling.weights_name and np.average(cases, weights=study.row_weights) < UNDONE * cases.mean()
    if not sampling.matched and (is_undone or sampling.propensity is not None):
        return None
    for sets, names in (
        (sampling.strata, sampling.strata_names),
        (sampling.cluster, (sampling.cluster_name,)),
    ):
        if (
            sets is not None
            and varies_within(study.w, sets).any()
            and (sampling.matched or _are_too_alike(study, sets))
        ):
            return MatchedSets(sets, tuple(map(str, names)))
    return None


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

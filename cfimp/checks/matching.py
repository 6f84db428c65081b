"""Whether sets were matched on the outcome, as in a matched case-control study.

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
from cfimp.effects.imputations import pooled
from cfimp.effects.uncertainty import Estimate
from cfimp.results import Results
from cfimp.study.study import Study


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

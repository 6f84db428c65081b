"""The estimates behind the tables of average effects, for a study or one imputed copy of it."""

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.effects import averages
from cfimp.effects.dose_response import dose_response
from cfimp.effects.uncertainty import Estimate
from cfimp.results import Results


def average_rows(results: Results) -> dict[str, Estimate]:
    """Return the rows of `Fit.ate`."""
    basis, scores = results.basis, results.scores
    rows = averages.average_effects(results.whole_scores)
    if basis.target == "overlap" and basis.nuisance.centering.common_overlap is not None:
        rows["overlap"] = averages.average_effect(scores)  # the population that all arms share
    if (ratio := averages.risk_ratio(scores)) is not None:
        rows[scores.design.outcome.ratio_row] = ratio
    if basis.scale.logged:
        rows["ratio"] = averages.mean_ratio(scores) or Estimate(np.nan, np.nan)
    return rows


def dose_rows(results: Results) -> dict[float, Estimate]:
    """Return the rows of `Fit.dose_response`."""
    results.scores.design.treatment.require("dose response")
    if (outcomes := results.deferred.dose_outcomes) is None:
        raise CfimpError(
            "dose_response() cannot adjust for strata that are small or lie within clusters, since no "
            "model can learn their levels. The slope of ate() does adjust for them."
        )
    return dose_response(results.study, results.scores.data, outcomes)

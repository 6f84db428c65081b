"""Pseudo-outcomes for rows that were observed unequally: not at all, or for some time at risk.

A row's pseudo-outcome is its predicted outcome, plus its error times its exposure over the exposure expected
of it. For a missing outcome, the exposure is 0 or 1, and this is augmented inverse-probability weighting. For
a rate it is the time at risk, so that no count is divided by its own short time, and averages describe
people.
"""

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.blas import one_blas_thread
from cfimp.base.errors import CfimpError
from cfimp.designs.ipcw import TOO_FEW_WITHIN, LossModel, treatment_columns, with_levels
from cfimp.designs.survival.life_table import LEAST_FOLLOWED
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.linear import ridge
from cfimp.learn.mean_model import Score, stack_scores
from cfimp.learn.stacking import fit_stack
from cfimp.learn.treated import linear_covariates, with_treatment
from cfimp.study.sampling import normalize_weights
from cfimp.study.strata import Strata
from cfimp.study.study import Study

SHORTEST_SHARE = 0.05  # no row's expected time at risk is below this quantile of its arm's times


def adjust_for_exposure(
    study: Study, time: Floats | None, fold: Codes, seed: int, runner: Runner
) -> tuple[Floats, LossModel]:
    """Return the pseudo-outcomes, and the model of being seen."""
    covariates = Covariates.of(*with_treatment(study))
    weights, known = study.row_weights, ~np.isnan(study.seen)
    if len(np.unique(fold[known])) < 2:
        raise CfimpError(
            "The outcome is known in too few clusters to predict it in the others. Use "
            "missing_outcome='drop'."
        )
    learners: list[Score] = []

    def learn(values: Floats, weights: Floats, target: str, is_probability: bool = False) -> Floats:
        stack = fit_stack(covariates, values, weights, None, fold, seed, runner, is_probability)
        learners.extend(stack_scores(stack, values, weights, target))
        return stack.prediction

    exposure = 1.0 * known
    chance = exposure if known.all() else learn(exposure, weights, "being seen", True)
    expected = np.maximum(chance, LEAST_FOLLOWED)
    if time is not None and np.ptp(time[known]) > 0:
        exposure = normalize_weights(time * known) * known.mean()
        # As a share of the longest it has a logistic model, which unlike a straight line stays above 0.
        usual = exposure.max() * learn(exposure / exposure.max(), weights * known, "time at risk", True)
        for rows in study.design.groups(study.w):
            usual[rows] = usual[rows].clip(np.quantile(exposure[rows & (exposure > 0)], SHORTEST_SHARE))
        expected *= usual
    outcome, counted = study.design.outcome, weights * exposure
    if study.sampling.strata is None:
        mean = learn(study.y, counted, "seen outcome", outcome.mean_is_probability)
        mean = mean if time is None else mean.clip(0)
        y = mean + exposure * (study.y - mean) / expected
    else:
        mean = learn(*_without_levels(study, Strata(study.sampling.strata, counted)), "seen outcome")
        y = with_levels(study, mean, exposure / expected * (study.y - mean), exposure / expected)
    return y, LossModel(chance, None, learners)


def _without_levels(study: Study, seen: Strata) -> tuple[Floats, Floats]:
    """Return the outcomes less their strata's levels in a linear model, and the weights for learning those.

    The learners would mistake the levels for effects of whatever goes with being seen.
    """
    columns, rows = np.column_stack([linear_covariates(study), treatment_columns(study)]), seen.weights > 0
    with one_blas_thread():
        slopes = ridge(seen.within(columns)[rows], seen.within(study.y)[rows], seen.weights[rows])[1]
    if not (compared := seen.weights * (seen.shares() < 1)).any():
        raise CfimpError(TOO_FEW_WITHIN)
    return study.y - seen.means(study.y - columns @ slopes), compared

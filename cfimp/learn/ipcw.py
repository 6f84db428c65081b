"""Replace a censored or missing outcome by one with the same mean given the covariates.

This is augmented inverse-probability-of-censoring weighting (IPCW), which for a missing outcome is AIPW.
`cfimp.designs.survival.life_table` has the formula for a censored time.

Held-out relative hazards of censoring and of the events, given the covariates and the treatment.

They are the nuisance functions of augmented IPCW.

Pseudo-outcomes for rows that were observed unequally: not at all, or for some time at risk.

A row's pseudo-outcome is its predicted outcome, plus its error times its exposure over the exposure expected
of it. For a missing outcome, the exposure is 0 or 1, and this is augmented inverse-probability weighting. For
a rate it is the time at risk, so that no count is divided by its own short time, and averages describe
people.

References
----------
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always
    observed. Journal of the American Statistical Association 89(427).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.memo import Memo
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.stratum_levels import TOO_FEW_WITHIN, treatment_columns, with_levels
from cfimp.designs.survival.life_table import CAUSES, LEAST_FOLLOWED, LifeTable
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates, Inputs
from cfimp.learn.dropout import adjust_for_dropout
from cfimp.learn.folds import STACK_FOLDS, assign_folds
from cfimp.learn.linear import ridge
from cfimp.learn.mean_model import Score, stack_scores
from cfimp.learn.predictor import Predictor
from cfimp.learn.stacking import fit_stack
from cfimp.learn.with_treatment import (
    linear_covariates,
    with_treatment,
)
from cfimp.study.censoring import Hazards, LossModel
from cfimp.study.sampling import normalize_weights
from cfimp.study.strata import Strata
from cfimp.study.study import Study

TARGETS = ("censoring", "event", "competing event")
MIN_EXITS = 15  # with fewer, a cause has the same hazard for all rows of an arm
# With this multiple c, a logistic model of observed / (observed + c expected) estimates the log of the
# relative hazard over c. With a larger c it is nearer to Poisson regression.
EXPECTED_WEIGHT = 3.0
MAX_LOG_HAZARD = 5.0
MAX_SLOPE = 1.6  # of the log hazards, when Cox's likelihood undoes their shrinkage

SHORTEST_SHARE = 0.05  # no row's expected time at risk is below this quantile of its arm's times


def with_pseudo_outcomes(
    study: Study, seed: int, runner: Runner, memo: Memo
) -> tuple[Study, LossModel | None]:
    """Return the study with its pseudo-outcomes as ``y``, and the model behind those, if it needs any."""
    y, loss = study.design.outcome.pseudo_outcomes(study, _Learner(study, seed, runner, memo))
    return replace(study, y=y), loss


def reordered(loss: LossModel, before: Study, after: Study) -> LossModel:
    """Return the model of a study whose arms have been coded anew."""
    if loss.hazards is None:
        return loss
    old, new = (list(study.design.groups_by_level(study.w)) for study in (before, after))
    relative = loss.hazards.relative[:, [old.index(level) for level in new]]
    return replace(loss, hazards=loss.hazards._replace(relative=relative))


@dataclass(frozen=True)
class _Learner:
    """The `LossLearner` of a study."""

    study: Study
    seed: int
    runner: Runner
    memo: Memo

    def for_exposure(self, time: Floats | None) -> tuple[Floats, LossModel]:
        if self.study.visits is not None:
            return adjust_for_dropout(self.study, *self._folds_and_seed(), self.runner, self.memo)
        return adjust_for_exposure(self.study, time, *self._folds_and_seed(), self.runner)

    def hazards(self, tables: Sequence[LifeTable], cuts: Floats) -> tuple[Hazards, list[Score]]:
        return fit_hazards(self.study, tables, cuts, *self._folds_and_seed(), self.runner)

    def each(self, function: Callable[[LifeTable], Any], tables: Sequence[LifeTable]) -> list[Any]:
        return self.runner.here(function, tables)

    def _folds_and_seed(self) -> tuple[Codes, int]:
        fold = assign_folds(self.study.n, self.study.sampling.units, STACK_FOLDS, self.seed, Stream.IPCW)
        return fold, derived_seed(self.seed, Stream.IPCW)


def fit_hazards(
    study: Study, tables: Sequence[LifeTable], cuts: Floats, fold: Codes, seed: int, runner: Runner
) -> tuple[Hazards, list[Score]]:
    """Return the hazards in each arm's life table, and how well each learner did.

    Each arm has its own baseline hazard. So with no weight on any learner this is Kaplan and Meier's model,
    and with all of it on the linear learner it is one of proportional hazards.
    """
    design, weights = study.design, study.row_weights
    periods, groups = len(cuts) + 1, design.groups(study.w)
    whole = _with_periods(study, periods)
    # For each arm, a row that is in it; for a dose, every row keeps its own.
    examples = (
        [np.full(study.n, rows.argmax()) for rows in groups]
        if design.treatment.arms
        else [np.arange(study.n)]
    )

    def predict(hazards: Floats, predictors: Sequence[Predictor], k: int) -> None:
        held = np.flatnonzero(fold == k)
        for arm, at in np.ndindex(len(groups), periods):
            inputs = _inputs(whole, held, examples[arm][held], np.full(len(held), at))
            hazards[arm, at, held] = predictors[k].predict(inputs) + np.log(EXPECTED_WEIGHT)

    relative, scores = np.zeros((len(CAUSES), len(groups), periods, study.n)), []
    for cause in CAUSES:
        exits, expected = np.empty((2, periods, study.n))
        for table, rows in zip(tables, groups, strict=True):
            exits[:, rows], expected[:, rows] = table.exits(cause)
        period, row = np.nonzero(expected)
        if exits.sum() < MIN_EXITS or len(np.unique(fold[row])) <= fold.max():
            continue
        mass = exits[period, row] + EXPECTED_WEIGHT * expected[period, row]
        target, mass = exits[period, row] / mass, mass * weights[row]
        at_risk = Covariates(whole.encoding, _inputs(whole, row, row, period))
        stack = fit_stack(at_risk, target, mass, None, fold[row], derived_seed(seed, cause), runner, True)
        del at_risk  # the largest array of a fit, which should not meet the next cause's
        scores += stack_scores(stack, target, mass, TARGETS[cause])
        runner.here(partial(predict, relative[cause], stack.predictors), range(len(stack.predictors)))
        relative[cause] = _calibrated(relative[cause], cause, tables, groups)
    return Hazards(cuts, relative), scores


def _with_periods(study: Study, periods: int) -> Covariates:
    """Return the covariates, the treatment, and a column in which every period occurs."""
    X, categorical = with_treatment(study)
    return Covariates.of(np.column_stack([X, np.arange(study.n) % periods]), np.append(categorical, False))


def _inputs(whole: Covariates, rows: np.ndarray, treated_as: np.ndarray, periods: np.ndarray) -> Inputs:
    """Return some rows, with other rows' treatments and in some periods. Row k is in period k."""
    inputs = whole.inputs.take(rows)
    for column, source in ((-2, treated_as), (-1, periods)):
        inputs.columns[column], inputs.codes[:, column] = (
            whole.inputs.columns[column, source],
            whole.inputs.codes[source, column],
        )
    return inputs


def _calibrated(relative: Floats, cause: int, tables: Sequence[LifeTable], groups: list[Mask]) -> Floats:
    """Scale log hazards by Cox's likelihood. Against the hazard of all rows alike, they come out too flat."""
    relative = relative.clip(-MAX_LOG_HAZARD, MAX_LOG_HAZARD)
    by_arm = [relative[arm][:, rows] for arm, rows in enumerate(groups)]

    def loss(slope: float) -> float:
        return -sum(
            table.log_likelihood(cause, slope * part) for table, part in zip(tables, by_arm, strict=True)
        )

    return relative * minimize_scalar(loss, bounds=(0, MAX_SLOPE), options={"xatol": 0.01}).x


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
        seen = Strata(study.sampling.strata, counted)
        if not (compared := counted * (seen.shares() < 1)).any():
            raise CfimpError(TOO_FEW_WITHIN)
        # The learners would mistake the strata's levels for effects of whatever goes with being seen.
        mean = _linear_within(study, seen, compared > 0, fold)
        mean += learn(seen.within(study.y - mean), compared, "seen outcome")
        y = with_levels(study, mean, exposure / expected * (study.y - mean), exposure / expected)
    return y, LossModel(chance, None, learners)


def _linear_within(study: Study, seen: Strata, compared: Mask, fold: Codes) -> Floats:
    """Return a linear model's held-out outcomes, with slopes from the `compared` rows of the same strata."""
    columns = np.column_stack([linear_covariates(study), treatment_columns(study)])
    columns -= columns.mean(axis=0)
    parts, linear = (
        (seen.within(columns), seen.within(study.y), seen.weights, seen.shares()),
        np.zeros(study.n),
    )
    with one_blas_thread():
        for k in np.unique(fold):
            if (train := compared & (fold != k)).any():
                linear[fold == k] = columns[fold == k] @ ridge(*(part[train] for part in parts))[1]
    return linear

"""Held-out relative hazards of censoring and of the events, given the covariates and the treatment.

They are the nuisance functions of augmented IPCW.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.seeds import derived_seed
from cfimp.designs.survival.life_table import CAUSES, Hazards, LifeTable
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates, Inputs
from cfimp.learn.mean_model import Score, stack_scores
from cfimp.learn.predictor import Predictor
from cfimp.learn.stacking import fit_stack
from cfimp.learn.treated import with_treatment
from cfimp.study.study import Study

TARGETS = ("censoring", "event", "competing event")
MIN_EXITS = 15  # with fewer, a cause has the same hazard for all rows of an arm
# The odds of an exit against this multiple of the exits expected are the relative hazard over it, so a
# logistic model can learn a hazard. With a larger multiple it is nearer to Poisson regression.
EXPECTED_WEIGHT = 3.0
MAX_LOG_HAZARD = 5.0
MAX_SLOPE = 1.6  # of the log hazards, when Cox's likelihood undoes their shrinkage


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

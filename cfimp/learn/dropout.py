"""Pseudo-outcomes for a visit that some people missed, given their outcomes at the visits before it.

This is sequential doubly robust regression. From the last visit back to the first, the pseudo-outcome Z of
those who were still in the study at visit j becomes m + (Z - m) / p if they stayed, and m if not. There, m is
the mean of Z and p the chance of staying, given the covariates, the treatment and the outcomes before j.

References
----------
Bang and Robins (2005). Doubly robust estimation in missing data and causal inference models. Biometrics
61(4).
"""

from functools import partial

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.memo import Memo
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.mean_model import Score, stack_scores
from cfimp.learn.stacking import fit_stack
from cfimp.learn.with_treatment import with_treatment
from cfimp.study.censoring import LossModel
from cfimp.study.study import Study

LEAST_STAYING = 0.1  # the chance of staying for one more visit


def adjust_for_dropout(
    study: Study, fold: Codes, seed: int, runner: Runner, memo: Memo
) -> tuple[Floats, LossModel]:
    """Return the mean of the pseudo-outcomes of the study's own visits, and the model of being seen."""
    assert study.visits is not None
    X, categorical = with_treatment(study)
    learners: list[Score] = []

    def learn(y: Floats, weights: Floats, history: Floats, target: str) -> Floats:
        def fitted() -> tuple[Floats, list[Score]]:
            covariates = Covariates.of(np.hstack([X, history]), np.pad(categorical, (0, history.shape[1])))
            stack = fit_stack(covariates, y, weights, None, fold, seed, runner, target == "being seen")
            return stack.prediction, stack_scores(stack, y, weights, target)

        prediction, scores = memo(fitted, target, y, weights, history, X, fold)
        learners[:] = [*(score for score in learners if score["target"] != target), *scores]
        return prediction

    def of_visit(outcomes: Floats) -> tuple[Floats, Floats]:
        stays = np.logical_or.accumulate(~np.isnan(outcomes[:, ::-1]), axis=1)[:, ::-1]
        if len(np.unique(fold[stays[:, -1]])) < 2:
            raise CfimpError(
                "A visit's outcome is known in too few clusters to predict it. Leave out that visit."
            )
        z, seen_chance = np.nan_to_num(outcomes[:, -1]), np.ones(study.n)
        for j in reversed(range(outcomes.shape[1])):
            came = stays[:, j - 1] if j else np.ones(study.n, bool)
            if (came & ~stays[:, j]).any():
                given = partial(learn, history=outcomes[:, :j])
                chance = given(1.0 * stays[:, j], study.row_weights * came, target="being seen").clip(
                    LEAST_STAYING
                )
                mean = given(z, study.row_weights * stays[:, j], target="seen outcome")
                z = np.where(came, mean + stays[:, j] * (z - mean) / chance, 0)
                seen_chance *= np.where(came, chance, 1)
        return z, seen_chance

    y, chances = zip(*(of_visit(study.visits[:, : k + 1]) for k in study.own_visits), strict=True)
    return np.mean(y, axis=0), LossModel(chances[-1], None, learners)

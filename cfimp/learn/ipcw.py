"""Replace a censored or missing outcome by one with the same mean given the covariates.

This is augmented inverse-probability-of-censoring weighting (IPCW), which for a missing outcome is AIPW.
`cfimp.designs.survival.life_table` has the formula for a censored time.

References
----------
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always
    observed. Journal of the American Statistical Association 89(427).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.ipcw import LossModel
from cfimp.designs.survival.life_table import LEAST_FOLLOWED, Hazards, LifeTable
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, assign_folds
from cfimp.learn.hazards import fit_hazards
from cfimp.learn.mean_model import Score, stack_scores
from cfimp.learn.stacking import fit_stack
from cfimp.learn.treated import with_treatment
from cfimp.study.study import Study


def with_pseudo_outcomes(study: Study, seed: int, runner: Runner) -> tuple[Study, LossModel | None]:
    """Return the study with its pseudo-outcomes as ``y``, and the model behind those, if it needs any."""
    y, loss = study.design.outcome.pseudo_outcomes(study, _Learner(study, seed, runner))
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

    def for_missing_outcomes(self) -> tuple[Floats, LossModel]:
        return _adjust_missing(self.study, *self._folds_and_seed(), self.runner)

    def hazards(self, tables: Sequence[LifeTable], cuts: Floats) -> tuple[Hazards, list[Score]]:
        return fit_hazards(self.study, tables, cuts, *self._folds_and_seed(), self.runner)

    def _folds_and_seed(self) -> tuple[Codes, int]:
        fold = assign_folds(self.study.n, self.study.sampling.units, STACK_FOLDS, self.seed, Stream.IPCW)
        return fold, derived_seed(self.seed, Stream.IPCW)


def _adjust_missing(study: Study, fold: Codes, seed: int, runner: Runner) -> tuple[Floats, LossModel]:
    """Return the outcome's prediction, plus its error over the chance of being seen where it is seen."""
    covariates = Covariates.of(*with_treatment(study))
    weights, known = study.row_weights, ~np.isnan(study.seen)
    if len(np.unique(fold[known])) < 2:
        raise CfimpError(
            "The outcome is known in too few clusters to predict it in the others. Use "
            "missing_outcome='drop'."
        )
    is_probability = study.design.outcome.mean_is_probability
    mean = fit_stack(covariates, study.y, weights * known, None, fold, seed, runner, is_probability)
    seen = fit_stack(covariates, 1.0 * known, weights, None, fold, seed, runner, True)
    y = mean.prediction + known * (study.y - mean.prediction) / np.maximum(seen.prediction, LEAST_FOLLOWED)
    learners = stack_scores(seen, 1.0 * known, weights, "being seen")
    return y, LossModel(
        seen.prediction, None, learners + stack_scores(mean, study.y, weights * known, "seen outcome")
    )

"""Replace a censored or missing outcome by one with the same mean given the covariates.

This is augmented inverse-probability-of-censoring weighting (IPCW), which for a missing outcome is AIPW.
`cfimp.designs.survival.life_table` has the formula for a censored time.

References
----------
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always
    observed. Journal of the American Statistical Association 89(427).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cfimp.base.arrays import Codes, Floats
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.ipcw import LossModel
from cfimp.designs.survival.life_table import Hazards, LifeTable
from cfimp.forest import Runner
from cfimp.learn.exposure import adjust_for_exposure
from cfimp.learn.folds import STACK_FOLDS, assign_folds
from cfimp.learn.hazards import fit_hazards
from cfimp.learn.mean_model import Score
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

    def for_exposure(self, time: Floats | None) -> tuple[Floats, LossModel]:
        return adjust_for_exposure(self.study, time, *self._folds_and_seed(), self.runner)

    def hazards(self, tables: Sequence[LifeTable], cuts: Floats) -> tuple[Hazards, list[Score]]:
        return fit_hazards(self.study, tables, cuts, *self._folds_and_seed(), self.runner)

    def each(self, function: Callable[[LifeTable], Any], tables: Sequence[LifeTable]) -> list[Any]:
        return self.runner.here(function, tables)

    def _folds_and_seed(self) -> tuple[Codes, int]:
        fold = assign_folds(self.study.n, self.study.sampling.units, STACK_FOLDS, self.seed, Stream.IPCW)
        return fold, derived_seed(self.seed, Stream.IPCW)

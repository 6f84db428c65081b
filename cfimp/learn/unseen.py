"""Replace a censored or missing outcome by one with the same mean given the covariates."""

from dataclasses import dataclass, replace

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.design import Design
from cfimp.designs.life_table import LEAST_FOLLOWED, Hazards
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, assign_folds
from cfimp.learn.hazards import fit_hazards
from cfimp.learn.mean_model import Score, stack_scores
from cfimp.learn.stacking import fit_stack
from cfimp.learn.treated import with_treatment
from cfimp.study.study import Study
from cfimp.study.units import row_weights


@dataclass(frozen=True, eq=False)
class Unseen:
    """Each row's ``chance`` that its outcome is seen, any ``hazards``, and how well the ``learners`` did."""

    chance: Floats
    hazards: Hazards | None
    learners: list[Score]

    def reordered(self, before: Study, after: Study) -> "Unseen":
        """Return the models of a study whose arms have been coded anew."""
        if self.hazards is None:
            return self
        old, new = (list(Design.of(study).groups_by_level(study.w)) for study in (before, after))
        relative = self.hazards.relative[:, [old.index(level) for level in new]]
        return replace(self, hazards=self.hazards._replace(relative=relative))


def adjust(study: Study, seed: int, runner: Runner) -> tuple[Study, Unseen | None]:
    """Return the study with its adjusted outcome as ``y``, and the models behind that, if it needs any."""
    if study.y_seen is None and study.time is None:
        return study, None
    design, (X, categorical) = Design.of(study), with_treatment(study)
    fold = assign_folds(study.n, study.units, STACK_FOLDS, seed, Stream.UNSEEN)
    seed = derived_seed(seed, Stream.UNSEEN)
    if study.time is None:
        y, unseen = _adjust_missing(study, Covariates.of(X, categorical), fold, seed, runner)
        return replace(study, y=y), unseen
    hazards, learners = fit_hazards(study, X, categorical, fold, seed, runner)
    y, chance = design.outcome.given_hazards(study, design.groups(study.w), hazards)
    return replace(study, y=y), Unseen(chance, hazards, learners)


def _adjust_missing(
    study: Study, covariates: Covariates, fold: Codes, seed: int, runner: Runner
) -> tuple[Floats, Unseen]:
    """Return the outcome's prediction, plus its error over the chance of being seen where it is seen."""
    weights, known = row_weights(study.n, study.weights), ~np.isnan(study.seen)
    if len(np.unique(fold[known])) < 2:
        raise CfimpError(
            "The outcome is known in too few clusters to predict it in the others. Use "
            "missing_outcome='drop'."
        )
    is_probability = Design.of(study).outcome.mean_is_probability
    mean = fit_stack(covariates, study.y, weights * known, None, fold, seed, runner, is_probability)
    seen = fit_stack(covariates, 1.0 * known, weights, None, fold, seed, runner, True)
    y = mean.prediction + known * (study.y - mean.prediction) / np.maximum(seen.prediction, LEAST_FOLLOWED)
    learners = stack_scores(seen, 1.0 * known, weights, "being seen")
    return y, Unseen(
        seen.prediction, None, learners + stack_scores(mean, study.y, weights * known, "seen outcome")
    )

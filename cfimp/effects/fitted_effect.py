"""The fitted model of the CATE, as plain arrays, and its predictions."""

from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.effects.outcome_models import Implied
from cfimp.learn.covariates import Encoding, Inputs
from cfimp.learn.mean_model import Score
from cfimp.learn.predictor import Predictor


@dataclass(frozen=True, eq=False)
class EffectModel:
    """A multiple of the causal forest's effects, plus what the other learners add to them.

    Attributes
    ----------
    encoding
        How the predictors read the modifiers.
    predictors, forest_weight
        The learners' weighted sum, once without each fold; and the forest's weight.
    implied
        What models of the outcome add to that.
    fold, held_out
        Each row's fold, and its effect by the predictor that did not see it.
    y_hat
        The held-out mean of the outcome that goes with these effects.
    learners
        How well each learner did on held-out rows.
    """

    encoding: Encoding
    predictors: list[Predictor]
    forest_weight: float
    implied: list[Implied]
    fold: Codes
    held_out: Floats
    y_hat: Floats
    learners: list[Score]

    def predict(self, X: Floats, forest: Floats) -> Floats:
        """Return the mean of the folds' models at the rows of `X`, given the causal `forest`'s effects."""
        return self.by_fold(self.encoding(X)).mean(axis=0) + self.forest_weight * forest

    def by_fold(self, inputs: Inputs) -> Floats:
        """Return the learners' part of some rows' effects, by the model without each fold."""
        return np.array([self._without_fold(k, inputs) for k in range(len(self.predictors))])

    def _without_fold(self, k: int, inputs: Inputs) -> Floats:
        parts = (part.of_index(part.model.indices[k].predict(inputs)) for part in self.implied)
        return sum(parts, self.predictors[k].predict(inputs))

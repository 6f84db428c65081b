"""The fitted model of the CATE, as plain arrays, and its predictions.

The standard error of a prediction is a construction of our own.
"""

from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.learn.covariates import Encoding
from cfimp.learn.mean_model import Score
from cfimp.learn.predictor import Predictor

# Where the treatment's variance is under this share of its mean, an effect is largely extrapolated from other
# rows, and its variance is raised in proportion, up to this many times.
WEAK_OVERLAP, MAX_WIDENING = 0.4, 2.5


@dataclass(frozen=True, eq=False)
class EffectModel:
    """A multiple of the causal forest's effects, plus what the other learners add to them.

    Attributes
    ----------
    encoding
        How the predictors read the modifiers.
    predictors, forest_weight
        The learners' weighted sum, once without each fold; and the forest's weight.
    overlap
        Predicts the treatment's variance, as a share of its mean.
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
    overlap: Predictor
    fold: Codes
    held_out: Floats
    y_hat: Floats
    learners: list[Score]

    def predict(self, X: Floats, forest: Floats, local_error: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the folds' models at the rows of `X`, and its standard error.

        `forest` has the causal forest's effects there. `local_error` is the standard error of a causal forest
        grown on what the model leaves: it measures how far the rows nearby could show the model to be wrong.
        To that is added the jackknife's variance over the folds.
        """
        inputs = self.encoding(X)
        by_fold = [predictor.predict(inputs) for predictor in self.predictors]
        mean = sum(by_fold, np.zeros(len(X))) / len(by_fold)
        jackknife = sum((effect - mean) ** 2 for effect in by_fold) * (len(by_fold) - 1) / len(by_fold)
        widening = WEAK_OVERLAP / self.overlap.predict(inputs).clip(WEAK_OVERLAP / MAX_WIDENING, WEAK_OVERLAP)
        return mean + self.forest_weight * forest, np.sqrt(widening * (local_error**2 + jackknife))

"""The fitted model of the CATE, as plain arrays, and its predictions.

The standard error of a prediction is a construction of our own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.effects.implied import Implied
from cfimp.learn.covariates import Encoding, Inputs
from cfimp.learn.mean_model import Score
from cfimp.learn.predictor import Predictor

# Where the treatment's variance is under this share of its mean, an effect is largely extrapolated from other
# rows, and its variance is raised in proportion, up to this many times.
# benchmarks/validate.py shows their effect, on its designs with weak overlap.
WEAK_OVERLAP, MAX_WIDENING = 0.4, 2.5
LEAST_NOISE = 0.2


class Missed(NamedTuple):
    """The ``error`` from variation too weak for the study to find, where the ``noise`` is 1.

    That predicts the outcome's variance, as a share of its mean.
    """

    error: float
    noise: Predictor

    def variance(self, inputs: Inputs) -> Floats:
        """Return the squared error at some rows."""
        return self.error**2 * self.noise.predict(inputs).clip(LEAST_NOISE)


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
    overlap
        Predicts the treatment's variance, as a share of its mean.
    missed
        What the model may have missed, unless a forest must be grown to tell.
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
    overlap: Predictor
    missed: Missed | None
    fold: Codes
    held_out: Floats
    y_hat: Floats
    learners: list[Score]

    def predict(self, X: Floats, forest: Floats, local_error: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return the mean of the folds' models at the rows of `X`, and its standard error.

        `forest` has the causal forest's effects there. The variance is the jackknife's over the folds, plus
        that of what is ``missed``. A model without that takes a `local_error` in its place.
        """
        inputs = self.encoding(X)
        by_fold = [self._without_fold(k, inputs) for k in range(len(self.predictors))]
        mean = sum(by_fold, np.zeros(len(X))) / len(by_fold)
        jackknife = sum((effect - mean) ** 2 for effect in by_fold) * (len(by_fold) - 1) / len(by_fold)
        missed = local_error**2 if self.missed is None else self.missed.variance(inputs)
        widening = WEAK_OVERLAP / self.overlap.predict(inputs).clip(WEAK_OVERLAP / MAX_WIDENING, WEAK_OVERLAP)
        return mean + self.forest_weight * forest, np.sqrt(widening * (missed + jackknife))

    def _without_fold(self, k: int, inputs: Inputs) -> Floats:
        parts = (part.of_index(part.model.indices[k].predict(inputs)) for part in self.implied)
        return sum(parts, self.predictors[k].predict(inputs))

"""The standard error of the effect model's prediction for one row. It is a construction of our own."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs import Centred
from cfimp.effects.model import EffectModel
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import splits_of
from cfimp.learn.learners import learn
from cfimp.learn.predictor import Predictor
from cfimp.study.units import unit_sums

# Variation whose spread is this many standard errors of the average effect can hide from the learners. The
# rows' coverage in benchmarks/weak.py shows its effect.
MISSED_ERRORS = 2.25
# Where the treatment's variance is under this share of its mean, an effect is largely extrapolated from other
# rows, and its variance is raised in proportion, up to this many times.
# benchmarks/validate.py shows their effect, on its designs with weak overlap.
WEAK_OVERLAP, MAX_WIDENING = 0.4, 2.5
LEAST_NOISE = 0.2


class RowErrors(NamedTuple):
    """The jackknife over a ``model``'s folds, plus the error from variation too weak for the study to find.

    That is ``missed`` where the ``noise`` is 1. ``noise`` and ``overlap`` predict the variances of the
    outcome and of the treatment, as shares of their means.
    """

    model: EffectModel
    missed: float
    noise: Predictor
    overlap: Predictor

    @classmethod
    def fit(cls, model: EffectModel, X: Floats, data: Centred, seed: int, runner: Runner) -> "RowErrors":
        """Return the errors of a model that was fitted to `data`, whose modifiers are `X`."""
        covariates, split = Covariates(model.encoding, model.encoding(X)), splits_of(model.fold)[0]

        def relative(values: Floats) -> Predictor:
            share = values / (np.average(values, weights=data.weights) or 1)
            learnt = learn(["boosting"], covariates, share, data.weights, [split], seed, runner)
            return Predictor.mix([(1.0, learnt.models[0][0])], 1.0)

        residual = data.left_by(model.held_out) * data.inflation
        terms = data.weights * data.w_c * residual / (data.precision.sum() or 1)
        error = max(np.linalg.norm(terms), np.linalg.norm(unit_sums(terms, data.cluster)))
        return cls(model, MISSED_ERRORS * float(error), relative(residual**2), relative(data.w_variance))

    def at(self, X: Floats) -> Floats:
        """Return the standard errors at some rows."""
        inputs = self.model.encoding(X)
        by_fold = self.model.by_fold(inputs)
        count = len(by_fold)
        jackknife = np.sum((by_fold - by_fold.mean(axis=0)) ** 2, axis=0) * (count - 1) / count
        missed = self.missed**2 * self.noise.predict(inputs).clip(LEAST_NOISE)
        widening = WEAK_OVERLAP / self.overlap.predict(inputs).clip(WEAK_OVERLAP / MAX_WIDENING, WEAK_OVERLAP)
        return np.sqrt(widening * (missed + jackknife))

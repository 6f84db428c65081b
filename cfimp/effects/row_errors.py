"""The standard error of the effect model's prediction for one row. It is a construction of our own."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.weighted import group_means, unit_sums
from cfimp.effects.estimates import Estimate
from cfimp.effects.few_events import guard_difference
from cfimp.effects.fitted_effect import EffectModel
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import splits_of
from cfimp.learn.learners import learn
from cfimp.learn.predictor import Predictor
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores

# Variation whose spread is this many standard errors of the average effect can hide from the learners. The
# rows' coverage in benchmarks/weak.py shows its effect.
MISSED_ERRORS = 2.25
# Where the treatment's variance is under this share of its mean, an effect is largely extrapolated from other
# rows, and its variance is raised in proportion, up to this many times.
# benchmarks/validate.py shows their effect, on its designs with weak overlap.
# benchmarks/devices.py shows what the widening adds to the coverage.
WEAK_OVERLAP, MAX_WIDENING = 0.4, 2.5
LEAST_NOISE = 0.2
# Toward the ends of a modifier, a model goes on as it did, though the effect may not. Its squared error is
# taken to be that seen in the rows beyond, up to this multiple of the effect's variance along that modifier.
# It is measured in at least the first of these shares of the rows, counts in full up to the second, and not
# at all past the third. The tuning shapes of benchmarks/tails.py chose them.
MOST_TAIL_VARIANCE, TAIL_SHARES = 0.4, (0.02, 0.03, 0.07)
LEADING, BANDS = 3, 10


class Tail(NamedTuple):
    """A modifier's ``column``, its sorted ``values``, and the ``variance`` of the effect along it.

    ``missed`` is the model's held-out error among the rows from each value to the nearer end.
    """

    column: int
    values: Floats
    variance: float
    missed: Floats

    def at(self, X: Floats, chance: Floats | float) -> Floats:
        """Return the variance that it adds. What a mean of all rows would have by `chance` is allowed for."""
        x, n = X[:, self.column], len(self.values)
        below, above = np.searchsorted(self.values, x, "right"), n - np.searchsorted(self.values, x)
        beyond = np.minimum(below, above).clip(np.ceil(TAIL_SHARES[0] * n)).astype(int)
        seen = self.missed[np.where(below < above, beyond - 1, n - beyond)] ** 2 - chance * n / beyond
        counts = np.interp(beyond / n, TAIL_SHARES[1:], (1, 0)) * ~np.isnan(x)
        return counts * seen.clip(0, MOST_TAIL_VARIANCE * self.variance)


def leading_tails(model: EffectModel, X: Floats, data: Centred) -> list[Tail]:
    """Return those of the numbers along which the effect varies most."""
    tails, terms = [], data.weights * data.w_c * data.left_by(model.held_out)
    for j in np.flatnonzero(~model.encoding.categorical):
        order = np.argsort(X[:, j], kind="stable")[: np.sum(~np.isnan(X[:, j]))]
        if len(values := X[order, j]) and values[0] < values[-1]:
            band = np.searchsorted(values, values) * BANDS // len(values)
            variance = float(np.var(group_means(model.held_out[order], band, np.ones(len(band)))))
            sums = np.array([terms[order], (data.weights * data.w_variance)[order]])
            lower, upper = np.array_split(sums, 2, axis=1)
            total, size = np.hstack([lower.cumsum(axis=1), upper[:, ::-1].cumsum(axis=1)[:, ::-1]])
            tails.append(Tail(int(j), values, variance, total / np.where(size > 0, size, np.inf)))
            tails = sorted(tails, key=lambda tail: -tail.variance)[:LEADING]
    return tails


class RowErrors(NamedTuple):
    """The jackknife over a ``model``'s folds, plus the error from variation too weak for the study to find.

    That goes by the error of the ``average``, where the ``noise`` is 1. ``noise`` and ``overlap`` predict the
    variances of the outcome and of the treatment, as shares of their means. The ``tails`` add to it.
    """

    model: EffectModel
    average: float
    noise: Predictor
    overlap: Predictor
    tails: list[Tail]

    @classmethod
    def fit(cls, model: EffectModel, X: Floats, scores: Scores, seed: int, runner: Runner) -> "RowErrors":
        """Return the errors of a model that has these `scores`, whose modifiers are `X`."""
        data = scores.data
        covariates, split = Covariates(model.encoding, model.encoding(X)), splits_of(model.fold)[0]

        def relative(values: Floats) -> Predictor:
            share = values / (np.average(values, weights=data.weights) or 1)
            learnt = learn(["boosting"], covariates, share, data.weights, [split], seed, runner)
            return Predictor.mix([(1.0, learnt.models[0][0])], 1.0)

        residual = data.left_by(model.held_out) * data.inflation
        terms = data.weights * data.w_c * residual / (data.precision.sum() or 1)
        error = max(np.linalg.norm(terms), np.linalg.norm(unit_sums(terms, data.cluster)))
        # An arm with few events shows too little spread, most of all in the rows that are like the others.
        guarded = guard_difference(Estimate(0.0, float(error)), scores, data.weights * data.w_c).std_error
        noise = relative(residual**2 if guarded == error else np.ones(data.n))
        return cls(
            model, max(float(error), guarded), noise, relative(data.w_variance), leading_tails(model, X, data)
        )

    def at(self, X: Floats) -> Floats:
        """Return the standard errors at some rows."""
        inputs = self.model.encoding(X)
        by_fold = self.model.by_fold(inputs)
        count = len(by_fold)
        jackknife = np.sum((by_fold - by_fold.mean(axis=0)) ** 2, axis=0) * (count - 1) / count
        average = self.average**2 * self.noise.predict(inputs).clip(LEAST_NOISE)
        # Past the first modifier, only what exceeds chance counts. Otherwise most rows would be in some tail.
        added = (tail.at(X, average if k else 0.0) for k, tail in enumerate(self.tails))
        tails = np.max([np.zeros(len(X)), *added], axis=0)
        widening = WEAK_OVERLAP / self.overlap.predict(inputs).clip(WEAK_OVERLAP / MAX_WIDENING, WEAK_OVERLAP)
        return np.sqrt(widening * (MISSED_ERRORS**2 * average + jackknife + tails))

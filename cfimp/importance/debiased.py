"""The debiased importance: the effect model's own share, corrected as far as held-out rows can tell.

The estimand is the treatment effect variable importance measure (TE-VIM), as a share of the CATE's variance.
The estimator is our own: it shrinks a one-step estimate toward the model's plug-in one.

The effect less its mean is the sum of two unrelated parts: that which is lost without S, and that which is
not. If their standard deviations are A and B, the importance is A^2 / (A^2 + B^2), the squared sine of an
angle. Estimating the angle keeps the importance and its interval within 0 to 1. The interval is Fieller's.

References
----------
Hines, Diaz-Ordaz and Vansteelandt (2022). Variable importance measures for heterogeneous causal effects.
    arXiv:2204.06030. Published in 2025, Biometrics 81(4).
Fieller (1954). Some problems in interval estimation. Journal of the Royal Statistical Society B 16(2).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from cfimp.base.arrays import Columns, Floats
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream
from cfimp.base.weighted import group_means
from cfimp.effects.estimates import USUAL_LEVEL, critical_value
from cfimp.effects.fitted_effect import EffectModel
from cfimp.effects.positivity import extrapolated_share
from cfimp.effects.spread import sizes
from cfimp.effects.standard_errors import from_influence, target_mean
from cfimp.forest import Runner
from cfimp.importance.features import Features
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import compared_folds, splits_of
from cfimp.learn.learners import learn
from cfimp.learn.linear import ridge
from cfimp.learn.predictor import ByColumn
from cfimp.learn.stacking import closest_mix
from cfimp.study.centred import Centred

# The error and the coverage of `debiased` in benchmarks/validate.py show the effect of these.
# Var(W | X) is kept above this share of its mean: a propensity of about 0.025 in a balanced study. Where
# overlap is weaker, the estimate leans on the effect model and not on a few huge scores.
DEBIASING_FLOOR = 0.1
# The model's size of a part is taken to be off by about this share of itself. That sets its weight against
# the one-step estimate, which is unbiased but has the same noise however small the part.
MODEL_ERROR = 0.3  # benchmarks/devices.py shows the gain
LEAST_KEPT = 0.5  # of the model's size of a part, so that small parts keep their order
# Added to the angle's standard error, in quadrature, for the model's own noise in both parts.
ANGLE_ERROR = 0.02
# The learners flatten a part that is within about this many standard errors of 0, by up to one of them.
FLATTENED = 6.0  # benchmarks/devices.py shows what both add to the coverage
# When the effect model is a constant there is nothing to apportion: the interval then spans 0 to 1.
UNINFORMATIVE = (0.0, 1.0)
MOST_MULTIPLIED = 10  # members of a group
ROUNDING = 1e-9

# The error of `debiased` in benchmarks/validate.py shows the effect of these constants.
REFERENCES = (0.15, 0.5, 0.85)  # the quantiles at which a column is held
# A part with under this share of the effect's variance is not worth a search for stand-ins.
NEGLIGIBLE = 0.002
LEARNERS = ("boosting", "linear")


def debiased_importance(
    lost: Mapping[Columns, Floats], data: Centred, effect: Floats
) -> dict[Columns, tuple[float, float]]:
    """Return each set of columns' TE-VIM, I, and the standard error of arcsin(sqrt(I))."""
    share = _sharing(data, effect)
    return {columns: share(part) for columns, part in lost.items()}


@one_blas_thread()
def alone_importance(
    features: Features, terms: Sequence[Sequence[int]], data: Centred, effect: Floats
) -> Floats:
    """Return Var E[effect | S] / Var effect for each term S, which is some variables: the keep-one-in TE-VIM.

    The effect is regressed on their features, and on the products of their slopes.
    """
    shares, share = [], _sharing(data, effect)
    for term in terms:
        columns, levels = features.with_levels(term)
        if len(features.leading_of(term[:MOST_MULTIPLIED])) > 1:
            columns = np.column_stack([columns, features.products(term[:MOST_MULTIPLIED], data.weights)[0]])
        slopes = ridge(columns, effect, data.weights, levels=levels)[1]
        kept = columns @ slopes if levels is None else levels.fitted(columns, slopes)
        shares.append(share(kept)[0])
    return np.array(shares)


def _sharing(data: Centred, effect: Floats) -> Callable[[Floats], tuple[float, float]]:
    if np.ptp(effect) <= ROUNDING * np.abs(effect).max():
        return lambda part: UNINFORMATIVE
    data = data.floored(DEBIASING_FLOOR)
    return partial(share_of, effect=effect, errors=data.balancing * data.left_by(effect), data=data)


def share_of(lost: Floats, effect: Floats, errors: Floats, data: Centred) -> tuple[float, float]:
    """Return the share of the variance that is in the part `lost`, and the standard error of its angle."""
    usual = from_influence(*target_mean(errors, data), data).std_error ** 2
    estimates, variances = [], []
    for size, one_step, influence in sizes([lost, effect - lost], errors, data):
        prior, noise = (MODEL_ERROR * size) ** 2, from_influence(0, influence, data).std_error ** 2
        weight = prior / (prior + noise) if size else 0
        estimates.append(max(size + weight * (one_step - size), LEAST_KEPT * size))
        # The learners shrink a part near 0, which adds the variance v^2 / (v + (estimate / 6)^2).
        flattening = usual**2 / (usual + (estimates[-1] / FLATTENED) ** 2 or 1)
        variances.append(weight * noise + (1 - weight) * usual + flattening)
    (a, b), total = estimates, np.sum(np.square(estimates))
    error = np.sqrt(b**2 * variances[0] + a**2 * variances[1]) / total
    # The usual interval reaches as far as the share of people whose effects are extrapolated.
    unseen = extrapolated_share(data) / critical_value(USUAL_LEVEL)
    return float(a**2 / total), float(np.hypot(np.hypot(error, ANGLE_ERROR), unseen))


def importance_limits(share: Floats, angle_error: Floats, multiple: float) -> tuple[Floats, Floats]:
    """Return Fieller's limits. They are 0 and 1 if the whole variation is within its own margin of 0."""
    angle, margin = np.arcsin(np.sqrt(share.clip(0, 1))), np.arcsin(np.minimum(multiple * angle_error, 1))
    low, high = (np.sin((angle + sign * margin).clip(0, np.pi / 2)) ** 2 for sign in (-1, 1))
    return np.minimum(low, share), np.maximum(high, share)


class Parts:
    """Finds tau - E[tau | X without S] for an effect model's learners, without its forest.

    S is held at fixed values, which gives a function of the other columns alone.
    Subtracting that function leaves the answer unchanged, and leaves much less to be learnt: nothing at all,
    if S acts on its own and is unrelated to the others.
    """

    def __init__(
        self,
        model: EffectModel,
        covariates: Covariates,
        data: Centred,
        seed: int,
    ) -> None:
        self._model, self._covariates = model, covariates
        self._predictors = [
            list(map(ByColumn, (own, *(part.model.indices[k] for part in model.implied))))
            for k, own in enumerate(model.predictors)
        ]
        self._data, self._seed = data, seed
        self._rows = [np.flatnonzero(model.fold == k) for k in range(len(model.predictors))]
        self._halves = splits_of(compared_folds(data, 2, seed, Stream.LEARNER))
        self._indices = [part.model.held_out_index(covariates.inputs, model.fold) for part in model.implied]
        self._least = NEGLIGIBLE * np.var(model.held_out)

    def lost(self, columns: Columns) -> Floats:
        """Return the part that the other columns, of which there must be some, cannot stand in for."""
        weights, change = self._data.weights, self._change(columns)
        # Each fold has its own model, and so its own level.
        change -= group_means(change, self._model.fold, weights)
        if np.var(change) > self._least:
            others = self._covariates.without(columns)
            guesses = learn(LEARNERS, others, change, weights, self._halves, self._seed, Runner(1)).held_out
            with one_blas_thread():
                change -= guesses @ closest_mix(guesses, change, weights, np.inf)
        return change

    def _change(self, columns: Columns) -> Floats:
        change, whole, at = np.empty(self._data.n), self._covariates.inputs, list(columns)
        places = (np.array(REFERENCES) * len(change)).astype(int)
        references = np.argsort(whole.codes[:, at], axis=0, kind="stable")[places]
        for rows, predictors in zip(self._rows, self._predictors, strict=True):
            own, *parts = (predictor.varied(whole, rows, at, references) for predictor in predictors)
            for implied, index, part in zip(self._model.implied, self._indices, parts, strict=True):
                own += [implied.of_index(one) for one in index[rows] - part[0] + part]
            change[rows] = own[0] - own[1:].sum(axis=0) / len(references)
        return change

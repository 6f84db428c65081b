"""How far a hidden confounder could move a linear function of the effects.

The bias is at most sigma nu C_Y C_D. There, sigma^2 is the outcome's residual variance, and nu^2 the mean
square of the balancing weights. C_Y^2 and C_D^2 are the shares by which the confounder would change those.

References
----------
Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted variable bias in causal
    machine learning. NBER Working Paper 30302.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from cfimp.base.arrays import Floats, Mask
from cfimp.base.seeds import Stream
from cfimp.effects.estimates import Estimate, critical_value
from cfimp.effects.rubin import pooled
from cfimp.effects.standard_errors import from_influence, target_mean
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, assign_folds
from cfimp.learn.stacking import fit_stack
from cfimp.study.scores import Scores
from cfimp.study.study import Study
from cfimp.study.treatment import PROPENSITY_CLIP, chance_limits

MOST_EXPLAINED = 0.99  # of the treatment, by one confounder
# The fitted models have no noise, so this many rows teach them to the learners.
MOST_ROWS = 25_000


class Strength(NamedTuple):
    """The shares of what is left of the ``outcome``, and of the ``treatment``, that a confounder explains."""

    outcome: float
    treatment: float

    @property
    def factor(self) -> float:
        """C_Y C_D."""
        return float(np.sqrt(self.outcome * self.treatment / (1 - self.treatment)))


class Learnt(NamedTuple):
    """The mean square ``errors`` in learning the models of outcome and of treatment; and the latter."""

    errors: list[float]
    chance: Floats


def relearn(study: Study, scores: Scores, dropped: Sequence[int], seed: int, runner: Runner) -> Learnt:
    """Learn the fitted models from all columns but some."""
    data, is_plain = scores.data, _is_plain(scores)
    fold = assign_folds(study.n, data.cluster, STACK_FOLDS, seed, Stream.LEARNER)
    weights = data.sampling_weights * data.contrasted
    X = np.where(np.isin(range(study.X.shape[1]), dropped), 0, study.X)
    fitted = data.within(data.y - scores.residual), data.w_hat if is_plain else data.within(data.w_hat)
    inputs = (
        Covariates.of(np.column_stack([X, data.w]), np.append(study.categorical, False)),
        Covariates.of(X, study.categorical),
    )
    rows = np.flatnonzero(weights)
    if len(rows) > MOST_ROWS:
        rows = np.sort(np.random.default_rng(seed).choice(rows, MOST_ROWS, replace=False))

    def copy_of(covariates: Covariates, y: Floats, is_chance: bool) -> Floats:
        if not np.ptp(y):
            return y
        if len(rows) < MOST_ROWS:
            return fit_stack(covariates, y, weights, None, fold, seed, runner, is_chance).prediction
        stack = fit_stack(
            covariates.take(rows), y[rows], weights[rows], None, fold[rows], seed, runner, is_chance
        )
        index = np.empty(study.n)
        for k, predictor in enumerate(stack.predictors):
            own = np.flatnonzero(fold.clip(max=len(stack.predictors) - 1) == k)
            index[own] = predictor.predict(covariates.inputs.take(own))
        return expit(index) if is_chance else index

    learnt = list(map(copy_of, inputs, fitted, (False, is_plain)))
    return Learnt(
        [data.mean_square(data.within(y - own)) for y, own in zip(fitted, learnt, strict=True)], learnt[1]
    )


class Bounded:
    """The mean effect in the first of some `groups`, less that in any second. ``reach`` is its sigma nu."""

    def __init__(self, scores: Scores, groups: Sequence[Mask]) -> None:
        data, self.value, self._influence, loading = scores.data, 0.0, 0 * scores.tau, 0 * scores.tau
        for sign, rows in zip((1, -1), groups, strict=False):
            mean, influence = target_mean(scores.effect, data, rows)
            self.value, self._influence = self.value + sign * mean, self._influence + sign * influence
            loading = loading + sign * data.weights * rows / np.sum(data.population * rows)
        self._scores, self._loading = scores, loading * data.balancing
        self._shares = shares = data.sampling_weights / data.sampling_weights.sum()
        self._tilt = np.divide(loading, shares, out=0 * shares, where=shares > 0)
        squares = (self._tilt * data.balancing) ** 2
        if _is_plain(scores):  # this estimate of nu^2 is the less biased by errors in the propensity
            debiased = 2 * self._tilt**2 / _variance(scores, data.propensity) - squares
            squares = debiased if shares @ debiased > 0 else squares
        nu2, counted = shares @ squares, shares * data.contrasted / (shares @ data.contrasted)
        self.sigma2 = counted @ (errors := (scores.residual * data.inflation) ** 2)
        self.reach = float(np.sqrt(self.sigma2 * nu2))
        self._of_reach = self.sigma2 * shares * (squares - nu2) + nu2 * counted * (errors - self.sigma2)
        self._of_reach /= 2 * self.reach

    def moved(self, factor: float) -> Estimate:
        """Return the estimate after the largest bias with this signed C_Y C_D."""
        value, influence = self.value + factor * self.reach, self._influence + factor * self._of_reach
        return from_influence(value, influence, self._scores.data, self._loading)

    def strength_of(self, without: Learnt, whole: Learnt) -> Strength:
        """Return what some columns add to the other covariates, given the models as learnt `without` them.

        What the learners cannot reproduce with all columns is the models' own noise, and is taken off.
        """
        scores, data = self._scores, self._scores.data
        gains = np.subtract(without.errors, whole.errors) / [self.sigma2, data.mean_square(data.w_c)]
        if _is_plain(scores):
            short, long = (self._nu2(one.chance) for one in (without, whole))
            gains[1] = long / short - 1
        return Strength(float(np.clip(gains[0], 0, 1)), float(np.clip(gains[1], 0, MOST_EXPLAINED)))

    def _nu2(self, chance: Floats) -> float:
        """Return the weights' mean square under another propensity, which also moves the target."""
        scores, data = self._scores, self._scores.data
        own, other = (_tilting(data.target, e) for e in (data.w_hat, chance))
        tilt = self._tilt * np.divide(other, own, out=0 * own, where=own > 0)
        return float(self._shares @ (tilt**2 / _variance(scores, chance)) / (self._shares @ abs(tilt)) ** 2)


def bounds_row(copies: Sequence[Bounded], like: Strength | None, level: float) -> dict[str, float]:
    """Return the row of `Fit.confounding_bounds`, pooled over any imputed `copies`."""

    def limit(factor: float, side: float) -> float:
        moved = pooled([copy.moved(factor) for copy in copies])
        return moved.value + side * critical_value(level, moved.df) * moved.std_error

    def equal_strength(factor: float) -> float:
        return (np.sqrt(factor**4 + 4 * factor**2) - factor**2) / 2

    value = float(np.mean([copy.value for copy in copies]))
    toward, enough = -np.sign(value), abs(value) / np.mean([copy.reach for copy in copies])
    nearer = limit(0, toward) * value
    for_limit = brentq(lambda factor: limit(toward * factor, toward), 0, enough) if nearer > 0 else 0 * nearer
    row = {
        "estimate": value,
        "robustness_value": equal_strength(enough),
        "robustness_value_ci": equal_strength(for_limit),
    }
    if like is None:
        return row
    limits = {"low": limit(-like.factor, -1), "high": limit(like.factor, 1)}
    return (
        row
        | limits
        | {
            "outcome_r2": like.outcome,
            "treatment_r2": like.treatment,
            "times": enough / like.factor if like.factor else np.inf,
        }
    )


def _is_plain(scores: Scores) -> bool:
    treatment = scores.design.treatment
    return bool(treatment.arms) and not treatment.levels and scores.data.strata is None


def _variance(scores: Scores, propensity: Floats) -> Floats:
    chance = propensity.clip(*chance_limits(scores.data.w, scores.data.sampling_weights, *PROPENSITY_CLIP))
    return chance * (1 - chance)


def _tilting(target: str, chance: Floats) -> Floats:
    by_target = {"treated": chance, "control": 1 - chance, "overlap": chance * (1 - chance)}
    return by_target.get(target, np.ones(len(chance)))

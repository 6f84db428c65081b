"""Held-out estimates of one quantity's mean given the covariates, by any method, and within strata."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats, Mask, orientation
from cfimp.base.memo import AFRESH, Memo
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream, derived_seed
from cfimp.base.weighted import row_weights
from cfimp.forest import Runner, Sample, Settings
from cfimp.forest.forest import grow
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, assign_folds, splits_of
from cfimp.learn.learners import Learnt, learn
from cfimp.learn.linear import linear_columns, ridge
from cfimp.learn.stacking import LEARNERS, Stack, closest_mix, fit_stack, stacked
from cfimp.learn.user_models import classifies, cross_fit, name_of
from cfimp.study.strata import Strata

TARGETS = ("outcome", "treatment", "treatment variance")
# A learner sees a pair's differences from its mean, which are half of those between its members.
MAX_RESCALING = 2.0
# In a small study, the luck of the folds moves the outcome's estimates enough to treble a p-value. They are
# then averaged over several deals. benchmarks/devices.py shows the gain.
SMALL_STUDY, REPEATS = 1500, 3
WITHIN_STRATA = "within strata"  # the name of the final estimate among the learners

#: A learner's ``target``, its name as ``learner``, its held-out ``r2``, and its ``weight`` in the stack.
Score = dict[str, Any]


@dataclass(frozen=True)
class MeanModel:
    """Estimates means given the covariates of ``sample``, never from a row's own unit."""

    sample: Sample
    settings: Settings
    runner: Runner
    memo: Memo = AFRESH

    @cached_property
    def covariates(self) -> Covariates:
        """The covariates as the learners read them."""
        return Covariates.of(self.sample.X, self.sample.categorical)

    @cached_property
    def _weights(self) -> Floats:
        return row_weights(len(self.sample.unit), self.sample.weights)

    @cached_property
    def _fold(self) -> np.ndarray:
        n, seed = len(self.sample.unit), self.settings.seed
        return assign_folds(n, self.sample.cluster, STACK_FOLDS, seed, Stream.CENTERING)

    def on(self, runner: Runner) -> "MeanModel":
        """Return the same model, with another place to run."""
        moved = replace(self, runner=runner)
        vars(moved)["covariates"] = self.covariates
        return moved

    def forest(self, y: Floats, target: str) -> Floats:
        """Return a regression forest's out-of-bag estimates."""
        smaller = replace(
            self.settings,
            trees=self.settings.auxiliary_trees(),
            seed=derived_seed(self.settings.seed, Stream.CENTERING, TARGETS.index(target)),
        )
        return grow(self.sample, y, None, smaller, self.runner, label=f"Centring the {target}").oob_prediction

    def estimate(self, y: Floats, target: str, method: Any, probability: bool) -> tuple[Floats, list[Score]]:
        """Return the estimates of `method`, and how well each of its learners did."""
        fitted, sample = partial(self._estimate, y, target, method, probability), self.sample
        if target == "outcome":
            return fitted()
        prediction, scores = self.memo(fitted, target, y, sample.X, sample.weights, sample.cluster)
        return prediction, list(scores)

    def _estimate(self, y: Floats, target: str, method: Any, probability: bool) -> tuple[Floats, list[Score]]:
        seed = self.settings.seed
        if not isinstance(method, str):
            prediction = cross_fit(method, self.sample, y, target, self._fold, seed)
            if probability and target == "treatment":  # weights divide by it
                prediction = prediction.clip(0, 1)
            return prediction, [self._score(y, prediction, target, name_of(method))]
        sign = 1.0 if probability else orientation(y)
        if method == "forest":
            forest = self.forest(y, target)
            return forest, [self._score(y, forest, target, "forest")]
        forest, learnt = self.runner.both(
            lambda runner: sign * replace(self, runner=runner).forest(sign * y, target),
            partial(self._learn, y, target, probability),
            self.sample.X.size,
        )
        return self._stacked(y, target, ("forest", forest), learnt, probability)

    def stack(
        self, y: Floats, target: str, given: tuple[str, Floats], probability: bool
    ) -> tuple[Floats, list[Score]]:
        """Return the estimates of the learners, stacked with the `given` name and held-out estimates."""
        return self._stacked(y, target, given, self._learn(y, target, probability, self.runner), probability)

    def _learn(self, y: Floats, target: str, probability: bool, runner: Runner) -> list[Learnt]:
        """Cross-fit the stack's learners, once for each deal of the folds."""
        first, repeats = self.settings.seed, REPEATS if target == "outcome" and len(y) <= SMALL_STUDY else 1
        learnt = []
        for seed in (first, *(derived_seed(first, Stream.REPEATS, k) for k in range(1, repeats))):
            splits = splits_of(assign_folds(len(y), self.sample.cluster, STACK_FOLDS, seed, Stream.CENTERING))
            learnt.append(
                learn(LEARNERS, self.covariates, y, self._weights, splits, seed, runner, probability)
            )
        return learnt

    def _stacked(
        self, y: Floats, target: str, given: tuple[str, Floats], learnt: list[Learnt], probability: bool
    ) -> tuple[Floats, list[Score]]:
        stacks = [stacked(repeat, y, self._weights, given[1], probability) for repeat in learnt]
        held_out, weights, prediction = (
            np.mean([getattr(stack, name) for stack in stacks], axis=0)
            for name in ("held_out", "weights", "prediction")
        )
        return prediction, stack_scores(
            Stack(held_out, weights, prediction, []), y, self._weights, target, given[0]
        )

    def among(self, y: Floats, rows: Mask, probability: bool = False) -> Floats:
        """Return, for all rows, the stack's estimates of the mean that `y` has in some `rows`."""
        weights = self._weights * rows
        if len(np.unique(self._fold[rows])) < 2 or np.ptp(y[rows]) == 0:
            return np.full(len(y), np.average(y, weights=weights))
        seed, runner = self.settings.seed, self.runner
        return fit_stack(
            self.covariates, np.where(rows, y, 0), weights, None, self._fold, seed, runner, probability
        ).prediction

    def linear_within(self, y: Floats, strata: Strata) -> Floats:
        """Return what a linear model predicts of each row's difference from the mean of its stratum."""
        deviation = strata.within(y)
        linear = np.zeros(len(y))
        if len(self.covariates.linear_factors):
            columns = strata.within(linear_columns(self.covariates))
            with one_blas_thread():
                for k in range(self._fold.max() + 1):
                    held = self._fold == k
                    linear[held] = (
                        columns[held] @ ridge(columns[~held], deviation[~held], self._weights[~held])[1]
                    )
        linear = strata.within(linear)
        return linear * closest_mix(linear[:, None], deviation, self._weights, 1.0)[0]

    def estimate_within(
        self, y: Floats, target: str, method: Any, strata: Strata, known: Floats | float = 0.0
    ) -> tuple[Floats, list[Score]]:
        """Return what the covariates predict of the differences of `y` less `known` from the strata's means.

        A learner of `y` itself would also pick up how covariates go with the strata's means, and then apply
        that within strata, where it does not hold. So `method` is fitted to what `linear_within` leaves.
        """
        deviation, linear = strata.within(y - known), self.linear_within(y - known, strata)
        rest, scores = self.estimate(y if classifies(method) else deviation - linear, target, method, False)
        parts = np.column_stack([linear, strata.within(rest)])
        prediction = parts @ closest_mix(parts, deviation, self._weights, MAX_RESCALING)
        return prediction, [*scores, self._score(deviation, prediction, target, WITHIN_STRATA)]

    def _score(self, y: Floats, prediction: Floats, target: str, learner: str) -> Score:
        return _score(y, prediction, self._weights, target, learner, 1.0)


def stack_scores(stack: Stack, y: Floats, weights: Floats, target: str, *given: str) -> list[Score]:
    """Return the scores of a stack's parts, and its own. `given` names a model that was given to it."""
    parts = zip(
        (*given, *LEARNERS, "stack"), (*stack.held_out.T, stack.prediction), (*stack.weights, 1), strict=True
    )
    return [_score(y, part, weights, target, name, weight) for name, part, weight in parts]


def _score(y: Floats, prediction: Floats, weights: Floats, target: str, learner: str, weight: float) -> Score:
    total = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    r2 = 1 - np.average((y - prediction) ** 2, weights=weights) / total if total > 0 else 0.0
    return {"target": target, "learner": learner, "r2": float(r2), "weight": float(weight)}

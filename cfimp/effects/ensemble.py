"""Fit the model of the conditional average treatment effect (CATE): the causal forest and four R-learners.

Each R-learner minimises the R-loss, sum((Y~ - W~ tau)^2), and the five are stacked by that loss in held-out
rows. The prior on their weights, and centring the outcome again, are our own additions.

References
----------
Nie and Wager (2021). Quasi-oracle estimation of heterogeneous treatment effects. Biometrika 108(2).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cfimp.base.arrays import Codes, Floats, orientation
from cfimp.base.blas import one_blas_thread
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.centred import Centred
from cfimp.effects.model import EffectModel
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, Split, compared_folds, splits_of
from cfimp.learn.learners import learn
from cfimp.learn.mean_model import MeanModel, Score
from cfimp.learn.predictor import Predictor

#: Each part's weight before the data are seen. Held-out rows can hardly tell the parts apart when the effect
#: varies little, and the weights then stay near these.
PRIOR_WEIGHTS = {"forest": 0.15, "boosting": 0.0, "smooth": 0.15, "linear": 0.05, "sparse": 0.65}
PRIOR_SD = 0.25
LEARNERS = tuple(PRIOR_WEIGHTS)[1:]
# Y / W is not computed for a centred treatment under this share of its typical size; its weight is nil.
NEGLIGIBLE_TREATMENT = 1e-4
# The outcome is centred again while the effect accounts for this share of what is left unexplained, and the
# effect is fitted again if that cut the held-out loss by this share.
WORTH_RECENTRING, WORTH_REFITTING, MAX_RECENTRINGS = 0.05, 0.03, 2


class Mix(NamedTuple):
    """The held-out effects ``level + parts @ weights``, and by split the learners' ``models`` of parts."""

    level: float
    weights: Floats
    parts: Floats
    models: list[list[Predictor]]

    @property
    def effect(self) -> Floats:
        """Each row's held-out effect."""
        return self.level + (self.parts * self.weights).sum(axis=1)

    def predictors(self) -> list[Predictor]:
        """Return each split's whole model, but for the forest's part."""
        return [
            Predictor.mix(zip(self.weights[1:], learners, strict=True), self.level)
            for learners in self.models
        ]


@dataclass(frozen=True)
class Ensemble:
    """Fits effects on the modifiers' ``covariates``. ``forest`` has the causal forest's out-of-bag ones."""

    covariates: Covariates
    forest: Floats
    seed: int
    runner: Runner

    def fit(self, data: Centred, baseline: MeanModel | None, bounds: tuple[float, float]) -> EffectModel:
        """Return the effect model. With a model for the `baseline`, the outcome may be centred again.

        What the first centring misses is noise to the effect's learners. It had to learn the propensity
        times the effect, with the effect itself as noise. Once the effect is known roughly, the outcome
        without treatment is a simpler thing to learn.
        """
        fold = compared_folds(data, STACK_FOLDS, self.seed, Stream.EFFECT)
        mix = self._mix(data, splits_of(fold))
        baseline_scores: list[Score] = []
        for _ in range(MAX_RECENTRINGS):
            effect = mix.effect
            before = _loss(data, effect)
            if baseline is None or np.var(effect * data.w) < WORTH_RECENTRING * before:
                break
            given = "first centring", data.y_hat - data.w_hat * effect
            untreated, baseline_scores = baseline.stack(data.y - data.w * effect, "baseline", given, False)
            data = replace(data, y_hat=(untreated + data.w_hat * effect).clip(*bounds))
            if _loss(data, effect) > (1 - WORTH_REFITTING) * before:
                break
            mix = self._mix(data, splits_of(fold))
        return EffectModel(
            encoding=self.covariates.encoding,
            predictors=mix.predictors(),
            forest_weight=float(mix.weights[0]),
            overlap=self._overlap(data, splits_of(fold)[0]),
            fold=fold,
            held_out=mix.effect,
            y_hat=data.y_hat,
            learners=[*baseline_scores, *_scores(data, mix)],
        )

    def held_out(self, data: Centred) -> Floats:
        """Return each row's effect by the learners that did not see it."""
        return self._mix(data, splits_of(compared_folds(data, STACK_FOLDS, self.seed, Stream.EFFECT))).effect

    def in_sequence(self, data: Centred, fold: Codes, forest: Floats) -> Floats:
        """Predict each fold from those before it alone, given the `forest`'s predictions of that kind.

        A ranking by cross-fitted effects shows false gains too often: each fold's noise is in the others'
        predictions, so their errors agree.
        """
        priority = forest.copy()
        tuning = compared_folds(data, STACK_FOLDS, self.seed, Stream.LEARNER) == 0
        for k in range(1, fold.max() + 1):
            parts = [(fold < k) & (tuning == held) for held in (False, True)]
            if all(data.precision[rows].any() for rows in parts):
                mix, rows = self._mix(data, [Split.of(*parts)]), np.flatnonzero(fold == k)
                learnt = mix.predictors()[0].predict(self.covariates.inputs.take(rows))
                priority[rows] = learnt + mix.weights[0] * forest[rows]
        return priority

    def _overlap(self, data: Centred, split: Split) -> Predictor:
        share = data.w_variance / (np.average(data.w_variance, weights=data.weights) or 1)
        learnt = learn(["boosting"], self.covariates, share, data.weights, [split], self.seed, self.runner)
        return Predictor.mix([(1.0, learnt.models[0][0])], 1.0)

    def _mix(self, data: Centred, splits: list[Split]) -> Mix:
        """Minimise sum((Y - W tau)^2), which is a regression of Y / W with weights W^2.

        Rows with weak overlap, whose scores are wild, thus get the small weight that they deserve.
        """
        least = NEGLIGIBLE_TREATMENT * np.sqrt(np.mean(data.w_c**2))
        treatment = np.where(np.abs(data.w_c) < least, least, data.w_c)
        target, weights = data.y_c / treatment, data.weights * data.contrasted * treatment**2
        seed = derived_seed(self.seed, Stream.EFFECT)
        learnt = learn(LEARNERS, self.covariates, target, weights, splits, seed, self.runner)
        parts = np.column_stack([self.forest, learnt.held_out])
        with one_blas_thread():
            held = np.concatenate([held for _, held in splits])
            level, shares = _weigh(parts, data, held[data.contrasted[held]])
        return Mix(level, shares, parts, learnt.models)


def _weigh(parts: Floats, data: Centred, rows: np.ndarray) -> tuple[float, Floats]:
    """Return the level and the weights, none negative, that are likeliest given some rows and the prior.

    A weight may exceed 1: a forest flattens effects, and so does every learner within small strata.
    """
    root, prior = np.sqrt(data.weights[rows]), np.array(list(PRIOR_WEIGHTS.values()))
    known = np.column_stack([data.y_c, data.within(data.w_c[:, None] * parts)])[rows] * root[:, None]
    treatment = root * data.w_c[rows]
    levels = treatment @ known / (treatment @ treatment or 1)
    known -= np.outer(treatment, levels)
    known *= orientation(known[:, 0])
    outcome, columns = known[:, 0], known[:, 1:]
    noise = np.std(outcome - columns @ np.linalg.lstsq(columns, outcome, rcond=None)[0])
    noise = max(noise, 1e-6 * np.std(outcome)) or 1
    shares = nnls(
        np.vstack([columns / noise, np.eye(len(prior)) / PRIOR_SD]),
        np.append(outcome / noise, prior / PRIOR_SD),
    )[0]
    return float(levels[0] - levels[1:] @ shares), shares


def _loss(data: Centred, effect: Floats | float) -> float:
    return data.mean_square(data.left_by(effect))


def _scores(data: Centred, mix: Mix) -> list[Score]:
    """For the effect, r2 is the share of the held-out loss of a constant effect that a learner removes."""
    centred = mix.parts - np.average(mix.parts, axis=0, weights=data.precision)
    effects = [*(data.pooled_effect + centred).T, mix.effect]
    constant = _loss(data, data.pooled_effect) or 1
    return [
        {
            "target": "effect",
            "learner": name,
            "r2": 1 - _loss(data, effect) / constant,
            "weight": float(weight),
        }
        for name, effect, weight in zip([*PRIOR_WEIGHTS, "stack"], effects, [*mix.weights, 1], strict=True)
    ]

"""Fit the model of the conditional average treatment effect (CATE): the causal forest and four R-learners.

Each R-learner minimises the R-loss, sum((Y~ - W~ tau)^2), and the five are stacked by that loss in held-out
rows. If models of the outcome imply a part of the effect, the learners are fitted again to what that leaves.
The prior on their weights, and centring the outcome again, are our own additions.

References
----------
Nie and Wager (2021). Quasi-oracle estimation of heterogeneous treatment effects. Biometrika 108(2).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cfimp.base.arrays import Codes, Floats, Mask, orientation
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.scales import MAX_LOG_RATIO, Scale
from cfimp.effects.baseline import Baseline
from cfimp.effects.fitted_effect import EffectModel
from cfimp.effects.outcome_models import OutcomeModels, along, baseline_hypotheses, expected_slopes
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, Split, compared_folds, splits_of
from cfimp.learn.learners import learn
from cfimp.learn.mean_model import MeanModel, Score
from cfimp.learn.predictor import Predictor
from cfimp.study.centred import Centred
from cfimp.study.design import Design

#: Each part's weight before the data are seen. Held-out rows can hardly tell the parts apart when the effect
#: varies little, and the weights then stay near these.
#: benchmarks/weak.py chose them, and benchmarks/devices.py shows the gain.
PRIOR_WEIGHTS = {"forest": 0.15, "boosting": 0.0, "smooth": 0.15, "linear": 0.05, "sparse": 0.65}
PRIOR_SD = 0.25
LEARNERS = tuple(PRIOR_WEIGHTS)[1:]
IMPLIED = "outcome models"  # the name of their part among the learners
# Y / W is not computed for a centred treatment under this share of its typical size; its weight is nil.
NEGLIGIBLE_TREATMENT = 1e-4
# The outcome is centred again while the effect accounts for this share of what is left unexplained, and the
# effect is fitted again if that cut the held-out loss by this share.
# benchmarks/contest.py and benchmarks/acic.py show the gain.
WORTH_RECENTRING, WORTH_REFITTING, MAX_RECENTRINGS = 0.05, 0.03, 2

# Log ratios that move by less than this, as a standard deviation, change the next estimate by about 1%.
SETTLED = 0.15
MAX_ROUNDS = 3  # benchmarks/devices.py shows the gain


class Mix(NamedTuple):
    """The held-out effects ``implied + level + parts @ weights``, and by split the parts' ``models``."""

    implied: Floats
    level: float
    weights: Floats
    parts: Floats
    models: list[list[Predictor]]

    @property
    def effect(self) -> Floats:
        """Each row's held-out effect."""
        return self.implied + self.level + (self.parts * self.weights).sum(axis=1)

    def predictors(self) -> list[Predictor]:
        """Return each split's whole model, but for the forest's part and the implied one."""
        return [
            Predictor.mix(zip(self.weights[1:], learners, strict=True), self.level)
            for learners in self.models
        ]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Fits effects on the modifiers' ``covariates``. ``forest`` has the causal forest's out-of-bag ones.

    With a ``baseline``, the effect may follow that.
    """

    covariates: Covariates
    forest: Floats
    seed: int
    runner: Runner
    baseline: Baseline | None = None

    def fit(self, data: Centred, means: MeanModel | None, design: Design) -> EffectModel:
        """Return the effect model. With a model of `means`, the outcome may be centred again.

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
            if means is None or np.var(effect * data.w) < WORTH_RECENTRING * before:
                break
            given = "first centring", data.y_hat - data.w_hat * effect
            untreated, baseline_scores = means.stack(data.y - data.w * effect, "baseline", given, False)
            data = replace(data, y_hat=(untreated + data.w_hat * effect).clip(*design.outcome.bounds))
            if _loss(data, effect) > (1 - WORTH_REFITTING) * before:
                break
            mix = self._mix(data, splits_of(fold))
        before = _loss(data, mix.effect)
        outcome_models = OutcomeModels(self.covariates, fold, self.seed, self.runner)
        data, implied, offset = outcome_models.fit(self.baseline, data, mix.effect, design, means is not None)
        if implied or _loss(data, mix.effect) < (1 - WORTH_REFITTING) * before:
            mix = self._mix(data, splits_of(fold), offset)
        return EffectModel(
            encoding=self.covariates.encoding,
            predictors=mix.predictors(),
            forest_weight=float(mix.weights[0]),
            implied=implied,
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
        priority, later = forest.copy(), range(1, fold.max() + 1)
        tuning = compared_folds(data, STACK_FOLDS, self.seed, Stream.LEARNER) == 0
        predict = partial(Ensemble._from_earlier, data=data, fold=fold, forest=forest, tuning=tuning)
        for k, effects in zip(later, self.runner.apart(predict, self, later), strict=True):
            priority[fold == k] = effects
        return priority

    def _from_earlier(
        self, k: int, runner: Runner, data: Centred, fold: Codes, forest: Floats, tuning: Mask
    ) -> Floats:
        """Return fold k's part of `in_sequence`. The earlier rows that are for `tuning` weigh the parts."""
        parts, rows = [(fold < k) & (tuning == held) for held in (False, True)], np.flatnonzero(fold == k)
        if not all(data.precision[part].any() for part in parts):
            return forest[rows]
        here, splits = replace(self, runner=runner), [Split.of(*parts)]
        mix = here._mix(data, splits)
        if (offset := self._followed(data, mix, fold < k)).any():
            mix = here._mix(data, splits, offset)
        learnt = mix.predictors()[0].predict(self.covariates.inputs.take(rows))
        return mix.implied[rows] + learnt + mix.weights[0] * forest[rows]

    def _followed(self, data: Centred, mix: Mix, known: Mask) -> Floats:
        """Return the part of all rows' effects that follows the baseline, by the `known` rows alone."""
        if self.baseline is None or not self.baseline.can_be_followed:
            return np.zeros(data.n)
        learnt = mix.predictors()[0].predict(self.covariates.inputs)
        earlier = replace(data, weights=data.weights * known)
        hypotheses = baseline_hypotheses(self.baseline, self.baseline.mean, earlier)
        return along(
            hypotheses, expected_slopes(hypotheses, earlier, self.baseline.precision(earlier, learnt), learnt)
        )

    def _mix(self, data: Centred, splits: list[Split], implied: Floats | None = None) -> Mix:
        """Minimise sum((Y - W tau)^2), which is a regression of Y / W with weights W^2.

        Rows with weak overlap, whose scores are wild, thus get the small weight that they deserve.
        """
        prior, implied = dict(PRIOR_WEIGHTS), np.zeros(data.n) if implied is None else implied
        if implied.any():
            prior["forest"] = 0.0  # it was grown on the whole effect, so it would count that part twice
            data = replace(data, y_hat=data.y_hat + data.within(data.w_c * implied))
        least = NEGLIGIBLE_TREATMENT * np.sqrt(np.mean(data.w_c**2))
        treatment = np.where(np.abs(data.w_c) < least, least, data.w_c)
        target, weights = data.y_c / treatment, data.weights * data.contrasted * treatment**2
        seed = derived_seed(self.seed, Stream.EFFECT)
        learnt = learn(LEARNERS, self.covariates, target, weights, splits, seed, self.runner)
        parts = np.column_stack([self.forest, learnt.held_out])
        with one_blas_thread():
            held = np.concatenate([held for _, held in splits])
            level, shares = _weigh(parts, data, held[data.contrasted[held]], np.array(list(prior.values())))
        return Mix(implied, level, shares, parts, learnt.models)


def _weigh(parts: Floats, data: Centred, rows: np.ndarray, prior: Floats) -> tuple[float, Floats]:
    """Return the intercept and the weights: non-negative least squares on the R-loss, with a normal prior.

    A weight may exceed 1: a forest flattens effects, and so does every learner within small strata.
    """
    root = np.sqrt(data.weights[rows])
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
    parts = dict(zip(PRIOR_WEIGHTS, zip(mix.parts.T, mix.weights, strict=True), strict=True))
    if mix.implied.any():
        parts[IMPLIED] = mix.implied, 1.0
    effects = {
        name: (data.pooled_effect + part - np.average(part, weights=data.precision), weight)
        for name, (part, weight) in parts.items()
    }
    constant = _loss(data, data.pooled_effect) or 1
    return [
        {
            "target": "effect",
            "learner": name,
            "r2": 1 - _loss(data, effect) / constant,
            "weight": float(weight),
        }
        for name, (effect, weight) in (effects | {"stack": (mix.effect, 1)}).items()
    ]


def refine(scale: Scale, data: Centred, ensemble: Ensemble) -> Floats | None:
    """Return held-out effects at which to linearise `data`; None if a constant is near enough."""
    expansion_point, linear = None, scale.centred(data)
    if not scale.logged:  # the compliers' error is a product of two, which one round makes small
        return ensemble.held_out(linear)
    before = np.full(data.n, linear.pooled_effect)
    for _ in range(MAX_ROUNDS):
        effects = ensemble.held_out(linear).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)
        if np.average((effects - before) ** 2, weights=linear.precision) < SETTLED**2:
            break
        expansion_point = before = effects
        linear = scale.centred(data, expansion_point)
    return expansion_point

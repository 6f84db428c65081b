"""Each person's expected outcome under each arm: their baseline, with the effect shared out around it."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.seeds import Stream
from cfimp.effects.baseline import Baseline, usual_mix
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates, Encoding
from cfimp.learn.folds import STACK_FOLDS, compared_folds
from cfimp.learn.link_models import LinkModel, stacked_model
from cfimp.study.study import Study

# Each arm's mean keeps this share of the baseline's distance from a bound, so that no risk is 0 or 1.
MARGIN = 0.1


class BaselineModel(NamedTuple):
    """The ``model`` of the mean outcome when a ``share`` are treated, and how it reads the modifiers."""

    encoding: Encoding
    model: LinkModel
    share: float

    @classmethod
    def fit(
        cls, study: Study, baseline: Baseline, differences: Floats, seed: int, runner: Runner
    ) -> "BaselineModel":
        """Return the model of a study whose rows have these held-out effects."""
        covariates = Covariates.of(*study.modifiers)
        fold = compared_folds(baseline.data, STACK_FOLDS, seed, Stream.BASELINE)
        model = stacked_model(baseline.link, covariates, baseline.outcomes(differences), fold, seed, runner)
        return cls(covariates.encoding, model, usual_mix(baseline.data))

    def predict(self, X: Floats) -> Floats:
        """Return the baseline of some rows."""
        return self.model.predict(self.encoding(X))


def mean_bounds(study: Study) -> tuple[float, float]:
    """Return the outcome's bounds. One whose values never pass 0 is taken to have that bound."""
    low, high = study.design.outcome.link[:2]
    return 0.0 if np.nanmin(study.seen) >= 0 else low, 0.0 if np.nanmax(study.seen) <= 0 else high


def arm_means(
    baseline: Floats, share: float, effect: Floats, logged: bool, bounds: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return the means with treatment and without. They, or if `logged` their logs, differ by the `effect`.

    If the effect is too large for the baseline, both move until they are within the `bounds`.
    """
    low, high = bounds
    baseline = baseline.clip(low, high)
    if logged:
        ratio, ceiling = np.exp(effect), (1 - MARGIN) * high + MARGIN * baseline
        baseline = np.maximum(baseline, np.finfo(float).eps)
        control = np.minimum(baseline / (1 + share * (ratio - 1)), ceiling / np.maximum(ratio, 1))
        return control * ratio, control
    # The margins shrink as the effect fills the whole range.
    margin = MARGIN * (1 - np.abs(effect) / (high - low)).clip(0)
    least, most = (bound + margin * (baseline - bound) if np.isfinite(bound) else bound for bound in bounds)
    control = (baseline - share * effect).clip(least - effect.clip(max=0), most - effect.clip(0))
    return (control + effect).clip(low, high), control.clip(low, high)

"""Each row's effect and its standard error, by the forest alone or by the effect model; and its two means."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.checks.matching import matched_on_outcome
from cfimp.effects.arm_means import arm_means, mean_bounds
from cfimp.effects.imputations import rubin
from cfimp.effects.row_errors import RowErrors
from cfimp.effects.standard_errors import study_degrees
from cfimp.effects.uncertainty import exponentiated, interval_columns
from cfimp.forest import Forest, Runner
from cfimp.results import Results, modifier_sample

MODELS = ("ensemble", "forest")


class Prediction:
    """Regrows the forests that predictions need, and remembers what they give for the study's own rows."""

    def __init__(self, results: Results, runner: Runner) -> None:
        self._results, self._runner = results, runner

    def choose(self, model: str | None) -> str:
        """Return the model that was asked for, or the one behind the fit's scores."""
        if model is None:
            return "ensemble" if self._results.uses_ensemble else "forest"
        if not isinstance(model, str) or model not in MODELS:
            raise CfimpError(f"model must be 'ensemble' or 'forest', not {model!r}.")
        if model == "ensemble" and self._results.effect_model is None:
            raise CfimpError(
                "This fit has no ensemble. Use model='forest', or fit again with inference=True."
            )
        return model

    def __call__(self, X: Floats | None, model: str) -> tuple[Floats, Floats]:
        """Predict the rows of `X`, or else the study's own."""
        results, runner = self._results, self._runner
        if model == "forest":
            if X is None:
                return results.basis.forest.effects, self._forest.oob_std_error
            return self._forest.predict(X, runner)
        if X is None:
            return self._ensemble(self._modifiers, results.basis.forest.effects), self._errors.at(
                self._modifiers
            )
        return self._ensemble(X, self._forest.predict(X, runner, std_error=False)[0]), self._errors.at(X)

    def effects(self, X: Floats) -> Floats:
        """Return the default model's estimates for some rows, without the cost of their errors."""
        forest = self._forest.predict(X, self._runner, std_error=False)[0]
        return self._ensemble(X, forest) if self._results.uses_ensemble else forest

    def baseline(self, X: Floats | None) -> Floats:
        """Return the mean outcome of those rows, at the study's usual mix of two arms."""
        model = self._results.baseline_model
        assert model is not None
        return model.predict(self._modifiers if X is None else X[:, : self._modifiers.shape[1]])

    @cached_property
    def fitted_effects(self) -> Floats:
        """The default model's estimates for the study's rows. No tree is regrown."""
        results = self._results
        if not results.uses_ensemble:
            return results.basis.forest.effects
        return self._ensemble(self._modifiers, results.basis.forest.effects)

    @property
    def _modifiers(self) -> Floats:
        return self._results.study.X[:, : self._results.study.names.n_modifiers]

    def _ensemble(self, X: Floats, forest: Floats) -> Floats:
        model, design = self._results.effect_model, self._results.basis.forest_scores.design
        assert model is not None
        return model.predict(X, forest).clip(-design.largest_effect, design.largest_effect)

    @cached_property
    def _errors(self) -> RowErrors:
        results, model = self._results, self._results.effect_model
        assert model is not None
        data, seed = results.model_scores.data, results.basis.settings.seed
        return RowErrors.fit(model, self._modifiers, data, seed, self._runner)

    @cached_property
    def _forest(self) -> Forest:
        results, data = self._results, self._results.basis.forest_scores.data
        return Forest(
            modifier_sample(results.study), data.y_c, data.w_c, results.basis.settings, self._runner
        )


def prediction_table(
    results: Results,
    predictions: Sequence[Prediction],
    rows: Sequence[Floats | None],
    model: str,
    level: float,
) -> pd.DataFrame:
    """Return the effects, pooled over the imputed copies, each of which has its own coding of the `rows`."""
    study, logged, pairs = (
        results.study,
        results.basis.scale.logged,
        list(zip(predictions, rows, strict=True)),
    )
    values, errors = np.swapaxes([predict(X, model) for predict, X in pairs], 0, 1)
    slopes = pd.DataFrame(interval_columns(*rubin(values, errors, study_degrees(study.sampling)), level))
    table = exponentiated(slopes) if logged else slopes
    # Where cases were matched with controls, their share says nothing of anyone's risk.
    if not any(matched_on_outcome(results)) and (first := results.baseline_model) is not None:
        baseline = np.mean([predict.baseline(X) for predict, X in pairs], axis=0)
        means = arm_means(baseline, first.share, slopes["estimate"].to_numpy(), logged, mean_bounds(study))
        table["mean_treated"], table["mean_control"] = means
    return table

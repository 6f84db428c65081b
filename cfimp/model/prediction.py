"""Each row's effect and its standard error, by the causal forest alone or by the effect model."""

from functools import cached_property

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.compatibility import replaceable
from cfimp.base.errors import CfimpError
from cfimp.base.seeds import Shift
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
            cause = why_no_ensemble(self._results)
            raise CfimpError(
                f"This fit was made with {cause}, so it has no ensemble. Use model='forest', or fit again "
                "with inference=True."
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
            return self._ensemble(
                self._forest.sample.X, results.basis.forest.effects, self._leftover.oob_std_error
            )
        forest = self._forest.predict(X, runner, std_error=False)[0]
        return self._ensemble(X, forest, self._leftover.predict(X, runner)[1])

    @cached_property
    def fitted_effects(self) -> Floats:
        """The default model's estimates for the study's rows. No tree is regrown."""
        results = self._results
        if not results.uses_ensemble:
            return results.basis.forest.effects
        modifiers = results.study.X[:, : results.study.names.n_modifiers]
        return self._ensemble(modifiers, results.basis.forest.effects, np.zeros(1))[0]

    def _ensemble(self, X: Floats, forest: Floats, local_error: Floats) -> tuple[Floats, Floats]:
        model, design = self._results.effect_model, self._results.basis.forest_scores.design
        assert model is not None
        value, std_error = model.predict(X, forest, local_error)
        return value.clip(-design.largest_effect, design.largest_effect), std_error

    @cached_property
    def _forest(self) -> Forest:
        results, data = self._results, self._results.basis.forest_scores.data
        return Forest(
            modifier_sample(results.study), data.y_c, data.w_c, results.basis.settings, self._runner
        )

    @cached_property
    def _leftover(self) -> Forest:
        """A causal forest of what the effect model leaves."""
        scores, settings = self._results.model_scores, self._results.basis.settings.reseeded(Shift.RESIDUAL)
        return Forest(self._forest.sample, scores.residual, scores.data.w_c, settings, self._runner)


@replaceable
def why_no_ensemble(results: Results) -> str:
    """Return what follows "This fit was made with"."""
    return "inference=False"

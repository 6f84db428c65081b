"""Everything that is costly to compute, from which a `Fit` derives the rest."""

from dataclasses import dataclass, replace
from functools import cached_property

from cfimp.base.arrays import Columns, Floats
from cfimp.base.compatibility import Edition, Lasting, replaceable
from cfimp.designs.scales import SCALES
from cfimp.designs.scores import Scores
from cfimp.effects.model import EffectModel
from cfimp.effects.uncertainty import SIGNIFICANCE
from cfimp.importance.debiased import UNINFORMATIVE
from cfimp.importance.relearn import Importances
from cfimp.importance.verdict import Tests
from cfimp.results.basis import Basis
from cfimp.results.deferred import Deferred
from cfimp.study.study import Study


@dataclass(frozen=True, eq=False)
class Inference:
    """What ``inference=True`` adds, on the study's scale.

    Attributes
    ----------
    debiased
        By set of columns, the debiased importance and the standard error of its angle.
    shapley
        Each group's importance, divided among its members.
    effect_model, uses_ensemble
        The ensemble, and whether it gives each row's effect and score in place of the forest alone.
    priority
        Each row's effect as predicted, by whichever of those two is used, from the sequential test's earlier
        folds. It is NaN in the first fold.
    """

    debiased: dict[Columns, tuple[float, float]]
    shapley: dict[str, dict[str, float]]
    effect_model: EffectModel | None
    uses_ensemble: bool
    priority: Floats


@dataclass(frozen=True, eq=False)
class Results(Lasting):
    """The stages of one contrast's fit, with the ``call`` and the software's ``versions`` that made it."""

    basis: Basis
    importances: Importances
    inference: Inference | None
    deferred: Deferred
    call: str
    versions: dict[str, str]

    @property
    def study(self) -> Study:
        """The rows, coded for this contrast."""
        return self.basis.study

    @property
    def edition(self) -> Edition:
        """That of the study."""
        return self.study.edition

    @property
    def effect_model(self) -> EffectModel | None:
        """The ensemble, if there is one."""
        return None if self.inference is None else self.inference.effect_model

    @property
    def uses_ensemble(self) -> bool:
        """Whether the effect model, and not the forest alone, gives each row's effect."""
        return self.inference is not None and self.inference.uses_ensemble

    @property
    def priority(self) -> Floats:
        """The held-out effects by which rows are ranked, each within its fold of the sequential test."""
        return self.deferred.sequential.held_out_effect if self.inference is None else self.inference.priority

    @cached_property
    def model_scores(self) -> Scores:
        """The doubly robust scores of the effect model, on the study's scale."""
        model, scores = self.effect_model, self.basis.forest_scores
        assert model is not None
        return replace(scores, data=replace(scores.data, y_hat=model.y_hat), tau=model.held_out)

    @property
    def scale_scores(self) -> Scores:
        """Those behind every measure of how the effect varies on the study's scale."""
        return self.model_scores if self.uses_ensemble else self.basis.forest_scores

    @cached_property
    def scores(self) -> Scores:
        """Those behind every average effect, which are differences."""
        basis, on_scale = self.basis, self.scale_scores
        differences = basis.nuisance.centering.differences
        if differences is None and not basis.scale.logged:
            return on_scale
        if differences is None:
            differences = basis.scale.differences(basis.data, on_scale.tau)
        return Scores(self.study.design, basis.data, differences, on_scale.known_propensity)

    def tests_on(self, scale: str) -> Tests | None:
        """Return the verdict's tests on a scale, if the study has that scale."""
        deferred = self.deferred
        return (
            Tests(deferred.scan, deferred.sequential.p_value)
            if scale == self.study.scale
            else deferred.other_scale
        )

    @property
    @replaceable
    def p_value(self) -> float:
        """The verdict's p-value."""
        return Tests(self.deferred.scan, self.deferred.sequential.p_value).p_value(self.study.contrasts)

    @property
    def p_values(self) -> dict[str, float]:
        """The verdict's p-value on each scale that the study has, its own first."""
        study, other = self.study, self.deferred.other_scale
        return {study.scale: self.p_value} | {
            kind: other.p_value(study.contrasts) for kind in SCALES if other and kind != study.scale
        }

    @property
    def detected(self) -> bool:
        """Whether the verdict rejects a constant effect."""
        return self.p_value < SIGNIFICANCE

    @property
    def has_intervals(self) -> bool:
        """Whether the debiased importances are estimates.

        They are placeholders if no variation is detected, or if their own model of the effect is a constant.
        """
        if self.inference is None or not self.detected:
            return False
        return any(row != UNINFORMATIVE for row in self.inference.debiased.values())

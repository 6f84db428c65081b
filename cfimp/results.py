"""Everything that is costly to compute, from which a `Fit` derives the rest."""

from dataclasses import dataclass, replace
from functools import cached_property

from cfimp.base.arrays import Columns, Floats
from cfimp.base.compatibility import Edition, replaceable
from cfimp.designs.centred import Centred
from cfimp.designs.ipcw import LossModel
from cfimp.designs.scales import SCALES, Scale
from cfimp.designs.scores import Scores
from cfimp.effects.dose_response import DoseOutcomes
from cfimp.effects.model import EffectModel
from cfimp.effects.uncertainty import SIGNIFICANCE
from cfimp.forest import Sample, Settings
from cfimp.importance.debiased import UNINFORMATIVE
from cfimp.importance.relearn import Importances
from cfimp.importance.scan import Scan
from cfimp.importance.sequential import Sequential
from cfimp.importance.verdict import Tests
from cfimp.learn.centering import Centering
from cfimp.study.study import Study


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays and plain values only.

    Without inference there is no ``debiased``, ``shapley`` or ``effect_model``, and the ``sequential`` test
    and the ``scan`` wait until they are needed. ``priority`` is the effect model's prediction of each row
    from the sequential test's earlier folds; there is one exactly if that model is behind the scores.

    All of these are on the study's scale. If that is not linear, the forests may have been grown on data that
    are exact ``around`` each row's first estimate. ``other_scale`` has the tests on the scale not chosen.
    """

    study: Study
    settings: Settings
    centering: Centering
    centering_name: str
    effects: Floats
    split_frequency: Floats
    importances: Importances
    sequential: Sequential | None
    debiased: dict[Columns, tuple[float, float]] | None
    shapley: dict[str, dict[str, float]]
    call: str
    versions: dict[str, str]
    # Pickles of the first release lack these, and so take the defaults.
    scan: Scan | None = None
    effect_model: EffectModel | None = None
    priority: Floats | None = None
    unseen: LossModel | None = None
    dose_outcomes: DoseOutcomes | None = None
    around: Floats | None = None
    other_scale: Tests | None = None

    @property
    def edition(self) -> Edition:
        """That of the study."""
        return self.study.edition

    @property
    def scale(self) -> Scale:
        """The scale on which the effect's variation is measured."""
        return SCALES[self.study.scale]

    @cached_property
    def data(self) -> Centred:
        """The centred data, whose slopes are differences."""
        return self.centering.apply(self.study)

    @cached_property
    def forest_scores(self) -> Scores:
        """The doubly robust scores of the causal forest alone, on the study's scale."""
        design, data = self.scale.design(self.study.design), self.scale.centred(self.data, self.around)
        return Scores(design, data, self.effects, self.study.sampling.propensity is not None)

    @cached_property
    def model_scores(self) -> Scores:
        """Those of the effect model."""
        model, scores = self.effect_model, self.forest_scores
        assert model is not None
        return replace(scores, data=replace(scores.data, y_hat=model.y_hat), tau=model.held_out)

    @property
    def uses_ensemble(self) -> bool:
        """Whether the effect model, and not the forest alone, gives each row's effect."""
        return self.priority is not None

    @property
    def scale_scores(self) -> Scores:
        """Those behind every measure of how the effect varies on the study's scale."""
        return self.model_scores if self.uses_ensemble else self.forest_scores

    @cached_property
    def scores(self) -> Scores:
        """Those behind every average effect, which are differences."""
        own, differences = self.scale_scores, self.centering.differences
        if differences is None and not self.scale.logged:
            return own
        if differences is None:
            differences = self.scale.differences(self.data, own.tau)
        return Scores(self.study.design, self.data, differences, own.known_propensity)

    @property
    @replaceable
    def p_value(self) -> float:
        """The verdict's p-value, once the tests have been run."""
        assert self.sequential is not None
        return self.tests[self.study.scale].p_value(self.study.contrasts)

    @property
    def tests(self) -> dict[str, Tests]:
        """The verdict's tests on each scale that has them, the study's own first."""
        assert self.sequential is not None and self.scan is not None
        own = {self.study.scale: Tests(self.scan, self.sequential.p_value)}
        return own | {kind: self.other_scale for kind in SCALES if kind not in own and self.other_scale}

    @property
    def detected(self) -> bool:
        """Whether the verdict rejects a constant effect."""
        return self.p_value < SIGNIFICANCE

    @property
    def has_intervals(self) -> bool:
        """Whether the debiased importances are estimates.

        They are placeholders if no variation is detected, or if their own model of the effect is a constant.
        """
        if self.debiased is None or not self.detected:
            return False
        return any(row != UNINFORMATIVE for row in self.debiased.values())


def modifier_sample(study: Study) -> Sample:
    """Return the modifiers, as the causal forests read them."""
    count = study.names.n_modifiers
    return Sample(study.X[:, :count], study.categorical[:count], study.sampling.weights, study.sampling.units)

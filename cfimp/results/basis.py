"""The first stages of a fit, from which every later one starts: the nuisance models and the causal forest."""

from dataclasses import dataclass
from functools import cached_property

from cfimp.base.arrays import Floats
from cfimp.designs.centred import Centred
from cfimp.designs.ipcw import LossModel
from cfimp.designs.scales import SCALES, Scale, other_scale
from cfimp.designs.scores import Scores
from cfimp.forest import Sample, Settings
from cfimp.learn.centering import Centering
from cfimp.study.study import Study


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The ``centering``, the name of its ``method``, and the model of the ``loss`` of outcomes, if any."""

    centering: Centering
    method: str
    loss: LossModel | None


@dataclass(frozen=True, eq=False)
class ForestFit:
    """The causal forest, on the study's scale.

    Attributes
    ----------
    effects, split_frequency
        Each row's out-of-bag effect, and each modifier's share of the top splits.
    expansion_point
        On a scale that is not linear, any first estimates at which the forest's data were linearised.
    """

    effects: Floats
    split_frequency: Floats
    expansion_point: Floats | None


@dataclass(frozen=True, eq=False)
class Basis:
    """One contrast of a study, centred, and with its forest."""

    study: Study
    settings: Settings
    nuisance: Nuisance
    forest: ForestFit

    @property
    def scale(self) -> Scale:
        """The scale on which the effect's variation is measured."""
        return SCALES[self.study.scale]

    @cached_property
    def data(self) -> Centred:
        """The centred data, whose slopes are differences."""
        return self.nuisance.centering.apply(self.study)

    @cached_property
    def forest_scores(self) -> Scores:
        """The doubly robust scores of the causal forest alone, on the study's scale."""
        design, known = self.scale.design(self.study.design), self.study.sampling.propensity is not None
        return Scores(
            design, self.scale.centred(self.data, self.forest.expansion_point), self.forest.effects, known
        )

    def tested_data(self) -> Centred:
        """Return the data of the verdict. They owe nothing to a first estimate, which has seen every row."""
        return self.scale.centred(self.data)

    def other_scale_data(self) -> Centred | None:
        """Return the data that a fit on the other scale would test, if there is such a scale."""
        scale = other_scale(self.study)
        return None if scale is None else scale.centred(self.data)


def modifier_sample(study: Study) -> Sample:
    """Return the modifiers, as the causal forests read them."""
    count = study.names.n_modifiers
    return Sample(study.X[:, :count], study.categorical[:count], study.sampling.weights, study.sampling.units)

"""The first stages of a fit, from which every later one starts: the nuisance models and the causal forest."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.memo import AFRESH, Memo
from cfimp.designs.scales import Scale, other_scale, own_scale
from cfimp.effects.baseline import Baseline, baseline_of
from cfimp.effects.positivity import (
    MOST_EXTRAPOLATED,
    NO_OVERLAP,
    Support,
    extrapolated_share,
    find_support,
    unexplained_share,
)
from cfimp.forest import Sample, Settings
from cfimp.learn.centering import Centering
from cfimp.study.censoring import LossModel
from cfimp.study.centred import LEAST_TILT, Centred, Tilt
from cfimp.study.scores import Scores
from cfimp.study.study import Study
from cfimp.study.treatment import COMPLIERS, TARGETS


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The ``centering``, the name of its ``method``, any model of the ``loss`` of outcomes,
    and the ``support``.
    """

    centering: Centering
    method: str
    loss: LossModel | None
    support: Support

    @classmethod
    def of(
        cls, study: Study, centering: Centering, method: str, loss: LossModel | None, memo: Memo = AFRESH
    ) -> "Nuisance":
        """Return the record of some models, with the support that they give."""
        data = centering.apply(study)
        given = (
            study.X,
            data.w,
            data.w_hat,
            data.w_variance,
            data.weights,
            data.cluster,
            data.strata,
            data.clipped,
        )
        return cls(centering, method, loss, memo(partial(find_support, study, data), "support", *given))

    def apply(self, study: Study) -> Centred:
        """Return the centred data of all the study's rows."""
        return replace(self.centering.apply(study), extrapolated=self.support.extrapolated)

    def tilted(self, study: Study, data: Centred, target: str) -> Centred:
        """Return those `data`, weighted to describe a population."""
        if target == "all":
            return data
        if target == COMPLIERS and data.uptake is not None:
            return data.tilted(Tilt(target, data.uptake, data.uptake, data.uptake * data.balancing))
        if target == "overlap" and (common := self.centering.common_overlap) is not None:
            return data.tilted(Tilt(target, common[0], common[1], common[0] * data.balancing))
        return data.tilted(study.design.treatment.tilt(target, data))

    def supported_targets(self, study: Study) -> tuple[str, ...]:
        """Return the populations that the data can speak for, from the widest."""
        if unexplained_share(data := self.apply(study)) < NO_OVERLAP:
            return ()
        if study.uptake:
            return (COMPLIERS, "all") * (extrapolated_share(data) < MOST_EXTRAPOLATED)
        return tuple(
            target
            for target in TARGETS
            if not study.design.treatment.target_refusal(target)
            and (
                target == "overlap"
                or extrapolated_share(self.tilted(study, data, target)) < MOST_EXTRAPOLATED
            )
        )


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
        return own_scale(self.study)

    @property
    def largest_effect(self) -> float:
        """The most that an effect on that scale can be."""
        return np.inf if self.scale.logged else self.study.design.largest_effect

    @property
    def tests_odds(self) -> bool:
        """Whether variation is measured from one odds ratio, as it is for cases matched with controls."""
        return self.nuisance.centering.constant_odds is not None

    @cached_property
    def data(self) -> Centred:
        """The centred data of all, whose slopes are differences. The effect is learnt from these."""
        return self.nuisance.apply(self.study)

    @cached_property
    def baseline(self) -> Baseline:
        """The risk, or the mean outcome, that the modifiers predict."""
        return baseline_of(self.study, self.data, self.settings.seed)

    def baseline_on(self, scale: Scale) -> Baseline:
        """Return it for effects on either scale."""
        return replace(self.baseline, logged=scale.logged)

    @property
    def target(self) -> str:
        """The population that the tables describe."""
        return self.study.target or "all"

    @cached_property
    def target_data(self) -> Centred:
        """The centred data of the population that the tables describe."""
        return self.nuisance.tilted(self.study, self.data, self.target)

    @cached_property
    def target_weights(self) -> Floats:
        """Its weights, which here are above 0 also in a stratum that allows no comparison."""
        data = self.target_data
        if self.target == "all":
            return self.study.row_weights
        return np.where(data.compared, data.weights, LEAST_TILT)

    def in_target(self, sample: Sample) -> Sample:
        """Return the forests' sample of the modifiers, weighted to that population."""
        return sample if self.target == "all" else sample.reweighted(self.target_weights)

    @cached_property
    def supported_targets(self) -> tuple[str, ...]:
        """The populations that the data can speak for, from the widest."""
        return self.nuisance.supported_targets(self.study)

    def answers_for(self, target: str) -> bool:
        """Say whether a population gets numbers: the data can speak for it, or the user has asked for it."""
        return target in (*self.supported_targets, self.target) or self.study.extrapolates == (0, 1)

    @cached_property
    def forest_scores(self) -> Scores:
        """The doubly robust scores of the causal forest alone, for all and on the study's scale."""
        return self._forest_scores(self.data)

    @cached_property
    def target_forest_scores(self) -> Scores:
        """The same, for the population that the tables describe."""
        return self.forest_scores if self.target == "all" else self._forest_scores(self.target_data)

    def _forest_scores(self, data: Centred) -> Scores:
        design, known = self.scale.design(self.study.design), self.study.sampling.propensity is not None
        return Scores(
            design, self.scale.centred(data, self.forest.expansion_point), self.forest.effects, known
        )

    def tested_data(self) -> Centred:
        """Return the data of the verdict. They owe nothing to a first estimate, which has seen every row."""
        return self.scale.centred(self.target_data)

    def other_scale_data(self) -> Centred | None:
        """Return the data that a fit on the other scale would test, if there is such a scale."""
        scale = other_scale(self.study)
        return None if scale is None else scale.centred(self.target_data)


def modifier_sample(study: Study) -> Sample:
    """Return the modifiers, as the causal forests read them."""
    return Sample(*study.modifiers, study.sampling.weights, study.sampling.units)

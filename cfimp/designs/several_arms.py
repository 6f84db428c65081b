"""A treatment with several arms, of which one is compared with the reference."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name, listing
from cfimp.columns.values import Values, find_levels
from cfimp.designs.two_arms import TwoArms
from cfimp.study.centred import Centred, Weighting
from cfimp.study.kind import MAX_ARMS
from cfimp.study.study import Study
from cfimp.study.treatment import UNCLIPPED, Arm, Clip


@dataclass(frozen=True)
class OneOfSeveral(TwoArms):
    """Coded 1 for ``treated``, 0 for the reference ``control``, and from 2 for the other ``levels``.

    The propensity is the chance of the treated arm, among those who got one of the two. The treatment's
    variance also holds the chance of getting one of the two, so each arm's own chance follows from them.
    """

    kind = "one_of_several"
    saved = {**TwoArms.saved, "levels": tuple[str, ...]}

    levels: tuple[str, ...]

    @classmethod
    def among(cls, values: Values, name: str) -> Self:
        """Return the second level against the first: a coding that is the same whatever the reference."""
        levels = values.as_factor().levels or ()
        if not 2 <= len(levels) <= MAX_ARMS:
            raise CfimpError(
                f"reference= needs a treatment with 2 to {MAX_ARMS} arms, but {name!r} has {len(levels):,} "
                "values. Check the column, merge its values, or leave out reference= if it is a dose."
            )
        return cls(levels[1], levels[0], levels)

    def level_of(self, given: object, argument: str, name: str) -> str:
        """Return the level that an `argument` names."""
        (at,) = find_levels([level_name(given)], self.levels)
        if at is None:
            raise CfimpError(
                f"{argument} names {level_name(given)!r}, but the treatment {name!r} has "
                f"{listing(self.levels)}."
            )
        return self.levels[at]

    def accepts(self, w: Floats) -> bool:
        return super().accepts(w) and len(self.every_arm) == len(self.levels)

    @property
    def every_arm(self) -> tuple[Arm, ...]:
        others = (level for level in self.levels if level not in (self.treated, self.control))
        return *self.arms, *(Arm("other", level, code) for code, level in enumerate(others, 2))

    def contrasted(self, w: Floats) -> Mask:
        return w < 2

    @property
    def alone(self) -> TwoArms:
        return TwoArms(self.treated, self.control)

    def target_refusal(self, target: str) -> str:
        return (
            "target='treated' has no meaning with several arms, whose comparisons all describe one "
            "population. "
            "Use target='control' for those in the reference arm, or compare two arms with contrast=."
            if target == "treated" and len(self.levels) > 2
            else ""
        )

    def chance_of(self, code: int, propensity: Floats, data: Centred) -> Floats:
        return super().chance_of(code, propensity, data) * _either(data.w_hat, data.w_variance)

    def weighting(self, w: Floats, w_hat: Floats, variance: Floats, weights: Floats, clip: Clip) -> Weighting:
        low, high = clip
        either = _either(w_hat, variance)
        treated, control = np.maximum(either * w_hat, low), np.maximum(either * (1 - w_hat), 1 - high)
        clipped = (treated == low) | (control == 1 - high)
        return Weighting(treated / (treated + control), (w == 1) / treated - (w == 0) / control, clipped)

    def weighting_in_strata(self, w: Floats, w_hat: Floats, variance: Floats, weights: Floats) -> Weighting:
        """The chances were kept clear of 0 stratum by stratum, when they were estimated."""
        return self.weighting(w, w_hat, variance, weights, UNCLIPPED)

    def overlap_condition(self, data: Centred, spread: Callable[[float, float], str]) -> str:
        chance = np.concatenate([self.chance_of(code, data.w_hat, data)[data.compared] for code in (0, 1)])
        return f"Everyone must have a chance of each arm. That chance {spread(chance.min(), chance.max())}."


def reference_level(study: Study, given: object) -> str:
    """Return the level that the argument ``reference`` names."""
    treatment = study.design.treatment
    assert isinstance(treatment, OneOfSeveral)
    return treatment.level_of(given, "reference", study.treatment)


def contrast_in(study: Study, treated: str, control: str) -> Study:
    """Return a study of several arms, coded for one arm against another."""
    before, sampling = study.design.treatment, study.sampling
    after = OneOfSeveral(treated, control, before.levels)
    code_of = {arm.level: float(arm.code) for arm in after.every_arm}
    codes = np.array([code_of[arm.level] for arm in sorted(before.every_arm, key=lambda arm: arm.code)])
    if sampling.arm_chances is not None:
        given, known = (
            pair_of(sampling.arm_chances, before.levels, treated, control)[0],
            sampling.propensity is not None,
        )
        sampling = replace(
            sampling,
            arm_chances=None,
            propensity=given if known else None,
            supplied_propensity=None if known else given,
        )
    design = replace(study.design, treatment=after)
    return replace(study, w=codes[study.w.astype(int)], design=design, sampling=sampling)


def pair_of(chances: Floats, levels: Sequence[str], treated: str, control: str) -> tuple[Floats, Floats]:
    """Return a contrast's propensity and its treatment's variance, from ``chances[row, level]``."""
    first, second = (chances[:, levels.index(level)] for level in (treated, control))
    return first / (first + second), first * second / (first + second)


def _either(w_hat: Floats, variance: Floats) -> Floats:
    return variance / (w_hat * (1 - w_hat))

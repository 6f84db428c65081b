"""A treatment with two arms: treated and control."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.base.names import level_name, listing, no_yes
from cfimp.base.weighted import effective_rows, moments, standardize
from cfimp.columns.values import Values, find_levels
from cfimp.study.association import most_associated
from cfimp.study.centred import Centred, Weighting
from cfimp.study.kind import MAX_ARMS, MIN_ARM_ROWS
from cfimp.study.study import Study
from cfimp.study.treatment import EXTREME_SHARE, PROPENSITY_CLIP, Arm, Clip, Treatment, chance_limits

if TYPE_CHECKING:
    from cfimp.study.scores import Scores

EXTREME_PROPENSITY = (0.05, 0.2)  # in the same form: below it, overlap is weak
# Within strata, weights are limited by each stratum's own share treated, so more rows must be extreme.
EXTREME_SHARE_IN_STRATA = 0.25
TRIMS = (0.0, 0.01, 0.05, 0.1)  # none, and the usual rules of thumb


@dataclass(frozen=True)
class WeakOverlap(Fact):
    """Some rows were almost sure to get the treatment that they got.

    ``extreme`` rows, a ``share`` of the target population, have a propensity outside ``limits``; ``closest``
    is the covariate most associated with that, and ``clipped`` counts the rows whose weight was limited.
    """

    code = "overlap"
    limits: tuple[float, float]
    extreme: int
    share: float
    closest: str | None
    clipped: int


@dataclass(frozen=True)
class TwoArms(Treatment):
    """Coded 1 for the level ``treated``, and 0 for the level ``control``."""

    kind = "two_arms"
    saved: ClassVar[Mapping[str, Any]] = {"treated": str, "control": str}
    mean_is_probability = True
    refusals = {"dose response": "The treatment has two arms, and so no curve along a dose. See means()."}
    more = "treatment"
    no_chance = "had almost no chance of one of the treatments"
    imbalance_name = "Absolute standardised difference"

    treated: str
    control: str

    @classmethod
    def recognise(cls, values: Values, name: str, contrast: Sequence[object] | None) -> Self:
        levels = values.as_factor().levels or ()
        if len(levels) < 2:
            found = f"only one value, {levels[0]!r}" if levels else "no values"
            raise CfimpError(
                f"The treatment {name!r} has {found}. An effect needs treated and untreated rows."
            )
        if contrast is not None:
            return cls(*_given_contrast(levels, name, contrast))
        if (inferred := no_yes(levels)) is None:
            small = np.unique(values.data[~values.missing], return_counts=True)[1] < MIN_ARM_ROWS
            first, second = (levels[at] for at in np.argsort(small, kind="stable")[:2])
            raise CfimpError(
                f"The treatment {name!r} has the values {listing(levels)}. Say which two to compare with "
                f"contrast=(treated, control), such as contrast=({second!r}, {first!r}) or the reverse."
                + (
                    f" To compare every arm with one, name it, as in reference={first!r}."
                    if 2 < len(levels) <= MAX_ARMS and not small.any()
                    else ""
                )
            )
        return cls(*inferred)

    def encode(self, values: Values) -> Floats:
        factor, codes = values.as_factor(), {arm.level: arm.code for arm in self.every_arm}
        return factor.recode([codes.get(level, np.nan) for level in factor.levels or ()])

    def check(self, w: Floats, name: str) -> None:
        for arm in self.every_arm:
            if (count := int((w == arm.code).sum())) < MIN_ARM_ROWS:
                raise CfimpError(
                    f"Too few rows in an arm: {name!r} is {arm.level!r} in {count} of the {len(w):,} usable "
                    f"rows, and each arm needs at least {MIN_ARM_ROWS}."
                )

    @property
    def arms(self) -> tuple[Arm, ...]:
        return Arm("treated", self.treated, 1), Arm("control", self.control, 0)

    def variance(self, w: Floats, w_hat: Floats, regress: Callable[[Floats], Floats]) -> Floats:
        return w_hat * (1 - w_hat)

    def weighting(self, w: Floats, w_hat: Floats, variance: Floats, weights: Floats, clip: Clip) -> Weighting:
        chance = w_hat.clip(*clip)
        return Weighting(chance, (w - chance) / (chance * (1 - chance)), chance != w_hat)

    def unlikely(self, data: Centred) -> Mask:
        low, high = chance_limits(data.w, data.weights, *PROPENSITY_CLIP)
        control, treated = (self.chance_of(code, data.w_hat, data) for code in (0, 1))
        # Within strata, the chances owe too much to who happened to be treated in each.
        return np.column_stack([control < 1 - high, treated < low]) & (data.strata is None)

    def trimmed(self, data: Centred) -> dict[float, Mask]:
        least = np.minimum(*(self.chance_of(arm.code, data.w_hat, data) for arm in self.arms))
        return {trim: data.compared & (least >= trim * (1 - 1e-12)) for trim in TRIMS}

    def step(self, data: Centred) -> float:
        return 1.0

    def upper_half(self, w: Floats) -> Mask:
        return w == 1

    def imbalance(self, values: Floats, data: Centred) -> tuple[float, float]:
        """Return standardised differences, on one scale, without and with inverse-probability weights."""
        treated, control, inverse = data.w == 1, data.w == 0, data.weights * np.abs(data.balancing)
        (mean1, sd1), (mean0, sd0) = (
            moments(values, data.sampling_weights * rows) for rows in (treated, control)
        )
        after = moments(values, inverse * treated)[0] - moments(values, inverse * control)[0]
        return standardize(mean1 - mean0, sd1, sd0), standardize(after, sd1, sd0)

    def imbalance_variance(self, data: Centred) -> float:
        inverse = data.weights * np.abs(data.balancing)
        return sum(1 / effective_rows(inverse[data.w == arm.code]) for arm in self.arms)

    def checks(self, study: Study, scores: Scores) -> Iterator[Fact]:
        data = scores.data
        low, high = chance_limits(data.w, data.weights, *EXTREME_PROPENSITY)
        treated, control = (self.chance_of(arm.code, data.w_hat, data) for arm in self.arms)
        described = {"overlap": False, **{arm.role: data.w == arm.code for arm in self.arms}}
        rows = data.compared & described.get(study.target or "all", True)
        # An arm's own population needs only counterparts in the other arm.
        extreme = rows & (
            (treated < low) & (study.target != "treated") | (1 - control > high) & (study.target != "control")
        )
        if extreme.any():
            share = float(extreme.sum() / rows.sum())
            yield WeakOverlap(
                (low, high),
                int(extreme.sum()),
                share,
                most_associated(study, extreme.astype(float), study.row_weights),
                int(np.sum(data.clipped & (data.w != {"treated": 1, "control": 0}.get(study.target or "")))),
                serious=share >= (EXTREME_SHARE if data.strata is None else EXTREME_SHARE_IN_STRATA),
            )

    def comparison(self, name: str, arms: str) -> str:
        return f"{name} ({arms})"

    def summary(self, w: Floats) -> str:
        return " against ".join(
            f"{arm.level} ({arm.role}, {(w == arm.code).sum():,} rows)" for arm in self.arms
        )

    def overlap_condition(self, data: Centred, spread: Callable[[float, float], str]) -> str:
        seen = spread(data.w_hat[data.compared].min(), data.w_hat[data.compared].max())
        return f"Everyone must have a chance of either treatment. That of being treated {seen}."


def _given_contrast(levels: Sequence[str], name: str, contrast: Sequence[object]) -> tuple[str, str]:
    if not isinstance(contrast, list | tuple) or len(contrast) != 2:
        raise CfimpError(f"contrast must be a pair (treated, control), not {contrast!r}.")
    wanted = [level_name(level) for level in contrast]
    found = []
    for level, at in zip(wanted, find_levels(wanted, levels), strict=True):
        if at is None:
            raise CfimpError(f"contrast names {level!r}, but the treatment {name!r} has {listing(levels)}.")
        found.append(levels[at])
    if found[0] == found[1]:
        raise CfimpError(f"contrast names {found[0]!r} twice. Give two different levels of {name!r}.")
    return found[0], found[1]


def inverse_weighting(w: Floats, w_hat: Floats, propensity: Floats, weights: Floats) -> Weighting:
    """Return the weights of a `propensity` that is limited only where a row's own weight divides by it."""
    low, high = chance_limits(w, weights, *PROPENSITY_CLIP)
    balancing = (2 * w - 1) / np.where(w == 1, propensity, 1 - propensity)
    return Weighting(propensity, balancing, np.where(w == 1, w_hat < low, w_hat > high))

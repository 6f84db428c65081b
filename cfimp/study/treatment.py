"""What every kind of treatment provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.columns.scope import Scope
from cfimp.columns.values import Values
from cfimp.formula.part import Entry
from cfimp.study.centred import VARIANCE_FLOOR, Centred, Tilt, Weighting, floored_weighting
from cfimp.study.kind import Kind
from cfimp.study.study import Study

if TYPE_CHECKING:
    from cfimp.study.scores import Scores


#: The populations that results can describe, from the widest.
TARGETS = ("all", "treated", "control", "overlap")
COMPLIERS = "compliers"  # the target of a study with an instrument
EXTREME_SHARE = 0.05  # fewer rows than this with weak overlap seldom move the average effect

#: The least and the greatest propensity that weights use.
Clip = tuple[float, float]
UNCLIPPED: Clip = (0.0, 1.0)
#: What not every kind of treatment offers.
Offer = Literal[
    "known propensity", "propensity plot", "baseline risk", "means by arm", "rule", "dose response", "ratio"
]

# The chance of being in an arm is kept above the lesser of a number, and a part of the arm's share of the
# rows. Then no row counts for more than 100 others, or in a rare arm for ten times the arm's usual row.
PROPENSITY_CLIP = (0.01, 0.1)


class Arm(NamedTuple):
    """One of the groups that are compared: its ``role``, its ``level`` in the data, and its ``code`` in w."""

    role: str
    level: str
    code: int


class Treatment(Kind, ABC):
    """A kind of treatment: its coding, balancing weights, target populations, checks and words.

    Its paragraphs of the report are in ``templates/treatments/<kind>.html``. In the methods that return
    words, `name` is the treatment's name as it stands in a sentence.
    """

    #: With a reference arm, the levels of all arms.
    levels: tuple[str, ...] = ()
    #: Whether its mean is a probability, which must be kept within 0 to 1.
    mean_is_probability: ClassVar[bool]
    #: The error message for each thing that it does not offer.
    refusals: ClassVar[Mapping[Offer, str]] = {}
    #: What follows "the outcome is higher with".
    more: ClassVar[str]
    #: What is said of the rows that are `unlikely` to be in an arm.
    no_chance: ClassVar[str]
    #: What `imbalance` measures, as the title of an axis.
    imbalance_name: ClassVar[str]

    @classmethod
    @abstractmethod
    def recognise(cls, values: Values, name: str, contrast: Sequence[object] | None) -> Self | None:
        """Return a treatment of this kind if the values and the caller's `contrast` are one."""

    @abstractmethod
    def encode(self, values: Values) -> Floats:
        """Return a number for each row; NaN if it is missing or outside the comparison."""

    @abstractmethod
    def check(self, w: Floats, name: str) -> None:
        """Refuse a treatment that cannot be analysed in the rows used."""

    def remark(self, w: Floats, entry: Entry, scope: Scope) -> None:  # noqa: B027
        """Note how the treatment was read, or doubt it."""

    def accepts(self, w: Floats) -> bool:
        """Say whether a saved study's treatments can be of this kind."""
        levels = [arm.level for arm in self.every_arm]
        return not levels or (len(set(levels)) == len(levels) and bool(np.isin(w, range(len(levels))).all()))

    @property
    def contrast(self) -> tuple[str, str] | None:
        """The levels of the two `arms`, if there are any."""
        return (self.arms[0].level, self.arms[1].level) if self.arms else None

    @property
    def arms(self) -> tuple[Arm, ...]:
        """The groups that are compared, treated first. Each is also a target population."""
        return ()

    @property
    def every_arm(self) -> tuple[Arm, ...]:
        """The `arms`, and then any others that the study has."""
        return self.arms

    def contrasted(self, w: Floats) -> Mask:
        """Return the rows that got one of the treatments compared."""
        return np.ones(len(w), bool)

    @property
    def alone(self) -> Treatment:
        """The treatment of a study that has only the `contrasted` rows."""
        return self

    def chance_of(self, code: int, propensity: Floats, data: Centred) -> Floats:
        """Return each row's chance of one of the `arms`, given that of the treated against the control."""
        return propensity if code else 1 - propensity

    def target_refusal(self, target: str) -> str:
        """Say why one of the `TARGETS` has no meaning for this treatment, and what to do; or nothing."""
        return ""

    def tilt(self, target: str, data: Centred) -> Tilt:
        """Return the population of an arm, or that of the overlap weights, given the data of all."""
        if target == "overlap":  # centred again, so that its effect is the slope of a regression
            balancing = data.w_c - np.average(data.w_c, weights=data.weights)
            return Tilt(
                target, data.w_variance * ~data.extrapolated.any(axis=1), balancing * data.w_c, balancing
            )
        code = next(arm.code for arm in self.arms if arm.role == target)
        expected = self.chance_of(code, data.w_hat, data) * ~data.extrapolated[:, code]
        balancing = self.chance_of(code, data.propensity, data) * data.balancing
        return Tilt(target, expected, 1.0 * (data.w == code), balancing)

    @abstractmethod
    def unlikely(self, data: Centred) -> Mask:
        """Return, by row and arm's code, whether the estimated chance of that arm is all but nil."""

    def offers(self, what: Offer) -> bool:
        """Say whether something can be had for this kind of treatment."""
        return what not in self.refusals

    def require(self, what: Offer) -> None:
        """Refuse by name what this kind of treatment does not offer."""
        if not self.offers(what):
            raise CfimpError(self.refusals[what])

    @abstractmethod
    def variance(self, w: Floats, w_hat: Floats, regress: Callable[[Floats], Floats]) -> Floats:
        """Return Var(W | X). `regress` gives held-out estimates of any quantity's mean given X."""

    @abstractmethod
    def weighting(self, w: Floats, w_hat: Floats, variance: Floats, weights: Floats, clip: Clip) -> Weighting:
        """Return the balancing weights."""

    def weighting_in_strata(self, w: Floats, w_hat: Floats, variance: Floats, weights: Floats) -> Weighting:
        """Return them for a comparison within strata."""
        return floored_weighting(w, w_hat, variance, weights, VARIANCE_FLOOR)

    @abstractmethod
    def trimmed(self, data: Centred) -> dict[float, Mask]:
        """Return the rows that each amount of trimming keeps, from 0, which keeps all."""

    @abstractmethod
    def step(self, data: Centred) -> float:
        """Return the change in the treatment that an E-value refers to."""

    @abstractmethod
    def upper_half(self, w: Floats) -> Mask:
        """Return the rows of the first of Table 1's two columns."""

    @abstractmethod
    def imbalance(self, values: Floats, data: Centred) -> tuple[float, float]:
        """Return how far a covariate is related to the treatment, before and after adjustment."""

    @abstractmethod
    def imbalance_variance(self, data: Centred) -> float:
        """Return the variance of the imbalance after adjustment, for independent rows and by chance alone."""

    @abstractmethod
    def checks(self, study: Study, scores: Scores) -> Iterator[Fact]:
        """Yield the facts about overlap, and whatever else can be amiss with this kind of treatment."""

    @abstractmethod
    def comparison(self, name: str, arms: str) -> str:
        """Return what follows "the effect of". `arms` says which are compared, if there are any."""

    def per(self, unit: str) -> str:
        """Return what follows an effect's unit, given the treatment's own `unit`, which may be empty."""
        return ""

    @abstractmethod
    def summary(self, w: Floats) -> str:
        """Return what follows the treatment's name in the summary."""

    @abstractmethod
    def overlap_condition(self, data: Centred, spread: Callable[[float, float], str]) -> str:
        """Return what overlap means, and what was seen of it. `spread` words a range of probabilities."""


def chance_limits(w: Floats, weights: Floats, most: float, part: float) -> tuple[float, float]:
    """Return the least chance of the treated arm, and one less the least chance of the control."""
    treated, control = (float(np.average(w == code, weights=weights)) for code in (1, 0))
    return min(most, part * treated), 1 - min(most, part * control)

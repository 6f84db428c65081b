"""What every kind of outcome provides."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.fact import Fact
from cfimp.base.names import unit_in
from cfimp.base.weighted import standard_deviation
from cfimp.columns.values import Remarks, Values
from cfimp.study.kind import Kind
from cfimp.study.links import LINEAR, LOG_LINEAR, LOGISTIC, Link, Response
from cfimp.study.study import Study
from cfimp.study.treatment import Arm

if TYPE_CHECKING:
    from cfimp.study.censoring import LossLearner, LossModel

# VanderWeele and Ding (2017): a standardised difference d is like a risk ratio of exp(0.91 d).
LOG_RATIO_PER_SD = 0.91


@dataclass(frozen=True)
class FewRows:
    """The rows, and if they are weighted, the number of unweighted rows that they are worth."""

    rows: int
    effective: float | None


@dataclass(frozen=True)
class SmallArm:
    """The rows with one level of the treatment, and if they are weighted, their worth."""

    level: str
    rows: int
    effective: float | None


@dataclass(frozen=True)
class NoEvent:
    """A level of the treatment at which nobody had the event."""

    level: str


@dataclass(frozen=True)
class RareOutcome:
    """The rows with the rarer of an outcome's two values."""

    rows: int


@dataclass(frozen=True)
class FewEventsByHorizon:
    """The events that were seen by the horizon."""

    events: int


Shortfall: TypeAlias = FewRows | SmallArm | NoEvent | RareOutcome | FewEventsByHorizon


class Subject(NamedTuple):
    """What an outcome is called: a ``name`` from the user, or a phrase of ours, which is never quoted.

    ``expression`` is the part of the formula that it stands for.
    """

    name: str
    is_phrase: bool
    expression: str


class Outcome(Kind):
    """A kind of outcome: how it becomes one number for each row, its checks and its words.

    The defaults suit a number on an unbounded scale. In the methods that return words, `name` is the
    outcome's name as it stands in a sentence.
    """

    #: Its paragraphs of the report are in ``templates/outcomes/<template>.html``.
    template: ClassVar[str] = "plain"
    #: The least and the greatest mean that the outcome can have.
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    #: Whether it is 0 or 1, so that its mean can be modelled as a probability.
    mean_is_probability: ClassVar[bool] = False
    #: The factor from an effect to the unit in which it is shown.
    display_factor: ClassVar[float] = 1.0
    #: That unit. If it is empty, the unit comes from the outcome's label.
    unit: ClassVar[str] = ""
    #: Which way is better, ``"higher"`` or ``"lower"``, if that may be presumed.
    presumed_benefit: ClassVar[str | None] = None
    #: 1 if those with a higher mean are at higher risk, -1 if they are at lower, and 0 if it is no risk.
    risk_gradient: ClassVar[int] = 0
    #: What a treatment makes higher or lower.
    noun: ClassVar[str] = "outcome"
    #: What its mean is called, and what two of those give when divided.
    mean_noun: ClassVar[str] = "mean"
    ratio_name: ClassVar[str] = "ratio of means"
    #: The row of `Fit.ate` that has that ratio on either scale, if it is customary to give one.
    ratio_row: ClassVar[str] = ""

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        """Return an outcome of this kind if the values of the rows used are one."""
        return None

    def encode(self, values: Values, name: str, remarks: Remarks) -> Floats:
        """Check the values that were recognised, and return one number for each row."""
        return values.data

    def rescored(self, study: Study) -> Study:
        """Return the study with any coding of the outcome that needs its weights."""
        return study

    @property
    def difference_name(self) -> str:
        """What a difference between the arms is called."""
        return f"{self.mean_noun} difference".removeprefix("mean ")

    @property
    def scored_categories(self) -> Mapping[str, float]:
        """The number that stands for each category of an ordinal outcome, from the lowest."""
        return {}

    @property
    def largest_effect(self) -> float:
        """The largest difference that two means can have."""
        return self.bounds[1] - self.bounds[0]

    @property
    def link(self) -> Link:
        """The scale on which an effect on its mean is most often constant."""
        return Link(*self.bounds)

    def has_true_zero(self, seen: Floats) -> bool:
        """Say whether 0 is a natural floor of these outcomes, so that a ratio or a logarithm is apt."""
        return self.bounds[0] == 0

    def exact_limits(self, mean: float, size: float, level: float) -> tuple[float, float] | None:
        """Return any limits that hold however few differ, for the mean of `size` rows or units of time."""
        return None

    @property
    def exposure(self) -> Floats | None:
        """Each row's time at risk, if its outcome is a count over that."""
        return None

    def log_ratio_per_unit(self, y: Floats, weights: Floats) -> float:
        """Return the log risk ratio that an effect of 1 amounts to, for an E-value."""
        return LOG_RATIO_PER_SD / standard_deviation(y, weights)

    def accepts(self, study: Study) -> bool:
        """Say whether a saved study can have had this outcome."""
        known = study.seen[~np.isnan(study.seen)]
        return len(known) > 0 and (not self.mean_is_probability or bool(np.isin(known, (0, 1)).all()))

    def unadjusted(self, study: Study) -> Floats:
        """Return outcomes whose mean in each arm's rows is the crude one; NaN for a row that has no part."""
        return study.seen

    def without(self, rows: Mask) -> Self:
        """Return the outcome as it would be if that of some rows were missing. Its arrays are then 0."""
        arrays = {name: np.where(rows, 0, values) for name, values in self.arrays.items()}
        return replace(self, **arrays) if arrays else self  # type: ignore[type-var]

    def response(self, study: Study) -> Response:
        """Return what the conventional regression of this kind of outcome takes."""
        family = LOGISTIC if self.mean_is_probability else LOG_LINEAR if study.scale == "ratio" else LINEAR
        return Response(family, study.seen)

    def events(self, study: Study) -> Mask | None:
        """Return the rows that were seen to have the event, if this kind of outcome has one."""
        return None

    def pseudo_outcomes(self, study: Study, learner: LossLearner) -> tuple[Floats, LossModel | None]:
        """Return outcomes that make up for those which are not known, and the model of their loss, if any."""
        return (study.y, None) if study.y_seen is None else learner.for_exposure(None)

    def losses(self, study: Study) -> dict[str, Mask]:
        """Return, under the words that follow their number, the rows whose outcome was not simply seen."""
        return {
            "lack the outcome" + (" or a confounder" if study.drawn is not None else ""): np.isnan(study.seen)
        }

    def at_risk(self, rows: Mask, times: Floats) -> Codes:
        """Count, of some rows, those still followed at each time. Without follow-up, that is all."""
        return np.full(len(times), rows.sum())

    @property
    def has_competing(self) -> bool:
        """Whether another event can prevent it."""
        return False

    def competing(self, study: Study) -> Floats | None:
        """Return values whose mean in an arm is its crude risk of that by the horizon, if anyone had it."""
        return None

    @property
    def crude_curve_name(self) -> str:
        """The estimator of the unadjusted curves of risk; empty if there are none."""
        return ""

    def follow_up_checks(self, study: Study, loss: LossModel | None) -> Iterator[Fact]:
        """Yield the facts about how long the rows were followed."""
        yield from ()

    def shortfalls(self, study: Study, arms: Sequence[Arm]) -> Iterator[Shortfall]:
        """Yield whatever the study has too few of, for an outcome of this kind."""
        yield from ()

    def checks(self, residual: Floats) -> Iterator[Fact]:
        """Yield what is amiss in the part of the outcome that the models leave."""
        yield from ()

    def labelled(self, labels: Mapping[str, str]) -> Self:
        """Return the outcome as it is spoken of, given the display names of the columns."""
        return self

    @property
    def expressions(self) -> tuple[str, ...]:
        """The parts of the outcome, as the formula has them, which a user may label."""
        return ()

    @property
    def levels(self) -> tuple[str, ...]:
        """The values from the data that its words may quote."""
        return ()

    @property
    def subject(self) -> Subject | None:
        """What stands for the outcome in a sentence, if its name in the formula cannot."""
        return None

    @property
    def time_limit(self) -> float | None:
        """The time up to which effects are measured, if there is one."""
        return None

    @property
    def deadline(self) -> str:
        """What follows "the event occurred", if only those up to some time count."""
        return ""

    @property
    def time_unit(self) -> str:
        """The unit of the times of follow-up, if there are any and it is known."""
        return ""

    def unit_given(self, label: str) -> str:
        """Return the unit of an effect, given the outcome's label."""
        return self.unit or unit_in(label)

    def follow_up(self, study: Study) -> str:
        """Return a sentence that says how well the rows were followed, or nothing."""
        what = "The outcome" + (" or a confounder" if study.drawn is not None else "")
        lacking = int(np.isnan(study.seen).sum())
        return f"{what} is not known for {lacking:,} of them, which is corrected for." if lacking else ""

    def tally(self, rows: Mask) -> str:
        """Return what the crude mean of some rows was counted from, if that needs saying."""
        return ""

    def measure(self, name: str) -> str:
        """Return what the treatment is said to change."""
        return name

    def definition(self, name: str) -> str:
        """Return a sentence for the report that says how the outcome was coded, or nothing."""
        return ""

    def summary(self) -> str:
        """Return what follows the outcome's name in the summary."""
        return ""

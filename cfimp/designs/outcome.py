"""What every kind of outcome provides."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.fact import Fact
from cfimp.base.names import unit_in
from cfimp.designs.life_table import Hazards
from cfimp.designs.shortfalls import Shortfall
from cfimp.designs.treatment import Arm
from cfimp.study.moments import standard_deviation
from cfimp.study.study import Study
from cfimp.study.values import Remarks, Values

# VanderWeele and Ding (2017): a standardised difference d is like a risk ratio of exp(0.91 d).
LOG_RATIO_PER_SD = 0.91


class Subject(NamedTuple):
    """What an outcome is called: a ``name`` from the user, or a phrase of ours, which is never quoted."""

    name: str
    is_phrase: bool


class Outcome:
    """A kind of outcome: how it becomes one number for each row, its checks and its words.

    The defaults suit a number on an unbounded scale. In the methods that return words, `name` is the
    outcome's name as it stands in a sentence.
    """

    #: The key of this class in a study and in a saved fit.
    kind: ClassVar[str]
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
    #: What a treatment makes higher or lower.
    noun: ClassVar[str] = "outcome"
    #: What two of its means give when divided.
    ratio_name: ClassVar[str] = "ratio of means"

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        """Return an outcome of this kind if the values of the rows used are one."""
        return None

    def encode(self, values: Values, name: str, remarks: Remarks) -> Floats:
        """Check the values that were recognised, and return one number for each row."""
        return values.data

    def record(self) -> dict[str, Any]:
        """Return the fields of `Study`, beside the kind, from which `restore` makes this outcome again."""
        return {}

    @classmethod
    def restore(cls, study: Study) -> Self:
        """Return a study's outcome."""
        return cls()

    @property
    def largest_effect(self) -> float:
        """The largest difference that two means can have."""
        return self.bounds[1] - self.bounds[0]

    def exact_limits(self, mean: float, size: float, level: float) -> tuple[float, float] | None:
        """Return limits for the mean of `size` rows that hold however few differ, if there are any."""
        return None

    def log_ratio_per_unit(self, y: Floats, weights: Floats) -> float:
        """Return the log risk ratio that an effect of 1 amounts to, for an E-value."""
        return LOG_RATIO_PER_SD / standard_deviation(y, weights)

    def accepts(self, study: Study, groups: Sequence[Mask]) -> bool:
        """Say whether a saved study, with these rows in each arm, can have had an outcome of this kind."""
        known = study.seen[~np.isnan(study.seen)]
        if self.mean_is_probability and not np.isin(known, (0, 1)).all():
            return False
        return len(known) > 0 and self._accepts_times(study, groups)

    def _accepts_times(self, study: Study, groups: Sequence[Mask]) -> bool:
        return study.time is None and study.horizon is None

    def unadjusted(self, study: Study, groups: Sequence[Mask]) -> Floats:
        """Return outcomes whose mean in each arm's rows is the crude one; NaN for a row that has no part."""
        return study.seen

    def events(self, study: Study) -> Mask | None:
        """Return the rows that were seen to have the event, if this kind of outcome has one."""
        return None

    def given_hazards(self, study: Study, groups: Sequence[Mask], hazards: Hazards) -> tuple[Floats, Floats]:
        """Return each row's outcome, adjusted for censoring, and its chance of being followed to the end."""
        return study.y, np.ones(study.n)

    def shortfalls(self, study: Study, arms: Sequence[Arm]) -> Iterator[Shortfall]:
        """Yield whatever the study has too few of, for an outcome of this kind."""
        yield from ()

    def checks(self, residual: Floats) -> Iterator[Fact]:
        """Yield what is amiss in the part of the outcome that the models leave."""
        yield from ()

    @property
    def subject(self) -> Subject | None:
        """What stands for the outcome in a sentence, if its name in the formula cannot."""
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

    def measure(self, name: str) -> str:
        """Return what the treatment is said to change."""
        return name

    def definition(self, name: str) -> str:
        """Return a sentence for the report that says how the outcome was coded, or nothing."""
        return ""

    def summary(self) -> str:
        """Return what follows the outcome's name in the summary."""
        return ""

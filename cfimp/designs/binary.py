"""An outcome that is an event or its absence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaincinv

from cfimp.base.arrays import Floats, Mask
from cfimp.base.names import no_yes
from cfimp.columns.values import Remarks, Values
from cfimp.study.outcome import NoEvent, Outcome, RareOutcome, Shortfall
from cfimp.study.study import Study
from cfimp.study.treatment import Arm

FEW_EVENTS = 50  # a tree chooses its splits on a quarter of these
#: Values of the event that need no mention: "the risk of death" means that of death = yes.
PLAIN_EVENTS = ("1", "yes", "true")


class Risk(Outcome):
    """Any outcome that is 0 or 1 where it is known. Its mean is a risk."""

    bounds = (0.0, 1.0)
    mean_is_probability = True
    risk_gradient = 1
    display_factor = 100.0
    unit = "percentage points"
    noun = mean_noun = "risk"
    ratio_name = "risk ratio"
    ratio_row = "risk_ratio"

    def exact_limits(self, mean: float, size: float, level: float) -> tuple[float, float]:
        """Return the limits of Clopper and Pearson."""
        events, others, tail = mean * size, (1 - mean) * size, (1 - level) / 2
        return (
            float(betaincinv(events, others + 1, tail)) if mean > 0 else 0.0,
            1 - float(betaincinv(others, events + 1, tail)) if mean < 1 else 1.0,
        )

    def log_ratio_per_unit(self, y: Floats, weights: Floats) -> float:
        """A small change in a risk, over that risk, is the change in its logarithm."""
        return 1 / float(np.average(y, weights=weights))


@dataclass(frozen=True)
class Binary(Risk):
    """Coded 1 for the value ``event``, and 0 for the other."""

    kind = "binary"
    saved = {"event": str}

    event: str

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        pair = None if values.has_many_numbers() else no_yes(values.as_factor().levels or ())
        if pair is None and len(values.order) == 2 == len(values.as_factor().levels or ()):
            return cls(values.order[1])
        return None if pair is None else cls(pair[0])

    def encode(self, values: Values, name: str, remarks: Remarks) -> Floats:
        factor = values.as_factor()
        return factor.recode([level == self.event for level in factor.levels or ()])

    @property
    def levels(self) -> tuple[str, ...]:
        return (self.event,)

    def events(self, study: Study) -> Mask:
        return study.seen == 1

    def shortfalls(self, study: Study, arms: Sequence[Arm]) -> Iterator[Shortfall]:
        yield from (NoEvent(arm.level) for arm in arms if 1 not in study.seen[study.w == arm.code])
        if (rarer := int(min(np.sum(study.seen == value) for value in (0, 1)))) < FEW_EVENTS:
            yield RareOutcome(rarer)

    def measure(self, name: str) -> str:
        return f"the risk of {name}" + ("" if self.event.lower() in PLAIN_EVENTS else f" = {self.event}")

    def definition(self, name: str) -> str:
        return "" if self.event.lower() in PLAIN_EVENTS else f"The event is {name} = {self.event}."

    def summary(self) -> str:
        return f"; the event is {self.event}"

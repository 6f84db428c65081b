"""Outcomes that are a time to an event: the event-free time up to a horizon, and the risk by then."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.names import unit_in
from cfimp.designs.binary import FEW_EVENTS, Risk
from cfimp.designs.continuous import Continuous
from cfimp.designs.life_table import CAUSES, CENSORED, EVENT, MAX_TIMES, Hazards, LifeTable
from cfimp.designs.outcome import Outcome, Subject
from cfimp.designs.shortfalls import FewEventsByHorizon, NoEvent, Shortfall
from cfimp.designs.treatment import Arm
from cfimp.study.study import Study
from cfimp.study.units import row_weights
from cfimp.study.values import Values

UNITS = ("hours", "days", "weeks", "months", "years")


@dataclass(frozen=True)
class TimeToEvent(Outcome, ABC):
    """What the two measures share. ``names`` is `Study.surv_names`; the labels may be empty."""

    horizon: float
    names: dict[str, str]
    time_label: str = ""
    event_label: str = ""

    @classmethod
    def restore(cls, study: Study) -> Self:
        if (
            study.time is None
            or study.status is None
            or study.horizon is None
            or "time" not in study.surv_names
        ):
            raise ValueError("invalid outcome")
        names, labels = study.surv_names, study.labels
        time, event = (labels.get(names.get(key, ""), "") for key in ("time", "event column"))
        return cls(study.horizon, names, time, event)

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        return None

    @abstractmethod
    def unless_censored(self, time: Floats, event: Mask) -> Floats:
        """Return the outcome, if those without the `event` at their time never had it."""

    @abstractmethod
    def adjusted(self, table: LifeTable) -> Floats:
        """Return the adjusted outcome of the table's rows."""

    def known(self, time: Floats, status: Codes) -> Floats:
        """Return the outcome, or NaN for a row that was censored before the horizon."""
        hidden = (status == CENSORED) & (time < self.horizon)
        return np.where(hidden, np.nan, self.unless_censored(time, status == EVENT))

    def _accepts_times(self, study: Study, groups: Sequence[Mask]) -> bool:
        assert study.time is not None and study.status is not None
        reached = all(study.time[rows].max(initial=0) >= self.horizon > 0 for rows in groups)
        return bool(reached and study.time.min() >= 0 and np.isin(study.status, CAUSES).all())

    def unadjusted(self, study: Study, groups: Sequence[Mask]) -> Floats:
        """Allow for censoring as Kaplan and Meier do."""
        y = study.seen.copy()
        if study.y_seen is not None:
            for rows, table in zip(groups, life_tables(study, groups, None), strict=True):
                y[rows] = self.adjusted(table)
        return y

    def given_hazards(self, study: Study, groups: Sequence[Mask], hazards: Hazards) -> tuple[Floats, Floats]:
        y, chance = study.y.copy(), np.ones(study.n)
        if study.y_seen is not None:  # otherwise the hazards serve only the curves of risk
            for rows, table in zip(groups, life_tables(study, groups, hazards), strict=True):
                y[rows], chance[rows] = self.adjusted(table), table.followed()
        return y, chance

    def events(self, study: Study) -> Mask:
        return events_by_horizon(study)

    @property
    def deadline(self) -> str:
        return f" by {self.until}"

    def summary(self) -> str:
        return f"; effects are on {self.measure('the event')}"

    def shortfalls(self, study: Study, arms: Sequence[Arm]) -> Iterator[Shortfall]:
        events = events_by_horizon(study)
        yield from (NoEvent(arm.level) for arm in arms if not events[study.w == arm.code].any())
        if events.sum() < FEW_EVENTS:
            yield FewEventsByHorizon(int(events.sum()))

    @property
    def subject(self) -> Subject:
        return Subject(self.event_label or "the event", is_phrase=not self.event_label)

    @property
    def time_unit(self) -> str:
        """The unit that the time's label or name gives, if any."""
        name = self.names["time"].casefold()
        named = name if name in UNITS else ""
        return unit_in(self.time_label) or self.names.get("unit", named)

    @property
    def until(self) -> str:
        """The horizon, inside a sentence."""
        amount = f"{self.horizon:,.6g}" if self.horizon < 1e6 else f"{self.horizon:,.0f}"
        unit = (
            self.time_unit.removesuffix("s")
            if self.horizon == 1 and self.time_unit in UNITS
            else self.time_unit
        )
        return f"{amount}\N{NO-BREAK SPACE}{unit}" if unit else f"time {amount}"

    def definition(self, name: str) -> str:
        names = self.names
        event = (
            f" and the event by {names['event']}" if "event" in names else ", and always ends in the event"
        )
        competing = (
            f" A competing event, given by {names['competing']}, prevents it." if "competing" in names else ""
        )
        return f"Follow-up time is given by the column {names['time']}{event}.{competing}"


class RestrictedMean(TimeToEvent, Continuous):
    """The horizon, less the time lost to the event. After a competing event, none is lost."""

    kind = "restricted_mean"
    presumed_benefit = "higher"
    noun = "event-free time"

    def unless_censored(self, time: Floats, event: Mask) -> Floats:
        return np.where(event, np.minimum(time, self.horizon), self.horizon)

    def adjusted(self, table: LifeTable) -> Floats:
        return self.horizon - table.time_lost()

    def unit_given(self, label: str) -> str:
        return self.time_unit

    def measure(self, name: str) -> str:
        free = "not lost to" if "competing" in self.names else "free of"
        return f"the mean time {free} {name} up to {self.until}"


class RiskByHorizon(TimeToEvent, Risk):
    """1 for the event by the horizon, and 0 otherwise."""

    kind = "risk_by_horizon"
    presumed_benefit = "lower"

    def unless_censored(self, time: Floats, event: Mask) -> Floats:
        return (event & (time <= self.horizon)).astype(float)

    def adjusted(self, table: LifeTable) -> Floats:
        return table.risks(np.array([self.horizon]))[:, 0]

    def measure(self, name: str) -> str:
        return f"the risk of {name} by {self.until}"


MEASURES: dict[str, type[TimeToEvent]] = {"rmst": RestrictedMean, "risk": RiskByHorizon}


def events_by_horizon(study: Study) -> Mask:
    """Return the rows that were seen to have the event by the horizon."""
    assert study.time is not None and study.horizon is not None
    return (study.status == EVENT) & (study.time <= study.horizon)


def life_tables(study: Study, arms: Sequence[Mask], hazards: Hazards | None) -> list[LifeTable]:
    """Return the table of each arm's rows. Without `hazards`, all rows of an arm are alike."""
    assert study.time is not None and study.status is not None and study.horizon is not None
    weights, tables = row_weights(study.n, study.weights), []
    for k, rows in enumerate(arms):
        own = study.time[rows], study.status[rows], weights[rows], study.horizon
        if hazards is None:
            tables.append(LifeTable(*own, np.empty(0)))
        else:
            tables.append(LifeTable(*own, hazards.cuts, hazards.relative[:, k][:, :, rows], MAX_TIMES))
    return tables

"""Outcomes that are a time to an event: the restricted mean survival time (RMST), and the risk by a horizon.

With a competing event, the risk is the cumulative incidence.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.fact import Fact
from cfimp.base.names import TIME_UNITS, unit_in
from cfimp.columns.values import Values
from cfimp.designs.binary import FEW_EVENTS, Risk
from cfimp.designs.continuous import Continuous
from cfimp.designs.stratum_levels import with_levels
from cfimp.designs.survival.checks import censoring
from cfimp.designs.survival.life_table import (
    CAUSES,
    CENSORED,
    COMPETING,
    EVENT,
    MAX_TIMES,
    LifeTable,
    is_known_until,
)
from cfimp.designs.survival.risk_sets import kaplan_meier
from cfimp.study.censoring import LossLearner, LossModel
from cfimp.study.links import COX, Horizon, Link, Response
from cfimp.study.outcome import FewEventsByHorizon, NoEvent, Outcome, Shortfall, Subject
from cfimp.study.study import Study
from cfimp.study.treatment import Arm

# Hazards may change their ratios between periods. There is one period, and one more from each of these
# numbers of exits before the horizon.
MORE_PERIODS_FROM = (300, 1500, 6000)
NO_CUTS = np.empty(0)
DEATH = re.compile(r"(all.cause )?(death|dead|died|mortality)( from any cause)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class TimeToEvent(Outcome, ABC):
    """What the two measures share.

    Attributes
    ----------
    time, status
        Each row's time, and whether it was then `CENSORED`, had the `EVENT` or had a `COMPETING` one.
    horizon
        The time up to which effects are measured.
    names
        The arguments of ``Surv`` as written, with the columns that they read.
    time_label, event_label
        The display names of those columns, once the outcome is `labelled`.
    """

    template = "time_to_event"
    saved = {"horizon": float, "names": dict[str, str]}
    saved_arrays = {"time": float, "status": int}

    time: Floats
    status: Codes
    horizon: float
    names: dict[str, str]
    time_label: str = ""
    event_label: str = ""

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        """No column is one: the formula says so, with ``Surv``."""
        return None

    def has_true_zero(self, seen: Floats) -> bool:
        return True

    @abstractmethod
    def unless_censored(self) -> Floats:
        """Return the outcome, if those without the event at their time never had it."""

    @abstractmethod
    def adjusted(self, table: LifeTable) -> Floats:
        """Return the pseudo-outcomes of the table's rows."""

    @abstractmethod
    def predicted(self, table: LifeTable) -> tuple[Floats, Floats]:
        """Return their predicted outcomes, and their `LifeTable.exposure`."""

    def known(self) -> Floats:
        """Return the outcome, or NaN for a row that was censored before the horizon."""
        return np.where(
            (self.status == CENSORED) & (self.time < self.horizon), np.nan, self.unless_censored()
        )

    def accepts(self, study: Study) -> bool:
        groups = study.design.groups(study.w)
        reached = self.horizon > 0 and all(
            is_known_until(self.time[rows], self.status[rows], self.horizon) for rows in groups
        )
        coded = self.time.min() >= 0 and np.isin(self.status, CAUSES).all()
        return bool(super().accepts(study) and reached and coded and "time" in self.names)

    def life_tables(
        self, study: Study, cuts: Floats = NO_CUTS, relative: Floats | None = None
    ) -> list[LifeTable]:
        """Return the table of each arm's rows. Without `relative` hazards, all rows of an arm are alike."""
        tables, weights = [], study.row_weights
        for k, rows in enumerate(study.design.groups(study.w)):
            model = () if relative is None else (relative[:, k][:, :, rows], MAX_TIMES)
            tables.append(
                LifeTable(self.time[rows], self.status[rows], weights[rows], self.horizon, cuts, *model)
            )
        return tables

    def unadjusted(self, study: Study) -> Floats:
        """Allow for censoring as Kaplan and Meier do."""
        y = study.seen.copy()
        if study.y_seen is not None:
            for rows, table in zip(study.design.groups(study.w), self.life_tables(study), strict=True):
                y[rows] = self.adjusted(table)
        return y

    def pseudo_outcomes(self, study: Study, learner: LossLearner) -> tuple[Floats, LossModel]:
        early = np.sort(self.time[self.time < self.horizon])
        periods = 1 + sum(len(early) >= count for count in MORE_PERIODS_FROM)
        cuts = np.unique(early[np.arange(1, periods) * (len(early) - 1) // periods])
        hazards, learners = learner.hazards(self.life_tables(study, cuts), cuts)
        if study.y_seen is None:  # the hazards then serve only the curves of risk
            return study.y, LossModel(np.ones(study.n), hazards, learners)
        tables = self.life_tables(study, *hazards)
        y, chance = _by_row(study, learner.each(lambda arm: (self.adjusted(arm), arm.followed()), tables))
        if study.sampling.strata is not None:
            mean, exposure = _by_row(study, learner.each(self.predicted, tables))
            y = with_levels(study, mean, y - mean, exposure)
        return y, LossModel(chance, hazards, learners)

    def response(self, study: Study) -> Response:
        """A competing event ends follow-up, so the hazards are cause-specific."""

        def gives(times: Floats) -> Floats:
            return replace(self, time=times, status=np.full(len(times), EVENT)).unless_censored()

        horizon = Horizon(self.horizon, gives, self.status == COMPETING)
        return Response(COX, 1.0 * (self.status == EVENT), self.time, horizon)

    def events(self, study: Study) -> Mask:
        return self.by_horizon(EVENT)

    def by_horizon(self, cause: int) -> Mask:
        """Return the rows that were seen to leave by a cause, up to the horizon."""
        return (self.status == cause) & (self.time <= self.horizon)

    def losses(self, study: Study) -> dict[str, Mask]:
        return {
            "had a competing event": self.by_horizon(COMPETING),
            f"were followed for less than {self.until}"
            if self.time_unit
            else f"were not followed to {self.until}": np.isnan(study.seen),
        }

    def at_risk(self, rows: Mask, times: Floats) -> Codes:
        return rows.sum() - np.searchsorted(np.sort(self.time[rows]), times)

    @property
    def has_competing(self) -> bool:
        return "competing" in self.names

    def competing(self, study: Study) -> Floats | None:
        if not self.by_horizon(COMPETING).any():
            return None
        swapped = np.where(self.status == CENSORED, CENSORED, EVENT + COMPETING - self.status)
        tables = replace(self, status=swapped).life_tables(study)
        return _by_row(study, [table.risks(np.array([self.horizon])).T for table in tables])[0]

    @property
    def crude_curve_name(self) -> str:
        return "Aalen–Johansen" if self.has_competing else "Kaplan–Meier"

    def follow_up_checks(self, study: Study, loss: LossModel | None) -> Iterator[Fact]:
        assert loss is not None
        yield censoring(study, self.time, self.status, self.horizon, loss.chance)

    def labelled(self, labels: Mapping[str, str]) -> Self:
        time, event = (labels.get(self.names.get(key, ""), "") for key in ("time", "event column"))
        return replace(self, time_label=time, event_label=event)

    @property
    def expressions(self) -> tuple[str, ...]:
        return tuple(self.names.values())

    @property
    def time_limit(self) -> float:
        return self.horizon

    @property
    def deadline(self) -> str:
        return f" by {self.until}"

    def summary(self) -> str:
        return f"; effects are on {self.measure('the event')}"

    def shortfalls(self, study: Study, arms: Sequence[Arm]) -> Iterator[Shortfall]:
        events = self.events(study)
        yield from (NoEvent(arm.level) for arm in arms if not events[study.w == arm.code].any())
        if events.sum() < FEW_EVENTS:
            yield FewEventsByHorizon(int(events.sum()))

    @property
    def subject(self) -> Subject:
        return Subject(self.event_label or "the event", not self.event_label, self.names.get("event", ""))

    @property
    def time_unit(self) -> str:
        """The unit that the time's label or name gives, if any."""
        name = self.names["time"].casefold()
        named = name if name in TIME_UNITS else ""
        return unit_in(self.time_label) or self.names.get("unit", named)

    @property
    def until(self) -> str:
        """The horizon, inside a sentence."""
        return self._time(self.horizon)

    def follow_up(self, study: Study) -> str:
        """The median is that of the reverse Kaplan-Meier curve, for which censoring is the event."""
        times, followed = kaplan_meier(self.time, self.status == CENSORED)
        if followed[-1] > 0.5:
            return ""
        median = times[np.argmax(followed <= 0.5)]
        shown = self._time(round(median) if median >= 100 else float(f"{median:.3g}"))
        return f"Median follow-up was {shown.removeprefix('time ')}."

    def _time(self, time: float) -> str:
        amount = f"{time:,.6g}" if time < 1e6 else f"{time:,.0f}"
        unit = (
            self.time_unit.removesuffix("s") if time == 1 and self.time_unit in TIME_UNITS else self.time_unit
        )
        return f"{amount}\N{NO-BREAK SPACE}{unit}" if unit else f"time {amount}"

    def definition(self, name: str) -> str:
        names = self.names
        event = (
            f" and the event by {names['event']}" if "event" in names else ", and always ends in the event"
        )
        competing = (
            f" A competing event, given by {names['competing']}, prevents it." if self.has_competing else ""
        )
        return f"Follow-up time is given by the column {names['time']}{event}.{competing}"


def _by_row(study: Study, by_arm: Sequence[Sequence[Floats] | Floats]) -> Floats:
    """Join some arrays of each arm's rows into arrays of all rows."""
    joined = np.empty((len(by_arm[0]), study.n))
    for rows, arrays in zip(study.design.groups(study.w), by_arm, strict=True):
        joined[:, rows] = arrays
    return joined


class RestrictedMean(TimeToEvent, Continuous):
    """The RMST: the horizon, less the time lost to the event. After a competing event, none is lost."""

    kind = "restricted_mean"
    presumed_benefit = "higher"
    risk_gradient = -1
    noun = "event-free time"

    @property
    def link(self) -> Link:
        """A constant hazard ratio shifts the logit of the share of time that is lost by nearly a constant."""
        return Link(0.0, self.horizon)

    def unless_censored(self) -> Floats:
        return np.where(self.status == EVENT, np.minimum(self.time, self.horizon), self.horizon)

    def adjusted(self, table: LifeTable) -> Floats:
        return self.horizon - table.time_lost()

    def predicted(self, table: LifeTable) -> tuple[Floats, Floats]:
        lost, exposure = table.exposure(self.horizon - table.times)
        return self.horizon - lost, exposure

    def unit_given(self, label: str) -> str:
        return self.time_unit

    def measure(self, name: str) -> str:
        if not self.has_competing and (name == "the event" or DEATH.fullmatch(name)):
            return f"the mean {'event-free' if name == 'the event' else 'survival'} time {self._span}"
        free = "not lost to" if self.has_competing else "free of"
        return f"the mean time {free} {name} {self._span}"

    @property
    def _span(self) -> str:
        return f"{'over the first' if self.time_unit and self.horizon != 1 else 'up to'} {self.until}"


class RiskByHorizon(TimeToEvent, Risk):
    """1 for the event by the horizon, and 0 otherwise."""

    kind = "risk_by_horizon"
    presumed_benefit = "lower"

    @property
    def link(self) -> Link:
        return Link(*self.bounds, from_hazard=True)

    def unless_censored(self) -> Floats:
        return self.by_horizon(EVENT).astype(float)

    def adjusted(self, table: LifeTable) -> Floats:
        return table.risks(np.array([self.horizon]))[:, 0]

    def predicted(self, table: LifeTable) -> tuple[Floats, Floats]:
        return table.exposure(np.ones(len(table.times)))

    def level_shifts(self, study: Study, tables: Sequence[LifeTable], time: float) -> Floats:
        """Return what the strata's levels add to the pseudo-outcomes of the risk by a time."""
        by_arm = [
            (t.risks(np.array([time]))[:, 0], *t.exposure((t.times <= time).astype(float))) for t in tables
        ]
        y, mean, exposure = _by_row(study, by_arm)
        return with_levels(study, mean, y - mean, exposure) - y

    def measure(self, name: str) -> str:
        return f"the risk of {name} by {self.until}"


MEASURES: dict[str, type[TimeToEvent]] = {"rmst": RestrictedMean, "risk": RiskByHorizon}

"""Reading and checking the arguments of ``Surv``, and the horizon."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.api import types

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import MAX_LISTED, listing, no_yes, quoted
from cfimp.columns.cleaning import iso_days
from cfimp.columns.doubts import Reading, as_numbers
from cfimp.columns.evaluation import Evaluator, sources
from cfimp.columns.scope import Scope
from cfimp.columns.values import MAX_DISCRETE_VALUES, Remarks, Values, rows_phrase
from cfimp.designs.survival.checks import ends_firmly
from cfimp.designs.survival.life_table import CENSORED, COMPETING, EVENT, is_known_until
from cfimp.designs.survival.lookalikes import CENSORING_WORDS, likeliest_last, marks_censoring
from cfimp.designs.survival.outcomes import MEASURES, TimeToEvent
from cfimp.formula.part import Entry
from cfimp.formula.specials import Surv
from cfimp.study.kind import check_magnitude

# Horizons are offered near the times at which these shares of the rows are still followed, or had an event.
OFFERED_SHARES = (0.8, 0.5, 0.25, 0.1)
HEAP, LEAST_HEAP = 3, 10  # times the most events at any other time; and events


@dataclass(frozen=True)
class FollowUp:
    """Each row's time and status, NaN where missing, and the `TimeToEvent.names`."""

    time: Floats
    status: Floats
    names: dict[str, str]

    @classmethod
    def read(cls, surv: Surv, evaluator: Evaluator) -> "FollowUp":
        """Evaluate the call's arguments."""
        time, names = _time(surv.time, evaluator)
        status = np.full(len(time), float(EVENT))
        if surv.event is not None:
            status = _indicator(surv.event, surv, evaluator)
            names["event"] = surv.event.name
            if len(columns := sources(surv.event, evaluator.scope)) == 1:
                names["event column"] = columns[0]
            if surv.event.expression is None and marks_censoring(surv.event.name):
                _doubt_direction(surv.event, status, evaluator)
        if surv.competing is not None:
            competing, names["competing"] = _indicator(surv.competing, surv, evaluator), surv.competing.name
            if (both := (status == 1) & (competing == 1)).any():
                raise surv.competing.span.error(
                    "Both the event and the competing event are recorded in "
                    f"{rows_phrase(evaluator.scope.index, both)}. Each row must have only the one that came "
                    "first."
                )
            status = np.where(status == EVENT, EVENT, status + COMPETING * competing)
        if "event column" in names and surv.event and surv.event.expression and not surv.only_censoring:
            _doubt_other_statuses(names["event column"], surv, status == CENSORED, evaluator)
        _doubt_early_events(surv.time, time, status, evaluator.scope)
        missing = np.isnan(time) | np.isnan(status)
        return cls(np.where(missing, np.nan, time), np.where(missing, np.nan, status), names)

    @property
    def missing(self) -> Mask:
        """The rows that lack a time or a status."""
        return np.isnan(self.time) | np.isnan(self.status)

    def outcome(
        self, keep: Mask, arms: dict[str, Mask], horizon: float | None, measure: str, remarks: Remarks
    ) -> tuple[TimeToEvent, Floats, Floats]:
        """Return the outcome of the kept rows, a number for each, and those that are known.

        `arms` are by their description. A row that is kept though it lacks its time or its status was lost at
        the start.
        """
        if lost := int(self.missing[keep].sum()):
            remarks.note(f"{lost:,} rows lack a time or a status. They stay in, as censored at time 0.")
        time = np.nan_to_num(self.time[keep])
        status = np.nan_to_num(self.status[keep], nan=CENSORED).astype(np.int64)
        if not (status == EVENT).any():
            cause = (
                f"{self.names['event']} is never true or 1"
                if "event" in self.names
                else f"{self.names['time']} is missing"
            )
            raise CfimpError(f"No row has the event: {cause} in the rows used. Check its coding.")
        if horizon is None:
            raise CfimpError(
                "A time to an event needs horizon=, the time up to which the effect is measured. Choose it "
                "by what matters to patients, and while many are still followed. "
                f"{_offers(time, status, arms)}"
            )
        for name, rows in arms.items():
            if not is_known_until(time[rows], status[rows], horizon):
                raise CfimpError(
                    f"horizon={horizon:g} is beyond the follow-up of {name}, which ends at "
                    f"{time[rows].max():g} with a censored row. Nothing is known of that time. "
                    f"{_offers(time, status, arms)}"
                )
        outcome = MEASURES[measure](time, status, float(horizon), self.names)
        y, seen = outcome.unless_censored(), outcome.known()
        if outcome.mean_is_probability and np.nanmin(seen) == 1:
            raise CfimpError(
                f"By horizon={horizon:g}, every row that was not censored has had the event, so the risk is "
                "100% whatever the treatment. Compare the times to it, with measure='rmst', or choose an "
                f"earlier horizon. {_offers(time, status, arms)}"
            )
        if np.nanmin(seen) == np.nanmax(seen):
            raise CfimpError(
                f"No row has the event before horizon={horizon:g}, or all have it at once: the first is at "
                f"{time[status == EVENT].min():g}. Check that the horizon is in the unit of "
                f"{self.names['time']}. {_offers(time, status, arms)}"
            )
        check_magnitude(time, f"time {self.names['time']!r}")
        return outcome, y, seen


def _time(entry: Entry, evaluator: Evaluator) -> tuple[Floats, dict[str, str]]:
    scope, names = evaluator.scope, {"time": entry.name}
    if (time := evaluator.evaluate(entry).numbers()) is None:
        raise entry.span.error(f"The time {entry.name!r} must be numbers, but holds text.")
    columns = [scope.series(name) for name in sources(entry, scope)]
    dates = [types.is_datetime64_any_dtype(column.dtype) or _holds_dates(column) for column in columns]
    if entry.expression is None and dates[0]:
        raise entry.span.error(
            f"{entry.name!r} is a date. Subtract the date on which follow-up began, as in "
            f"Surv({quoted(entry.name)} - start, status)."
        )
    in_days = all(dates) or all(types.is_timedelta64_dtype(column.dtype) for column in columns)
    if in_days and not set("*/") & set(entry.name):
        names["unit"] = "days"
    if (negative := time < 0).any():
        raise entry.span.error(
            f"The time {entry.name!r} is negative in {rows_phrase(scope.index, negative)}. Correct these "
            "values or set them to missing."
        )
    return time, names


def _holds_dates(column: Any) -> bool:
    first = next(iter(column.dropna()), None)
    return hasattr(first, "toordinal") or (isinstance(first, str) and iso_days(first.strip()) is not None)


def _indicator(entry: Entry, surv: Surv, evaluator: Evaluator) -> Floats:
    """Return 1 where an event happened and 0 where it did not."""
    values = evaluator.evaluate(entry).as_factor()
    levels, numbers = values.levels or (), values.numbers()
    if pair := no_yes(levels):
        return values.recode([level == pair[0] for level in levels])
    found = set() if numbers is None else set(np.unique(numbers[~values.missing]))
    if numbers is not None and found <= {0, 1}:
        return numbers
    if numbers is not None and found <= {1, 2}:
        evaluator.scope.remarks.note(
            f"{entry.name!r} is coded 1 and 2. As in R, 2 is taken as the event and 1 as its absence. For "
            f"the reverse, write {entry.span.text} == 1."
        )
        return numbers - 1
    raise entry.span.error(
        f"The status {entry.name!r} has the values {listing(levels)}, but must say only whether the event "
        f"happened. {_name_the_event(entry, surv, values)}"
    )


def _name_the_event(entry: Entry, surv: Surv, values: Values) -> str:
    """Return the call with a comparison in place of the `entry`, and its other arguments as they were."""
    assert surv.event is not None
    name, time, numeric = entry.span.text, surv.time.span.text, values.numbers() is not None
    levels = likeliest_last(values.levels or ())
    events = [level for level in levels if not level.casefold().startswith(CENSORING_WORDS)] or levels
    written = events if numeric else list(map(repr, events))
    if other := (surv.event if entry is surv.competing else surv.competing):
        taken = other.span.text.replace('"', "'")
        written = [level for level in written if not taken.endswith(level)] or written
    if entry is surv.competing:
        return f"Name it, as in Surv({time}, {surv.event.span.text}, competing = {name} == {written[-1]})."
    if numeric and len(levels) > MAX_DISCRETE_VALUES:
        return f"If it is the time, put it first, as in Surv({name}, {time})."
    start = f"Surv({time}, {name} == {written[-1]}"
    if surv.competing is not None:
        return f"Name the event, as in {start}, competing = {surv.competing.span.text})."
    if len(levels) < 3 or len(events) < 2:
        return f"Name the event, as in {start})."
    return (
        f"Name the event and any that competes with it, as in {start}, competing = {name} == {written[-2]})."
    )


def _doubt_direction(entry: Entry, status: Floats, evaluator: Evaluator) -> None:
    """A status that is named like ``alive`` may be the wrong way round."""
    values, readings = evaluator.evaluate(entry), []
    for code in (CENSORED, EVENT):
        for level in _written(values, status == code):
            readings.append(Reading(f"{level} marks the event", entry.span, f"{entry.span.text} == {level}"))
    finding = f"The name of the status {entry.name!r} suggests that it marks those without the event."
    evaluator.scope.remarks.doubt(finding, *readings)


def _doubt_other_statuses(column: str, surv: Surv, censored: Mask, evaluator: Evaluator) -> None:
    """Of several values that are all taken as censoring, one may prevent the event, as a death does."""
    levels = _written(evaluator.scope.read(column, parsing="factor"), censored)
    events = [
        level
        for level in likeliest_last(levels)
        if not level.strip("'").casefold().startswith(CENSORING_WORDS)
    ]
    events = [level for level in events if level != "0"]
    if 1 < len(levels) <= MAX_LISTED and events and surv.event and not surv.competing:
        span, start = surv.event.span, f"{surv.event.span.text}, competing = "
        evaluator.scope.remarks.doubt(
            f"The values {', '.join(levels)} of {column!r} would all be taken as censoring, as if the event "
            "could still follow.",
            *(
                Reading(f"{one} prevents it", span, f"{start}{quoted(column)} == {one}")
                for one in events[::-1]
            ),
            Reading("they are all censoring", span, f"{start}FALSE"),
        )


def _doubt_early_events(entry: Entry, time: Floats, status: Floats, scope: Scope) -> None:
    """A heap of events at time 0 is often of people who had the disease already."""
    times, counts = np.unique(time[status == EVENT], return_counts=True)
    is_heap = len(times) > 1 and times[0] == 0 and counts[0] >= max(HEAP * counts[1:].max(), LEAST_HEAP)
    if is_heap and not any(map(scope.declares, sources(entry, scope))):
        scope.remarks.doubt(
            f"{counts[0]:,} rows have the event at time 0, far more than at any later time.",
            Reading("they had it before treatment began", arguments={"subset": f"{entry.span.text} > 0"}),
            as_numbers("it came straight after", entry.span),
        )


def _written(values: Values, rows: Mask) -> list[str]:
    """Return the values of some rows as a formula writes them."""
    levels = replace(values, data=np.where(rows, values.data, np.nan)).as_factor().levels or ()
    return [repr(level) if values.numbers() is None else level for level in levels]


def _offers(time: Floats, status: np.ndarray, arms: dict[str, Mask]) -> str:
    """Offer some round horizons, with the numbers still followed."""
    last = min(
        (time[rows].max() for rows in arms.values() if not ends_firmly(time[rows], status[rows])),
        default=time.max(),
    )
    near = np.quantile(time, 1 - np.array(OFFERED_SHARES))
    offers = []
    for value in sorted({float(f"{min(quantile, 0.95 * last):.2g}") for quantile in near}):
        if value <= last and (time[status == EVENT] < value).any():
            events = np.sum((status == EVENT) & (time <= value))
            followed = " and ".join(f"{np.sum(time[rows] >= value):,}" for rows in arms.values())
            offers.append(f"horizon={value:g} ({followed} still followed; {events:,} events by then)")
    order = f" The numbers followed are of {' and '.join(arms)}." if len(arms) > 1 else ""
    return (
        f"For example: {', '.join(offers)}.{order}" if offers else f"Follow-up reaches {last:g} in every arm."
    )

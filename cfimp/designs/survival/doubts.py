"""Columns that look like the outcome's own time or status: as a covariate, or beside a plain outcome."""

from collections.abc import Mapping

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.names import mentions, quoted
from cfimp.columns.doubts import Reading, as_numbers
from cfimp.columns.scope import Scope
from cfimp.designs.survival.life_table import CENSORED, COMPETING, EVENT
from cfimp.designs.survival.lookalikes import FOLLOW_UP_NAME, could_be_pair, marks_censoring, name_key
from cfimp.designs.survival.outcomes import TimeToEvent
from cfimp.formula.part import Entry
from cfimp.study.association import association_with, column_associations
from cfimp.study.study import Study

# Associations that a baseline measurement seldom has: the first for any column, the second for one that is
# named like a time or a status.
NEAR_COPY, CLOSE = 0.9, 0.45
# The concordance of a time with an event that one baseline measurement seldom has. The follow-up times of
# 8 of 11 studies in R's survival package have more.
CONCORDANT = 0.7
# Standard errors that put an association beyond chance; and that suffice where the names all but say it.
RELATED_ERRORS, EXPECTED_ERRORS = 4, 2


def own_follow_up(study: Study, alike: Mapping[str, str]) -> tuple[str, ...]:
    """Name the covariates that look like the outcome's time or status. `alike` is from `lookalikes`."""
    if isinstance(outcome := study.design.outcome, TimeToEvent):
        return _copies_of_follow_up(study, outcome, alike)
    in_outcome = {kind for name, kind in alike.items() if mentions(study.outcome, name)}
    return _other_halves(study, alike, in_outcome, outcome.mean_is_probability or "status" in in_outcome)


def remark_on_plain_outcome(study: Study, alike: Mapping[str, str], entry: Entry, scope: Scope) -> None:
    """Doubt a time whose status is in the data, and note a status whose time is."""
    if study.design.outcome.time_limit or study.design.outcome.exposure is not None:
        return
    own = {kind: name for name, kind in alike.items() if mentions(study.outcome, name)}
    others = {name: kind for name, kind in alike.items() if not mentions(study.formula, name)}
    times = [name for name, kind in others.items() if kind == "time"]
    statuses = [
        name for name, kind in others.items() if kind == "status" and could_be_pair(study.outcome, name)
    ]
    if own.keys() == {"status"} and times:
        scope.remarks.note(
            f"{times[0]!r} looks like a follow-up time, but the risk of {study.outcome!r} is taken over "
            f"whatever time each was followed. For the risk by one time, write Surv({quoted(times[0])}, "
            f"{entry.span.text})."
        )
    is_number = not (study.design.outcome.mean_is_probability or study.design.outcome.scored_categories)
    if own.keys() == {"time"} and is_number and statuses and not scope.declares(own["time"]):
        event = quoted(statuses[0]) + " == 0" * marks_censoring(statuses[0])
        times_seen = scope.read(own["time"]).data
        horizon = float(
            f"{min(np.nanquantile(times_seen[rows], 0.8) for rows in study.design.groups(study.w)):.2g}"
        )
        scope.remarks.doubt(
            f"The outcome {own['time']!r} looks like a follow-up time, and {statuses[0]!r} like its status.",
            Reading(
                "some times are censored, then with a horizon of your choice",
                entry.span,
                f"Surv({quoted(own['time'])}, {event})",
                {"horizon": horizon},
            ),
            as_numbers("every time is complete", entry.span),
        )


def _copies_of_follow_up(study: Study, outcome: TimeToEvent, alike: Mapping[str, str]) -> tuple[str, ...]:
    """Name the covariates that go with a known time or status too closely to have preceded them."""
    found, weights = [], study.row_weights
    causes = (EVENT, COMPETING) if (outcome.status == COMPETING).any() else ()
    exits = (outcome.status > CENSORED, *(outcome.status == cause for cause in causes))
    ends = [rows.astype(float) for rows in exits]
    targets = [target for target in (outcome.time, *ends) if np.ptp(target)]
    strengths = np.reshape(
        [association_with(study, target, weights) for target in targets], (-1, study.X.shape[1])
    )
    for column, values, strength in zip(
        study.names.columns, study.X.T, strengths.max(axis=0, initial=0), strict=True
    ):
        kind = alike.get(column.variable)
        like = [outcome.time] if kind == "time" else ends
        if strength >= NEAR_COPY or (kind and any(_goes_with(values, kind, target) for target in like)):
            found.append(column.name)
    return tuple(found)


def _other_halves(
    study: Study, alike: Mapping[str, str], in_outcome: set[str], is_event: bool
) -> tuple[str, ...]:
    """Name the covariates that go with a plain outcome as its time or its status would."""
    found, known = [], ~np.isnan(study.seen)
    y = study.seen[known]
    for column, values in zip(study.names.columns, study.X[known].T, strict=True):
        kind, key = alike.get(column.variable), name_key(column.variable)
        if kind == "time" and is_event:
            expected = bool(in_outcome) and (key == "time" or FOLLOW_UP_NAME.fullmatch(key) is not None)
            if _ends_sooner(values, y > y.min(), expected):
                found.append(column.name)
        elif kind == "status" and in_outcome and _goes_with(values, kind, y):
            found.append(column.name)
    return tuple(found)


def _goes_with(values: Floats, kind: str, target: Floats) -> bool:
    """Say whether a time or a status has a `CLOSE` association, beyond chance."""
    columns, is_factor = np.column_stack([values, target]), np.array([kind == "status", False])
    strength = column_associations(columns, is_factor, np.ones(len(values)))[0, 1]
    return bool(strength > CLOSE and strength * np.sqrt(np.sum(~np.isnan(values))) > RELATED_ERRORS)


def _ends_sooner(time: Floats, event: Mask, expected: bool) -> bool:
    """Say whether times are shorter with the event. Less will do if their name makes that `expected`."""
    time, event = time[~np.isnan(time)], event[~np.isnan(time)]
    if not (pairs := int(event.sum()) * int((~event).sum())):
        return False
    without, with_event = np.sort(time[~event]), time[event]
    shorter = sum(np.searchsorted(without, with_event, side).sum() for side in ("left", "right")) / 2
    concordance = 1 - shorter / pairs
    errors = (concordance - 0.5) / np.sqrt((len(time) + 1) / (12 * pairs))  # Mann and Whitney's test
    return bool(
        errors > EXPECTED_ERRORS if expected else errors > RELATED_ERRORS and concordance > CONCORDANT
    )

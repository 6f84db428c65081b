"""Whether a follow-up time or a status was taken for a plain outcome, or for a covariate."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.fact import Fact
from cfimp.designs.survival.life_table import CENSORED, COMPETING, EVENT
from cfimp.designs.survival.lookalikes import FOLLOW_UP_NAME, could_be_pair, name_key
from cfimp.designs.survival.outcomes import TimeToEvent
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


@dataclass(frozen=True)
class TimeAsNumber(Fact):
    """The outcome looks like a follow-up time, and the data has what looks like its ``status``.

    ``time`` is the column that the outcome is, or is computed from.
    """

    code = "censoring"
    time: str
    status: str


@dataclass(frozen=True)
class StatusWithoutTime(Fact):
    """The outcome looks like a status, and the data has what looks like its ``time``.

    That may be ``adjusted_for``, with no sign in the data that it follows the treatment.
    """

    code = "censoring"
    time: str
    adjusted_for: bool = False


@dataclass(frozen=True)
class OwnFollowUp(Fact):
    """Covariates that look like the outcome's own time or status. It is ``timed`` if it is a ``Surv``."""

    code = "censoring"
    columns: tuple[str, ...]
    timed: bool = False


def mistaken_follow_up(study: Study) -> Iterator[Fact]:
    """Look for a follow-up time or a status that is used as a plain outcome, or as a covariate."""
    outcome, alike = study.design.outcome, study.provenance.lookalikes
    if isinstance(outcome, TimeToEvent):
        if leaking := _copies_of_follow_up(study, outcome):
            yield OwnFollowUp(leaking, True, serious=True)
        return
    in_outcome = {kind for name, kind in alike.items() if _reads(study.outcome, name)}
    is_event = outcome.mean_is_probability or "status" in in_outcome
    if leaking := _other_halves(study, in_outcome, is_event):
        yield OwnFollowUp(leaking, serious=True)
    # A covariate that the formula names is taken to precede treatment, unless the data say otherwise.
    vouched = {
        c.variable for c in study.names.columns if c.name not in leaking and _reads(study.formula, c.variable)
    }
    others = sorted((name for name in alike if not _reads(study.outcome, name)), key=vouched.__contains__)
    times, statuses = ([name for name in others if alike[name] == kind] for kind in ("time", "status"))
    statuses = [name for name in statuses if could_be_pair(study.outcome, name)]
    if in_outcome == {"time"} and not is_event and statuses:
        time = next(name for name in alike if _reads(study.outcome, name))
        yield TimeAsNumber(time, statuses[0], serious=statuses[0] not in vouched)
    elif in_outcome == {"status"} and times and not leaking:
        yield StatusWithoutTime(times[0], any(column.variable == times[0] for column in study.names.columns))


def _copies_of_follow_up(study: Study, outcome: TimeToEvent) -> tuple[str, ...]:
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
        kind = study.provenance.lookalikes.get(column.variable)
        like = [outcome.time] if kind == "time" else ends
        if strength >= NEAR_COPY or (kind and any(_goes_with(values, kind, target) for target in like)):
            found.append(column.name)
    return tuple(found)


def _other_halves(study: Study, in_outcome: set[str], is_event: bool) -> tuple[str, ...]:
    """Name the covariates that go with a plain outcome as its time or its status would."""
    found, known = [], ~np.isnan(study.seen)
    y = study.seen[known]
    for column, values in zip(study.names.columns, study.X[known].T, strict=True):
        kind, key = study.provenance.lookalikes.get(column.variable), name_key(column.variable)
        if kind == "time" and is_event:
            swept_in = key == "time" and not _reads(study.formula, column.variable)
            expected = bool(in_outcome) and (swept_in or FOLLOW_UP_NAME.fullmatch(key) is not None)
            if _ends_sooner(values, y > y.min(), expected):
                found.append(column.name)
        elif kind == "status" and in_outcome and _goes_with(values, kind, y):
            found.append(column.name)
    return tuple(found)


def _reads(expression: str, name: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", expression) is not None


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

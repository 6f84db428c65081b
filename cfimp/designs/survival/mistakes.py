"""Whether a follow-up time or a status was taken for a plain outcome, or for a covariate."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from cfimp.base.arrays import Floats
from cfimp.base.fact import Fact
from cfimp.designs.survival.outcomes import TimeToEvent
from cfimp.study.association import association_with
from cfimp.study.study import Study

# Associations that a baseline measurement seldom has: the first for any column, the second for one that is
# named like a time or a status.
NEAR_COPY, CLOSE = 0.9, 0.45
# Beside an outcome that looks like the other half, these need no association with it.
PLAIN_NAMES = ("time", "futime", "status", "event", "cens")
RELATED_ERRORS = 4  # standard errors of a rank correlation


@dataclass(frozen=True)
class TimeAsNumber(Fact):
    """The outcome looks like a follow-up time, and the data has what looks like its ``status``."""

    code = "censoring"
    status: str


@dataclass(frozen=True)
class StatusWithoutTime(Fact):
    """The outcome looks like a status, and the data has what looks like its ``time``."""

    code = "censoring"
    time: str


@dataclass(frozen=True)
class OwnFollowUp(Fact):
    """Covariates that look like the outcome's own time or status. It is ``timed`` if it is a ``Surv``."""

    code = "censoring"
    columns: tuple[str, ...]
    timed: bool = False


def mistaken_follow_up(study: Study) -> Iterator[Fact]:
    """Look for a follow-up time or a status that is used as a plain outcome, or as a covariate."""
    outcome = study.design.outcome
    ends = (outcome.time, (outcome.status > 0).astype(float)) if isinstance(outcome, TimeToEvent) else ()
    in_outcome = {kind for name, kind in study.provenance.lookalikes.items() if _reads(study.outcome, name)}
    others = {
        kind: name
        for name, kind in reversed(study.provenance.lookalikes.items())
        if not _reads(study.outcome, name)
    }
    is_event = outcome.mean_is_probability or "status" in in_outcome
    if leaking := _leaking_follow_up(study, ends, bool(in_outcome), is_event):
        yield OwnFollowUp(leaking, bool(ends), serious=True)
    if ends:
        return
    if in_outcome == {"time"} and not is_event and "status" in others:
        yield TimeAsNumber(others["status"], serious=True)
    elif in_outcome == {"status"} and "time" in others and not leaking:
        yield StatusWithoutTime(others["time"])


def _leaking_follow_up(
    study: Study, ends: tuple[Floats, ...], outcome_alike: bool, is_event: bool
) -> tuple[str, ...]:
    """Name the covariates that look like the outcome's time or status, by name and by how they go with it.

    `ends` are the time and whether it ended in an event, if the outcome has them.
    """
    found = []
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        kind = study.provenance.lookalikes.get(column.variable)
        if kind is None:
            continue
        if outcome_alike and column.variable.casefold() in PLAIN_NAMES:
            found.append(column.name)
        elif ends:
            found += [column.name] * any(abs(_correlation(values, end)) > CLOSE for end in ends)
        elif is_event and kind == "time" and _correlation(values, study.y) < 0:  # an event ends follow-up
            found.append(column.name)
    for target in ends:
        copies = association_with(study, target, study.row_weights) >= NEAR_COPY
        found += [column.name for column, copy in zip(study.names.columns, copies, strict=True) if copy]
    return tuple(dict.fromkeys(found))


def _reads(expression: str, name: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", expression) is not None


def _correlation(values: Floats, target: Floats) -> float:
    """Return the rank correlation, or 0 if chance could explain it."""
    known = ~np.isnan(values)
    if known.sum() < 3 or not (np.ptp(values[known]) and np.ptp(target[known])):
        return 0.0
    correlation = float(scipy.stats.spearmanr(values[known], target[known])[0])
    return correlation if abs(correlation) * np.sqrt(known.sum()) > RELATED_ERRORS else 0.0

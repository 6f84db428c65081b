"""How much of the follow-up is censored, and whether a time to an event was taken for something else."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from cfimp.base.arrays import Floats
from cfimp.base.fact import Fact
from cfimp.results import Results
from cfimp.study.association import association_with
from cfimp.study.study import Study
from cfimp.study.units import row_weights

FEW_FOLLOWED = 10  # in an arm at the horizon; with fewer, the end of its curve is hardly known
# A warning needs this share of the rows to have under this chance of being seen.
SMALL_CHANCE, MANY_ROWS = 0.05, 0.02
# Associations that a baseline measurement seldom has: the first for any column, the second for one that is
# named like a time or a status.
NEAR_COPY, CLOSE = 0.9, 0.45
# Beside an outcome that looks like the other half, these need no association with it.
PLAIN_NAMES = ("time", "futime", "status", "event", "cens")
RELATED_ERRORS = 4  # standard errors of a rank correlation


class ArmFollowUp(NamedTuple):
    """An arm's ``rows``, those ``censored`` before the horizon, and those still ``followed`` at it."""

    rows: int
    censored: int
    followed: int


@dataclass(frozen=True)
class Censoring(Fact):
    """Follow-up by level of the treatment (empty for a dose), and the chances of being followed to the end.

    ``least`` is the smallest of those chances, and ``unlikely`` counts the rows with a small one.
    """

    code = "censoring"
    arms: dict[str, ArmFollowUp]
    least: float
    unlikely: int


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
    """Covariates that look like the outcome's own time or status."""

    code = "censoring"
    columns: tuple[str, ...]


def censoring(results: Results) -> Iterator[Fact]:
    """Describe the follow-up of a time to an event."""
    study, design, unseen = results.study, results.scores.design, results.unseen
    if study.time is None or unseen is None or study.horizon is None:
        return
    hidden, followed = np.isnan(study.seen), study.time >= study.horizon
    arms = {
        level: ArmFollowUp(int(rows.sum()), int(hidden[rows].sum()), int(followed[rows].sum()))
        for level, rows in design.groups_by_level(study.w).items()
    }
    unlikely = int(np.sum(unseen.chance < SMALL_CHANCE))
    thin = any(arm.followed < min(FEW_FOLLOWED, arm.censored) for arm in arms.values())
    yield Censoring(
        arms, float(unseen.chance.min()), unlikely, serious=thin or unlikely >= MANY_ROWS * study.n
    )


def mistaken_follow_up(results: Results) -> Iterator[Fact]:
    """Look for a follow-up time or a status that is used as a plain outcome, or as a covariate."""
    study = results.study
    in_outcome = {kind for name, kind in study.lookalikes.items() if _reads(study.outcome, name)}
    others = {
        kind: name for name, kind in reversed(study.lookalikes.items()) if not _reads(study.outcome, name)
    }
    is_event = results.scores.design.outcome.mean_is_probability or "status" in in_outcome
    if own := _own_follow_up(study, bool(in_outcome), is_event):
        yield OwnFollowUp(own, serious=True)
    if study.time is not None:
        return
    if in_outcome == {"time"} and not is_event and "status" in others:
        yield TimeAsNumber(others["status"], serious=True)
    elif in_outcome == {"status"} and "time" in others and not own:
        yield StatusWithoutTime(others["time"])


def _own_follow_up(study: Study, outcome_alike: bool, is_event: bool) -> tuple[str, ...]:
    """Name the covariates that look like the outcome's time or status, by name and by how they go with it."""
    found = []
    for column, values in zip(study.columns, study.X.T, strict=True):
        kind = study.lookalikes.get(column.variable)
        if kind is None:
            continue
        if outcome_alike and column.variable.casefold() in PLAIN_NAMES:
            found.append(column.name)
        elif study.time is not None and study.status is not None:
            targets = study.time, (study.status > 0).astype(float)
            found += [column.name] * any(abs(_correlation(values, own)) > CLOSE for own in targets)
        elif is_event and kind == "time" and _correlation(values, study.y) < 0:  # an event ends follow-up
            found.append(column.name)
    if study.time is not None and study.status is not None:
        weights = row_weights(study.n, study.weights)
        for target in (study.time, (study.status > 0).astype(float)):
            copies = association_with(study, target, weights) >= NEAR_COPY
            found += [column.name for column, copy in zip(study.columns, copies, strict=True) if copy]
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

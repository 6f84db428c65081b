"""Columns that look like a follow-up time or its status, by their names and values."""

import re
from collections.abc import Sequence

import pandas as pd
from pandas.api import types

from cfimp.base.names import NUMBER, no_yes

_UNITS = "days|weeks|months|years|yrs"  # in the singular, they are more often of the calendar
_EVENTS = "os|pfs|dfs|rfs|efs|tte|surv|survival|fu|fup|follow_?up|event|death|cens|censor|relapse|recurrence"
# "age_years" and "time_since_diagnosis" are not among them: a unit counts only alone, or beside an event.
TIME_NAME = re.compile(
    rf"(time|t|duration|tenure|{_UNITS}|aval|p?yrs|person_?years)\d?|(time|{_UNITS})_?(to|until)_?\w+"
    rf"|({_EVENTS})_?(time|t|{_UNITS})|(time|t|{_UNITS})_?({_EVENTS})|[sf]time|\w+_time"
    r"|os|pfs|dfs|rfs|efs|tte|survival|fu|follow_?up"
)
STATUS_NAME = re.compile(
    rf"(({_EVENTS}|vital|last|end)_?)?(status|events?|cens|cnsr|censor|censored|dead|death|died|delta|fail|failed"
    rf"|failure|alive)\d?|fu?stat|fstatus|(event|death|status|cens)_({_EVENTS})|\w+_(event|death|cnsr)"
)
# "cens" is not among them: in many files, 1 there is the event.
CENSORING_NAME = re.compile(r"(\w+_)?(cnsr|censored|alive)", re.IGNORECASE)
# Of the names of times, those that no measurement from before treatment would have.
FOLLOW_UP_NAME = re.compile(
    rf"({_EVENTS})_?(time|t|{_UNITS})|(time|t|{_UNITS})_?(to_?|until_?)?({_EVENTS})|[sf]time|os|pfs|dfs|rfs|efs|tte"
)
# Of the names of statuses, those that could as well be of a marriage, a job or a sport.
VAGUE_STATUS_NAME = re.compile(r"(status|events?|delta)\d?")
BASELINE_NAME = re.compile(r"(prior|prev|previous|past|pre|baseline|history|hx|family)_\w+")
EVENT_WORDS = ("dea", "die", "deceas", "event", "yes", "relaps", "fail", "progress", "recur")
CENSORING_WORDS = ("lost", "alive", "living", "cens", "withdr", "stable", "drop", "none")
MAX_STATUSES = 4  # censored, the event, and a competing one or two
MAX_CODE_LENGTH = 3  # as in "DOD", for dead of disease


def lookalikes(frame: pd.DataFrame) -> dict[str, str]:
    """Return "time" or "status" for each column that looks like one."""
    found = {}
    for at, name in enumerate(map(str, frame.columns)):
        key, column = name_key(name), frame.iloc[:, at]
        if BASELINE_NAME.fullmatch(key):
            continue
        if types.is_timedelta64_dtype(column.dtype):
            column = column.dt.total_seconds()
        numeric = types.is_any_real_numeric_dtype(column.dtype)
        if TIME_NAME.fullmatch(key) and numeric and column.nunique() > MAX_STATUSES and column.min() >= 0:
            found[name] = "time"
        elif STATUS_NAME.fullmatch(key) and _could_be_status(column, key):
            found[name] = "status"
    return found


def name_key(name: str) -> str:
    """Return a column's name in the form that the patterns here match."""
    return re.sub(r"\W+", "_", name.casefold()).strip("_")


def could_be_pair(time: str, status: str) -> bool:
    """Say whether two names could be of one outcome, as ``operative_time`` and ``adverse_event`` are not."""
    (first, _, _), (second, _, end) = name_key(time).rpartition("_"), name_key(status).rpartition("_")
    is_own = bool(first) and not FOLLOW_UP_NAME.fullmatch(name_key(time)) and name_key(time).endswith("_time")
    return not (is_own and second and end == "event" and first != second)


def likeliest_last(levels: Sequence[str]) -> list[str]:
    """Sort levels by how much they read like an event, for a remedy to give as its example."""
    events, others = (*EVENT_WORDS, "case"), (*CENSORING_WORDS, "control", "no", "surviv")
    return sorted(
        levels, key=lambda level: level.casefold().startswith(events) - level.casefold().startswith(others)
    )


def marks_censoring(name: str) -> bool:
    """Say whether a status's name suggests that 1 marks those without the event."""
    return CENSORING_NAME.fullmatch(name) is not None


def _could_be_status(column: pd.Series, key: str) -> bool:
    """Say whether a column has few values, which under a vague name are codes or a status's words."""
    words = [word.strip().casefold() for word in column.dropna().astype(str).unique()[: MAX_STATUSES + 1]]
    if not 2 <= len(words) <= MAX_STATUSES:
        return False
    return (
        not VAGUE_STATUS_NAME.fullmatch(key)
        or bool(no_yes(words))
        or all(len(word) <= MAX_CODE_LENGTH or NUMBER.fullmatch(word) for word in words)
        or any(word.startswith(EVENT_WORDS + CENSORING_WORDS) for word in words)
    )

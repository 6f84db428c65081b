"""Columns that look like a follow-up time or its status, by their names and values."""

import re

import pandas as pd
from pandas.api import types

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
MAX_STATUSES = 4  # censored, the event, and a competing one or two


def lookalikes(frame: pd.DataFrame) -> dict[str, str]:
    """Return "time" or "status" for each column that looks like one."""
    found = {}
    for at, name in enumerate(map(str, frame.columns)):
        key, column = re.sub(r"\W+", "_", name.casefold()).strip("_"), frame.iloc[:, at]
        if types.is_timedelta64_dtype(column.dtype):
            column = column.dt.total_seconds()
        numeric = types.is_any_real_numeric_dtype(column.dtype)
        if TIME_NAME.fullmatch(key) and numeric and column.nunique() > MAX_STATUSES and column.min() >= 0:
            found[name] = "time"
        elif STATUS_NAME.fullmatch(key) and _has_few_values(column):
            found[name] = "status"
    return found


def marks_censoring(name: str) -> bool:
    """Say whether a status's name suggests that 1 marks those without the event."""
    return CENSORING_NAME.fullmatch(name) is not None


def _has_few_values(column: pd.Series) -> bool:
    return 2 <= column.dropna().astype(str).nunique() <= MAX_STATUSES

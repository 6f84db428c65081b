"""Dates and durations that a statistics program stores as numbers."""

import datetime
import re

import numpy as np
import pandas as pd

from cfimp.base.names import listing
from cfimp.files.request import Request

DAY = 86_400  # seconds
FIRST, LAST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31T23:59:59", "s")
#: Few studies have a real date outside these years. Such a one usually stands for "unknown" or "never".
USUAL_YEARS = (1700, 2200)
STATA_PERIODS = {"m": 1, "q": 3, "h": 6}  # months
_SAS_FORMATS = {
    "moment": r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(?:[BE]|IS)8601D[TNZX]",
    "day": r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON|JULIAN|NLDATE|EURDFD[DE]"
    r"|(?:WEEK|WORD)DAT[EX]|(?:[BE]|IS)8601DA",
    "span": r"TIME|TIMEAMPM|HHMM|MMSS|TOD|(?:[BE]|IS)8601TM",
}
_SPSS_FORMATS = {"moment": r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", "span": r"[DM]?TIME"}


def with_format(series: pd.Series, program: str, written: str | None, request: Request) -> pd.Series:
    """Return a column of numbers as dates or durations, if its display format says that it is one."""
    if not written or series.dtype.kind not in "fi":
        return series
    values = series.astype(float)
    if program == "Stata":
        return _stata(series, written, request)
    formats, epoch = (_SPSS_FORMATS, "1582-10-14") if program == "SPSS" else (_SAS_FORMATS, "1960-01-01")
    kind = next(
        (kind for kind, form in formats.items() if re.fullmatch(rf"(?:{form})[\d.]*", written.upper())), None
    )
    if kind == "span":
        return _spans(values)
    return series if kind is None else moments(values * (DAY if kind == "day" else 1), epoch, request)


def _stata(series: pd.Series, written: str, request: Request) -> pd.Series:
    found, values = re.match(r"%-?(?:t([cCdwmqh])|d)", written), series.astype(float)
    if found is None:
        return series
    if (unit := found[1] or "d") in "cC":
        clock = not re.search(r"[DdNnYyM]on|DD|dd|YY|yy|^$", written[found.end() :])
        return (
            _spans(values / 1000)
            if clock and values.dropna().between(0, 1000 * DAY - 1).all()
            else moments(values / 1000, "1960-01-01", request)
        )
    if unit != "d":  # the first day of each period
        count = values.fillna(0).clip(-1e6, 1e6).to_numpy().astype(np.int64)
        months, days = (count // 52 * 12, count % 52 * 7) if unit == "w" else (count * STATA_PERIODS[unit], 0)
        start = (np.datetime64("1960-01") + months).astype("datetime64[D]") - np.datetime64("1960-01-01")
        values = values * 0 + start.astype(float) + days
    return moments(values * DAY, "1960-01-01", request)


def moments(seconds: pd.Series, epoch: str, request: Request) -> pd.Series:
    """Return the moments so many seconds from an epoch. One outside the years 1 to 9999 is missing."""
    start = np.datetime64(epoch, "s")
    usable = seconds.between((FIRST - start).astype(float), (LAST - start).astype(float) + 1)
    if lost := int((seconds.notna() & ~usable).sum()):
        request.note(
            f"In {seconds.name!r}, dates outside the years 1 to 9999 are read as missing ({lost:,} of them)."
        )
    result = pd.Series(start + _as_spans(seconds.where(usable)), name=seconds.name)
    if len(far := result[usable & ~result.dt.year.between(*USUAL_YEARS)]):
        days = np.unique(far.to_numpy().astype("datetime64[D]")).astype(str).tolist()
        request.note(
            f"{seconds.name!r} has the date {listing(days)}. If that means unknown, give it in missing=."
        )
    return result


def _spans(seconds: pd.Series) -> pd.Series:
    """Return times of day if all lie within a day, and otherwise durations."""
    spans = pd.Series(_as_spans(seconds.where(seconds.abs() < 1e12)), name=seconds.name)
    if seconds.dropna().between(0, DAY, inclusive="left").all():
        return spans.map(
            lambda span: (datetime.datetime.min + span.to_pytimedelta()).time(), na_action="ignore"
        )
    return spans


def _as_spans(seconds: pd.Series) -> np.ndarray:
    known = seconds.fillna(0).to_numpy(float)
    whole = np.floor(known)
    spans = (whole.astype(np.int64) * 10**6 + np.round((known - whole) * 1e6).astype(np.int64)).astype(
        "timedelta64[us]"
    )
    return np.where(seconds.isna(), np.timedelta64("NaT", "us"), spans)

"""Dates as people and spreadsheets write them: 2024-01-31, 31/01/2024, 1/31/24, 31 Jan 2024, 31JAN2024."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

BIRTH = re.compile(r"birth|born|dob|bday|bdate|geb|naiss|nac", re.IGNORECASE)
FEW = 0.05
YEARS_AHEAD = 5  # a planned date may lie so far in the future

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTHS = {name[:length]: str(n) for n, name in enumerate(_MONTH_NAMES, start=1) for length in (3, 4, None)}
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_TIME = (
    r"(?:[ T:](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    r" ?(?P<half>[AP]M)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        r"(?P<year>[0-9]{4})([-/.])(?P<month>[0-9]{1,2})\2(?P<day>[0-9]{1,2})",
        r"(?P<a>[0-9]{1,2})\.(?P<b>[0-9]{1,2})\.(?P<year>[0-9]{4}|(?<=\.[0-9]{2}\.)[0-9]{2})",
        r"(?P<a>[0-9]{1,2})([-/])(?P<b>[0-9]{1,2})\2" + _YEAR,
        r"(?P<day>[0-9]{1,2})[- ]?(?P<month>[a-z]{3,9})[- ]?" + _YEAR,
        r"(?P<month>[a-z]{3,9})\.? (?P<day>[0-9]{1,2}),? (?P<year>[0-9]{4})",
    )
]
_THREE_PAIRS = re.compile(r"([0-9]{2})([-/.])([0-9]{2})\2([0-9]{2})(?![0-9])")
_DURATION = re.compile(r"(-?)([0-9]{1,6}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_MONTH_FIRST = re.compile("|".join(_MONTHS), re.IGNORECASE)


def parse(word: str, dayfirst: bool) -> datetime.datetime | None:
    """Return the moment that `word` is when 01/02/2024 has its day or its month first, or None."""
    if (parts := _parts(word)) is None:
        return None
    if "a" in parts:
        parts["day"], parts["month"] = (parts["a"], parts["b"]) if dayfirst else (parts["b"], parts["a"])
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 2000  # until `by_year` has chosen the century
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    try:
        month = int(_MONTHS.get(parts["month"].lower(), parts["month"]))
        minute = datetime.datetime(year, month, int(parts["day"]), hour, int(parts["minute"] or 0))
        return minute + datetime.timedelta(seconds=float(parts["second"] or 0))
    except (ValueError, OverflowError):
        return None


def parse_year_first(word: str) -> datetime.datetime | None:
    """Return the moment that a word such as 24-01-15 is if its year comes first, or None."""
    if (found := _THREE_PAIRS.match(word)) is None:
        return None
    return parse(f"{found[4]}-{found[3]}-{found[1]}{word[found.end() :]}", dayfirst=True)


def last_year(years: Sequence[int], is_birth: bool) -> int:
    """Return the end of the century in which some two-digit years lie.

    Each is the latest that it can be, unless that would cut a run of years in two, or strand a few. Then the
    century ends at the widest gap. Births do not reach into the future, and other dates not far.
    """
    today = datetime.date.today().year
    latest = today + (0 if is_birth else YEARS_AHEAD)
    ages = np.sort([(latest - year) % 100 for year in years] or [0])
    gaps = np.diff(ages, prepend=ages[-1] - 100)
    if (moved := int(gaps.argmax())) > FEW * len(ages) and gaps[0] > YEARS_AHEAD:
        moved = 0
    return latest - int(ages[moved]) if gaps[moved] > YEARS_AHEAD else today


def by_year(moment: datetime.datetime, last: int) -> datetime.datetime:
    """Return a moment in the century that ends with the `last` year."""
    year = last - (last - moment.year) % 100
    return (
        moment.replace(year=year)
        if year % 100 or year % 400 == 0 or (moment.month, moment.day) != (2, 29)
        else moment
    )


def ends_vary_less(words: Sequence[str]) -> bool:
    """Say whether the last pair of digits is more like a year than the first, since it spans less.

    In a tie, only dashes suggest that the year comes first.
    """
    first, last = (
        max(numbers) - min(numbers)
        for numbers in ([int(word[at : at + 2]) for word in words] for at in (0, 6))
    )
    return last < first or (last == first and words[0][2] != "-")


def lacks_order(word: str) -> bool:
    """Say whether a date is written with two numbers of which either could be the month."""
    return "a" in (_parts(word) or {})


def is_dotted(word: str) -> bool:
    """Say whether a date is written as 01.02.2024, which nearly always has its day first."""
    return "." in word[:3]


def duration(word: str) -> datetime.timedelta | None:
    """Return the length of time that a word such as 26:30:00 is, or None."""
    if (found := _DURATION.fullmatch(word)) is None:
        return None
    return (-1 if found[1] else 1) * datetime.timedelta(
        hours=int(found[2]), minutes=int(found[3]), seconds=float(found[4])
    )


def starts_with_month(word: str) -> bool:
    return _MONTH_FIRST.match(word) is not None


def lacks_century(word: str) -> bool:
    """Say whether `word` is a date whose year has two digits."""
    return (parts := _parts(word)) is not None and len(parts["year"]) == 2


def _parts(word: str) -> dict[str, str] | None:
    return next((found.groupdict("") for form in _FORMS if (found := form.fullmatch(word))), None)

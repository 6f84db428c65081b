"""From a pandas column of any type to `Values`, saying what was read as what."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import statistics
import sys
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import NUMBER, fold, level_name, listing, quoted
from cfimp.columns.values import BOOLEAN, Remarks, Values, require_finite, rows_phrase
from cfimp.files.numerals import EXACT_INTEGERS, are_codes

# "infer" looks for numbers and dates in text; "factor" does not; "exact" also keeps spellings apart.
Parsing = Literal["infer", "factor", "exact"]

MISSING_TEXT = frozenset({"na", "n/a", "#n/a", "nan", "null", "<na>", "."})
MAX_BANDS = 12  # more distinct values like "<5" or "1,5" than this are measurements, not named bands

_DECORATED_NUMBER = re.compile(
    r"""[<>≤≥=$€£'" ]*[-+−]?[0-9][0-9., ]*(?:[%"]|(?P<unit>[^\W\d][\w/]*|°[CF]?))?"""
)
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9:.]+(?:Z|[-+][0-9:]+)?)?")
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?")
_GENOTYPE = re.compile(r"([a-z])\1", re.IGNORECASE)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)

NA_INTEGER = -(2**31)


def clean(series: pd.Series, name: str, remarks: Remarks, parsing: Parsing = "infer") -> Values:
    """Return a column as numbers or as a factor. Dates and durations become days."""
    if types.is_bool_dtype(series.dtype) and not isinstance(series.dtype, pd.CategoricalDtype):
        return Values(series.to_numpy(dtype=float, na_value=np.nan), BOOLEAN)
    if types.is_float_dtype(series.dtype) or (
        types.is_integer_dtype(series.dtype) and not _are_long_codes(series.dropna(), parsing)
    ):
        values = Values(series.to_numpy(dtype=float, na_value=np.nan))
    else:
        values = _from_cells(series, name, remarks, parsing)
    require_finite(values.data, name, series.index)
    return values


def _are_long_codes(cells: Iterable[object], parsing: Parsing) -> bool:
    """Say whether the levels of a factor are whole numbers that would run together as floats."""
    whole = int | np.integer | decimal.Decimal
    return parsing != "infer" and any(
        isinstance(cell, whole) and abs(int(cell)) >= EXACT_INTEGERS for cell in cells
    )


def iso_days(text: str) -> float | None:
    """Return the days from 1970 to a date written as 2020-01-31, or None for any other text."""
    try:
        return _days(datetime.datetime.fromisoformat(text)) if _ISO_DATE.fullmatch(text) else None
    except ValueError:
        return None


def clock_hours(words: Sequence[str]) -> list[float] | None:
    """Return the hours since midnight, NaN where missing, if the words are all times such as 9:30."""
    hours = []
    for word in words:
        if found := _CLOCK.fullmatch(word):
            hours.append(int(found[1]) + int(found[2]) / 60 + int(found[3] or 0) / 3600)
        elif _is_blank(word):
            hours.append(np.nan)
        else:
            return None
    return hours


def _is_blank(word: str) -> bool:
    return not word or word.casefold() in MISSING_TEXT


def iso_date(days: float) -> str:
    """Write the day that is so many from 1970."""
    return str(np.datetime64(int(np.floor(days)), "D"))


def _days(moment: datetime.date) -> float:
    if not isinstance(moment, datetime.datetime):
        return float((moment - _EPOCH.date()).days)
    return (moment - (_EPOCH if moment.tzinfo else _EPOCH.replace(tzinfo=None))) / _DAY


def _from_cells(series: pd.Series, name: str, remarks: Remarks, parsing: Parsing) -> Values:
    """Read a column by way of its distinct cells."""
    if isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "index_type"):
        series = pd.Series(series.array.__arrow_array__().to_pandas().array, index=series.index)
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    unusable = CfimpError(
        f"Column {name!r} holds values that are not numbers, text, booleans or dates (its type is "
        f"{series.dtype}). Convert it or leave it out."
    )
    try:
        codes, distinct = pd.factorize(series, sort=declared)
    except (TypeError, NotImplementedError):
        raise unusable from None
    cells = distinct.tolist()
    if any(isinstance(cell, complex | tuple | list | dict) for cell in cells):
        raise unusable
    coded = Values(np.where(codes < 0, np.nan, codes))
    if (
        not declared
        and not _are_long_codes(cells, parsing)
        and (typed := _typed(coded, cells, name, remarks)) is not None
    ):
        return typed
    words = [level_name(cell) for cell in cells]
    if not declared and parsing == "infer":
        parsed = _parsed(coded, [word.strip() for word in words], name, series.index, remarks)
        if parsed is not None:
            return Values(parsed)
    data, levels = _levels(coded, words, name, remarks, merge=parsing != "exact", sort=not declared)
    if not (declared and series.cat.ordered):
        return Values(data, levels)
    seen, every = set(words), map(level_name, series.cat.categories.tolist())
    kept, spelt = set(levels), ((word if parsing == "exact" else word.strip(), word) for word in every)
    order = dict.fromkeys(level for level, word in spelt if level in kept or word not in seen)
    return Values(data, levels, True, tuple(order))


def _typed(coded: Values, cells: list, name: str, remarks: Remarks) -> Values | None:
    """Read cells that are all booleans, all numbers, all dates or all durations."""
    if cells and all(isinstance(cell, bool | np.bool_) for cell in cells):
        return Values(coded.recode(cells), BOOLEAN)
    if all(isinstance(cell, numbers.Real | decimal.Decimal) for cell in cells):
        try:
            return Values(coded.recode(cells))
        except OverflowError:
            raise CfimpError(f"Column {name!r} has a number too large to compute with. Correct it.") from None
    if all(isinstance(cell, datetime.date) for cell in cells):
        remarks.note(f"The dates in {name!r} are used as days since 1970-01-01.")
        remarks.dates.add(name)
        return Values(coded.recode([_days(cell) for cell in cells]))
    if all(isinstance(cell, datetime.timedelta) for cell in cells):
        remarks.note(f"The durations in {name!r} are used as days.")
        return Values(coded.recode([cell / _DAY for cell in cells]))
    if all(isinstance(cell, datetime.time) for cell in cells):
        remarks.note(f"The times in {name!r} are used as hours since midnight.")
        return Values(coded.recode([cell.hour + cell.minute / 60 + cell.second / 3600 for cell in cells]))
    return None


def _parsed(coded: Values, words: list[str], name: str, index: pd.Index, remarks: Remarks) -> Floats | None:
    """Read text that holds numbers or dates; refuse text that mostly does; return None for other text."""
    blank = np.array([_is_blank(word) for word in words])
    counts = np.bincount(coded.data[~coded.missing].astype(np.intp), minlength=len(words))
    as_numbers = [float(word) if NUMBER.fullmatch(word) else None for word in words]
    for kind, parsed in (
        ("numbers", as_numbers),
        ("dates", [iso_days(word) for word in words]),
    ):
        good = np.array([value is not None for value in parsed])
        bad = ~good & ~blank
        if not bad.any():
            if are_codes(name, "\n".join(words), long=False):
                remarks.note(
                    f"{name!r} is taken as a factor, because its values have leading zeros or are codes."
                )
                return None
            remarks.dates.update([name] if kind == "dates" else [])
            days = " (days since 1970-01-01)" if kind == "dates" else ""
            absent = f", with {listing(np.array(words)[blank].tolist())} as missing" if blank.any() else ""
            remarks.note(f"The text in {name!r} is read as {kind}{days}{absent}.")
            return coded.recode([np.nan if value is None else value for value in parsed])
        if counts[good].sum() >= counts[bad].sum() or good.sum() > bad.sum():
            raise CfimpError(
                f"Column {name!r} holds {kind}, but {listing(np.array(words)[bad].tolist())} in "
                f"{rows_phrase(index, coded.recode(bad.tolist()) == 1)}. Correct these cells or set them to "
                f"missing. If its values are categories, write C({quoted(name)})."
            )
    if len(words) > MAX_BANDS and (hours := clock_hours(words)) is not None:
        remarks.note(f"The text in {name!r} is read as times (hours since midnight).")
        return coded.recode(hours)
    found = [match for word in words if (match := _DECORATED_NUMBER.fullmatch(word))]
    # One unit, as in 70 kg, makes a measurement. Many, as in 1A and 2B, make codes.
    unit = statistics.mode([match["unit"] for match in found] or [None])
    decorated = [match[0] for match in found if match["unit"] in (unit, None)]
    if len(decorated) > max(MAX_BANDS, len(words) / 2):
        raise CfimpError(
            f"Column {name!r} holds numbers written as text, such as {listing(decorated)}. Convert it to "
            f"plain numbers. If its values are categories, write C({quoted(name)})."
        )
    return None


def _levels(
    coded: Values,
    words: list[str],
    name: str,
    remarks: Remarks,
    *,
    merge: bool,
    sort: bool,
) -> tuple[Floats, tuple[str, ...]]:
    """Make one level of spellings that differ in case or spacing, named after the commonest."""
    merge = merge and not all(map(_GENOTYPE.fullmatch, words))  # AA, Aa and aa are three genotypes
    counts = np.bincount(coded.data[~coded.missing].astype(np.intp), minlength=len(words))
    spellings: dict[str, list[int]] = {}
    for at, word in enumerate(words):
        if word.strip():
            spellings.setdefault(fold(word) if merge else word, []).append(at)
        else:
            remarks.note(f"Blank text in {name!r} is taken as missing.")
    targets = [np.nan] * len(words)
    levels = []
    for code, key in enumerate(sorted(spellings) if sort else spellings):
        commonest = words[min(spellings[key], key=lambda at: (-counts[at], words[at]))]
        levels.append(commonest.strip() if merge else commonest)
        for at in spellings[key]:
            targets[at] = code
        if len(variants := sorted({words[at] for at in spellings[key]})) > 1:
            remarks.note(
                f"In {name!r}, the spellings {listing(variants)} are taken as one level, {levels[-1]!r}."
            )
        if key in MISSING_TEXT:
            remarks.note(
                f"In {name!r}, {commonest!r} is kept as a level. If it means missing, set it to missing."
            )
    return coded.recode(targets), tuple(levels)


def came_from_r(frame: pd.DataFrame) -> bool:
    """Say whether Python runs within R, and a frame has not passed through `cfimp.read`."""
    return "rpycall" in sys.modules and "notes" not in frame.attrs


def with_gaps(series: pd.Series, name: str, remarks: Remarks, from_r: bool) -> pd.Series:
    """Return a column with R's missing values as missing. A missing logical cannot be told from TRUE."""
    if series.dtype.kind in "if" and getattr(series.dtype, "itemsize", 8) >= 4:
        lost, value = series.eq(NA_INTEGER).fillna(False), f"{NA_INTEGER}, which is R's missing integer,"
    elif from_r and pd.api.types.is_string_dtype(series) and series.dtype != "category":
        lost, value = series.eq("NA").fillna(False), "'NA', which is how R's missing text arrives,"
    else:
        if from_r and series.dtype == bool and series.any():
            raise CfimpError(
                f"If the logical column {name!r} had missing values, reticulate has turned them into TRUE. "
                "Run source(cfimp$R_SCRIPT) first, and fit again."
            )
        return series
    if not lost.any():
        return series
    remarks.note(f"In {name!r}, {value} is taken as missing.")
    return (series.convert_dtypes() if series.dtype.kind == "i" else series).mask(lost.to_numpy(bool))

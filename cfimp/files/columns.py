"""From cells to typed columns: numbers, dates, booleans or text.

A column of numbers with a few other cells stays text. It is refused, with those cells, by the fit that
uses it, so that a column which no formula names cannot block a study.
"""

import datetime
import itertools
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cfimp.base.names import NUMBER, listing
from cfimp.files import dates, numerals
from cfimp.files.layout import MISSING_CELLS, Cell, Table, as_text
from cfimp.files.request import Request, column_names

# Spreadsheets write booleans in capitals, in their own language.
BOOLEANS = dict.fromkeys(["TRUE", "WAHR", "VRAI", "VERDADERO", "VERDADEIRO", "VERO", "WAAR"], True)
BOOLEANS |= dict.fromkeys(["FALSE", "FALSCH", "FAUX", "FALSO", "ONWAAR"], False)
SERIAL_EPOCH = datetime.datetime(1899, 12, 30)  # a spreadsheet's day 0
# 1990 to 2050: few measurements stay within so narrow a range. A column named as a date may start in 1910.
RECENT_SERIALS, EARLIEST_SERIAL = (32_874, 54_789), 3_654

_DATE_NAME = re.compile(r"(?<![a-z])(date|datum|fecha|dob|dt)(?![a-z])|(birth|start|end|visit)date", re.I)


class Factored(NamedTuple):
    """A column's ``distinct`` cells, in order of appearance, and each row's place among them."""

    codes: NDArray[np.intp]
    distinct: NDArray[np.object_]


class _Column:
    """A column's distinct cells, and what they are under each way of writing numbers and dates."""

    def __init__(self, name: str, cells: Factored, absent: frozenset[str], marks: Sequence[str]) -> None:
        self.name = name
        self.marks = marks
        codes, distinct = cells
        self.absent = absent.intersection(distinct)
        present = ~np.isin(distinct, np.array(list(self.absent), dtype=object))
        self.codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
        self.cells: list[Cell] = distinct[present].tolist()
        is_written = pd.api.types.infer_dtype(distinct, skipna=False) == "string"
        self.words: list[str] = (
            distinct[present].tolist()
            if is_written
            else [cell for cell in self.cells if isinstance(cell, str)]
        )
        self.unit = numerals.shared_unit(self.words) if len(self.words) == len(self.cells) else ""
        # Spares the parsers a column that is mostly names or identifiers.
        starts = Counter(map(operator.itemgetter(slice(3)), self.words))
        self.is_text = sum(n for start, n in starts.items() if _is_name(start)) > len(self.cells) // 2

    @cached_property
    def numbers(self) -> dict[str, list[float | None]]:
        """The cells as numbers, for each decimal mark that reads the most of them."""
        if self.is_text or numerals.are_codes(self.name, "\n".join(self.words)):
            return {".": [None] * len(self.cells)}
        return self._best(
            self.marks,
            lambda cell, mark: numerals.parse(cell, mark, self.unit) if isinstance(cell, str) else cell,
        )

    @cached_property
    def dates(self) -> dict[bool, list[datetime.datetime | None]]:
        """The cells as dates, for each order of day and month that reads the most of them."""
        if self.is_text or self.is_mostly(next(iter(self.numbers.values()))):
            return {True: [None] * len(self.cells)}
        return self._best((True, False), lambda cell, dayfirst: dates.parse(as_text(cell), dayfirst))

    def dates_if(self, dayfirst: bool) -> list[datetime.datetime | None]:
        return [dates.parse(as_text(cell), dayfirst) for cell in self.cells]

    @property
    def could_be_choices(self) -> bool:
        return (
            len(self.marks) > 1
            and not self.is_text
            and numerals.could_be_choices(list(map(as_text, self.cells)))
        )

    def is_mostly(self, values: Sequence[object]) -> bool:
        return values.count(None) <= len(values) / 2

    def spread(self, values: Any) -> pd.Series:
        """Give each row the value of its cell."""
        return pd.Series(values).reindex(self.codes).reset_index(drop=True)

    def _best(self, ways: Sequence[Any], parse: Callable[[Cell, Any], Any]) -> dict[Any, list[Any]]:
        readings = {way: [parse(cell, way) for cell in self.cells] for way in ways}
        fewest = min(values.count(None) for values in readings.values())
        return {way: values for way, values in readings.items() if values.count(None) == fewest}


#: A column's cells; or its numbers, if they were plain enough to be read at once.
Cells = NDArray[np.object_] | numerals.Plain


def absent_words(request: Request) -> frozenset[str]:
    """Return the cells that mean missing."""
    return MISSING_CELLS | {str(code).strip() for code in request.missing}


def _coded(cells: NDArray[np.object_]) -> Factored:
    """Return the distinct cells, trimmed."""
    codes, distinct = pd.factorize(cells)
    words = distinct.tolist()
    if (trimmed := [cell.strip() if isinstance(cell, str) else cell for cell in words]) == words:
        return Factored(codes, distinct)
    places, distinct = pd.factorize(np.array(trimmed, dtype=object))
    return Factored(places[codes], distinct)


def typed_frame(table: Table, cells: Sequence[Cells], request: Request, separator: str = "") -> pd.DataFrame:
    """Type each of a table's columns. One that can be read in two ways follows the columns that cannot.

    A column with no name and no cells is left out. A workbook has no `separator`.
    """
    absent, allowed = absent_words(request), request.decimal or numerals.MARKS
    coded = {
        at: given if isinstance(given, numerals.Plain) else _coded(given) for at, given in enumerate(cells)
    }
    used = [
        at
        for at, given in coded.items()
        if table.names[at] or isinstance(given, numerals.Plain) or (given.distinct != "").any()
    ]
    columns: dict[str, numerals.Plain | _Column] = {}
    for name, at in zip(column_names([table.names[at] for at in used], request), used, strict=True):
        if at < len(table.questions):
            request.labels[name] = table.questions[at]
        if isinstance(given := coded[at], numerals.Plain):
            columns[name] = given
            continue
        is_written = pd.api.types.infer_dtype(given.distinct, skipna=False) == "string"
        if is_written and (plain := numerals.plain_column(name, given.distinct.tolist(), absent, allowed)):
            columns[name] = plain._replace(values=plain.values[given.codes])
        else:
            columns[name] = _Column(name, given, absent, allowed)
    others = [column for column in columns.values() if isinstance(column, _Column)]
    shown = {
        name: column.marks if isinstance(column, numerals.Plain) else _proven([column], [column.numbers])
        for name, column in columns.items()
        if not (isinstance(column, numerals.Plain) and column.doubtful)
    }
    lists = {column.name for column in others if column.could_be_choices}
    marks = {mark for name, column_marks in shown.items() if name not in lists for mark in column_marks}
    if "." not in marks and (
        "," in marks or separator not in ("", ",")
    ):  # nothing speaks against a decimal comma
        marks, lists = marks | ({","} if lists else set()), set()
    orders = _proven(others, [column.dates for column in others])
    if request.decimal is None and (
        commas := [name for name, column_marks in shown.items() if "," in column_marks and name not in lists]
    ):
        request.note(f"Numbers such as 1,5 are read with a decimal comma in {listing(commas)}.")
    if gappy := [name for name, column in columns.items() if any(column.absent)]:
        words = sorted({word for name in gappy for word in columns[name].absent if word})
        request.note(f"{listing(words)} read as missing in {listing(gappy)}.")
    typed: dict[str, ArrayLike] = {}
    for name, column in columns.items():
        if isinstance(column, numerals.Plain):
            values = column.values
            if column.doubtful:
                values = column.values_if(
                    request.decimal or _noted_mark(name, column.doubtful, marks, separator == ";", request)
                )
            typed[name] = _quantities(name, values, request)
        elif name in lists:
            request.note(
                f"{name!r} is kept as text, since cells such as 1,3 may list several choices. If they are "
                "numbers, give decimal=','."
            )
            typed[name] = _text(column, request)
        elif column.is_mostly(next(iter(column.numbers.values()))):
            typed[name] = _numbers(column, marks, separator == ";", request)
        elif (moments := _year_first(column, request)) or column.is_mostly(next(iter(column.dates.values()))):
            typed[name] = _dates(column, moments or _in_order(column, orders, request), request)
        else:
            typed[name] = _text(column, request)
    return pd.DataFrame(typed, copy=False)


def _is_name(start: str) -> bool:
    """Say whether a word's first three signs are those of no number and no date."""
    return start[0].isalpha() and start.lower() != "inf" and not dates.starts_with_month(start)


def _proven(columns: list[_Column], readings: list[dict[Any, list[Any]]]) -> set[Any]:
    """Return the ways of writing that some column can only be read in."""
    return {
        way
        for column, ways in zip(columns, readings, strict=True)
        for way, values in ways.items()
        if len(ways) == 1 and column.is_mostly(values)
    }


def _disputed(column: _Column, readings: dict[Any, list[Any]]) -> str | None:
    """Return a cell that the readings differ on, if there is one."""
    ways = list(readings.values())
    if ways[0] == ways[-1]:
        return None
    return next(as_text(cell) for cell, a, b in zip(column.cells, *ways, strict=True) if a != b)


def _numbers(column: _Column, marks: set[str], semicolons: bool, request: Request) -> ArrayLike:
    values = next(iter(column.numbers.values()))
    if (example := _disputed(column, column.numbers)) is not None:
        values = column.numbers[_noted_mark(column.name, example, marks, semicolons, request)]
    if None in values:
        return _with_strays(column, values, as_text)
    if column.unit:
        how = "as fractions, so 50% is 0.5" if column.unit == "%" else f"without the sign {column.unit}"
        request.note(f"The numbers in {column.name!r} are read {how}.")
    return _quantities(column.name, np.array([*values, np.nan], dtype=float)[column.codes], request)


def _quantities(name: str, values: NDArray[np.float64], request: Request) -> ArrayLike:
    """Keep whole numbers as integers. Serial dates stay numbers: SAS and Stata count from another day."""
    known = values[~np.isnan(values)]
    whole = (np.abs(known) < numerals.EXACT_INTEGERS).all() and (known == np.round(known)).all()
    named = _DATE_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    low, high = EARLIEST_SERIAL if named else RECENT_SERIALS[0], RECENT_SERIALS[1]
    if (whole or named) and known.size and low <= known.min() < known.max() <= high:
        request.note(
            f"{name!r} may hold dates saved as serial numbers ({known[0]:.0f} is "
            f"{SERIAL_EPOCH + datetime.timedelta(known[0]):%Y-%m-%d} in a spreadsheet). They stay numbers, "
            "which keeps their order. To use them as dates, format them as dates and save again."
        )
    return values.astype(np.int64) if whole and known.size == values.size else values


def _noted_mark(name: str, example: str, marks: set[str], semicolons: bool, request: Request) -> str:
    """Return a column's decimal mark, with a note unless it only takes points as decimal."""
    mark = _decimal_mark(name, example, marks, semicolons, request)
    sign, signs = (",", "commas") if "," in example else (".", "points")
    if (sign, mark) != (".", "."):
        role = "decimal" if sign == mark else "thousands"
        request.note(
            f"The {signs} in {name!r}, as in {example!r}, are taken as {role} marks, to agree "
            f"with the other columns. If they are not, give decimal={'.' if mark == ',' else ','!r}."
        )
    return mark


def _decimal_mark(name: str, example: str, marks: set[str], semicolons: bool, request: Request) -> str:
    """Settle 1.234 or 1,234. A point is a thousands mark only where semicolons suggest such a locale."""
    if "," not in example and not semicolons and marks != {","}:
        return "."
    if len(marks) == 1 and ("," in example or semicolons):
        return next(iter(marks))
    raise request.error(
        f"In column {name!r}, {example!r} could have a decimal mark or a thousands mark. "
        "Give the decimal mark with read(path, decimal=',') or decimal='.', or with --decimal."
    )


Moments = list[datetime.datetime | None]


def _year_first(column: _Column, request: Request) -> Moments | None:
    """Return the dates of a column such as 24-01-15, if its year comes first."""
    if request.yearfirst is False or column.is_text or not column.words:
        return None
    moments = [dates.parse_year_first(as_text(cell)) for cell in column.cells]
    if request.yearfirst and any(moments):
        return [
            year_first or other
            for year_first, other in zip(moments, column.dates_if(request.dayfirst is not False), strict=True)
        ]
    if None in moments or request.dayfirst is not None:
        return None
    if None in next(iter(column.dates.values())):  # no other order reads them all
        request.note(f"The dates in {column.name!r} are read with their year first.")
        return moments
    if not dates.ends_vary_less(column.words):
        raise request.error(
            f"In column {column.name!r}, the order of a date such as {column.words[0]!r} is unclear: its "
            "year could be first or last. Say which with read(path, yearfirst=True) or False, or with "
            "--yearfirst or --no-yearfirst."
        )
    return None


def _in_order(column: _Column, orders: set[bool], request: Request) -> Moments:
    """Settle whether the day or the month comes first. A cell that does not fit that order gives None."""
    values = next(iter(column.dates.values()))
    either = [word for word in column.words if dates.lacks_order(word)]
    open_ones = [
        word
        for word in either
        if (a := dates.parse(word, True)) and (b := dates.parse(word, False)) and a != b
    ]
    if request.dayfirst is not None and open_ones:
        return column.dates_if(request.dayfirst)
    stored = [
        moment
        for cell, moment in zip(column.cells, values, strict=True)
        if moment and not dates.lacks_order(as_text(cell))
    ]
    if (
        either
        and not open_ones
        and request.dayfirst is None
        and all(moment.day <= 12 for moment in stored)
        and any(moment.day != moment.month for moment in stored)
    ):
        request.note(
            f"In {column.name!r}, dates whose day is at most 12 stand among text such as {either[0]!r}. A "
            "spreadsheet may have converted those that it could, with day and month swapped, so the column "
            "is kept as text. Check it against the source, or give dayfirst to take the dates as they are."
        )
        return [None] * len(values)
    if (example := _disputed(column, column.dates)) is None:
        return values
    if request.dayfirst is not None:
        return column.dates[request.dayfirst]
    if all(map(dates.is_dotted, open_ones)) and False not in orders:
        return column.dates[True]
    if len(orders) != 1:
        raise request.error(
            f"In column {column.name!r}, the date {example!r} could have its day or its month first. Say "
            "which with read(path, dayfirst=True) or False, or with --dayfirst or --no-dayfirst."
        )
    return column.dates[next(iter(orders))]


def _dates(column: _Column, values: Moments, request: Request) -> pd.Series:
    short = [isinstance(cell, str) and dates.lacks_century(cell) for cell in column.cells]
    if any(short):
        years = [value.year for value, is_short in zip(values, short, strict=True) if value and is_short]
        last = dates.last_year(years, is_birth=bool(dates.BIRTH.search(column.name)))
        values = [
            dates.by_year(value, last) if value and is_short else value
            for value, is_short in zip(values, short, strict=True)
        ]
        request.note(f"The two-digit years in {column.name!r} are read as {last - 99} to {last}.")
    if strays := [as_text(cell) for cell, value in zip(column.cells, values, strict=True) if value is None]:
        if any(values):
            request.note(
                f"{column.name!r} is kept as text, since {listing(strays)} cannot be read as its other "
                "dates are."
            )
        return _with_strays(column, values, datetime.datetime.isoformat)
    return column.spread(np.array(values, dtype="datetime64[us]"))


def _with_strays(column: _Column, values: Sequence[Any], write: Callable[[Any], str]) -> pd.Series:
    """Write the cells that were understood in the standard way, so that only the others stand out."""
    words = []
    for word, value in zip(map(as_text, column.cells), values, strict=True):
        # Left alone if already standard: in a column of codes, 250.0 and 250.00 differ.
        standard = value is None or (NUMBER.fullmatch(word) and float(word) == value)
        words.append(word if standard else write(value))
    return column.spread(words)


def _text(column: _Column, request: Request) -> pd.Series:
    words = column.words if len(column.words) == len(column.cells) else list(map(as_text, column.cells))
    if not (text := "".join(words)).isascii():
        words = [unicodedata.normalize("NFC", word) for word in words]
    if all(word in BOOLEANS or word.upper() in ("TRUE", "FALSE") for word in words):
        series = column.spread(pd.array([BOOLEANS[word.upper()] for word in words], dtype="boolean"))
        return series if series.hasnans else series.astype(bool)
    spans = list(itertools.takewhile(lambda span: span is not None, map(dates.duration, words)))
    if len(spans) == len(words) and any(span and span.days for span in spans):
        return column.spread(np.array(spans, dtype="timedelta64[us]"))
    if text.isascii() and "." not in text:
        return column.spread(words)
    doubtful = [word for word in words if word.endswith(".") or not word.isascii()]
    known = set(words if doubtful else ())
    slips = {
        word: meant
        for word in doubtful
        if (meant := numerals.narrow(word).removesuffix(".")) != word and meant in known
    }
    if slips:
        request.note(f"In {column.name!r}, {listing(list(slips))} read as {listing(list(slips.values()))}.")
    return column.spread([slips.get(word, word) for word in words] if slips else words)

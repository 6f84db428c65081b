"""From cells to typed columns: numbers, dates, booleans or text.

A column of numbers with a few other cells stays text. It is refused, with those cells, by the fit that
uses it, so that a column which no formula names cannot block a study.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.inputs.files import dates, numerals
from cfimp.inputs.files.layout import MISSING_WORDS, Cell, as_text
from cfimp.inputs.files.reading import Reading
from cfimp.inputs.source import listing
from cfimp.inputs.values import NUMBER

BOOLEANS = {"true": True, "false": False}
EXACT_INTEGERS = 2**53  # in a float

_DIGITS_AND_POINTS = re.compile(r"[-+.0-9eE]*")
_THOUSANDS_POINT = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")


class _Column:
    """A column's distinct cells, and what they are under each way of writing numbers and dates."""

    def __init__(
        self, name: str, cells: NDArray[np.object_], absent: frozenset[str], marks: Sequence[str]
    ) -> None:
        self.name = name
        self.marks = marks
        codes, distinct = pd.factorize(cells)
        present = np.array([cell not in absent for cell in distinct])
        self.codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
        self.cells: list[Cell] = distinct[present].tolist()
        self.absent = [cell for cell in distinct[~present] if cell]
        self.words = [cell for cell in self.cells if isinstance(cell, str)]
        self.unit = numerals.shared_unit(self.words) if len(self.words) == len(self.cells) else ""

    @cached_property
    def numbers(self) -> dict[str, list[float | None]]:
        """The cells as numbers, for each decimal mark that reads the most of them."""
        if numerals.has_codes(self.words):
            return {".": [None] * len(self.cells)}
        if (plain := self._plain_numbers()) is not None:
            return plain
        return self._best(
            self.marks,
            lambda cell, mark: numerals.parse(cell, mark, self.unit) if isinstance(cell, str) else cell,
        )

    @cached_property
    def dates(self) -> dict[bool, list[datetime.datetime | None]]:
        """The cells as dates, for each order of day and month that reads the most of them."""
        if self.is_mostly(next(iter(self.numbers.values()))):
            return {True: [None] * len(self.cells)}
        return self._best((True, False), lambda cell, dayfirst: dates.parse(as_text(cell), dayfirst))

    def is_mostly(self, values: Sequence[object]) -> bool:
        return values.count(None) <= len(values) / 2

    def spread(self, values: Any) -> pd.Series:
        """Give each row the value of its cell."""
        return pd.Series(values).reindex(self.codes).reset_index(drop=True)

    def _plain_numbers(self) -> dict[str, list[float | None]] | None:
        """The common case, in which no cell needs a pattern of its own."""
        if not _DIGITS_AND_POINTS.fullmatch("".join(self.words)):
            return None
        try:
            values: list[float | None] = list(map(float, self.cells))
        except ValueError:
            return None
        pointed = [word for word in self.words if "." in word]
        if not pointed:
            return dict.fromkeys(self.marks, values)
        return None if all(map(_THOUSANDS_POINT.fullmatch, pointed)) else {".": values}

    def _best(self, ways: Sequence[Any], parse: Callable[[Cell, Any], Any]) -> dict[Any, list[Any]]:
        readings = {way: [parse(cell, way) for cell in self.cells] for way in ways}
        fewest = min(values.count(None) for values in readings.values())
        return {way: values for way, values in readings.items() if values.count(None) == fewest}


def typed_frame(
    names: list[str], cells: NDArray[np.object_], reading: Reading, *, semicolons: bool = False
) -> pd.DataFrame:
    """Type each column. One that can be read in two ways follows the columns that cannot."""
    absent = MISSING_WORDS | {str(code).strip() for code in reading.missing}
    columns = [
        _Column(name, cells[:, at], absent, reading.decimal or numerals.MARKS)
        for at, name in enumerate(names)
    ]
    marks = _proven(columns, [column.numbers for column in columns])
    orders = _proven(columns, [column.dates for column in columns])
    if "," in marks and reading.decimal is None:
        reading.note("Numbers such as 1,5 are read with a decimal comma.")
    if coded := [column for column in columns if column.absent]:
        words = sorted({word for column in coded for word in column.absent})
        reading.note(f"{listing(words)} read as missing in {listing([column.name for column in coded])}.")
    typed = {}
    for column in columns:
        if column.is_mostly(next(iter(column.numbers.values()))):
            typed[column.name] = _numbers(column, marks, semicolons, reading)
        elif column.is_mostly(next(iter(column.dates.values()))):
            typed[column.name] = _dates(column, orders, reading)
        else:
            typed[column.name] = _text(column, reading)
    return pd.DataFrame(typed)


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


def _numbers(column: _Column, marks: set[str], semicolons: bool, reading: Reading) -> pd.Series:
    values = next(iter(column.numbers.values()))
    if (example := _disputed(column, column.numbers)) is not None:
        values = column.numbers[_decimal_mark(column, example, marks, semicolons, reading)]
    if None in values:
        return _with_strays(column, values, as_text)
    if column.unit:
        how = "as fractions, so 50% is 0.5" if column.unit == "%" else f"without the sign {column.unit}"
        reading.note(f"The numbers in {column.name!r} are read {how}.")
    series = column.spread(np.array(values, dtype=float))
    whole = (series.abs() < EXACT_INTEGERS).all() and (series == series.round()).all()
    return series.astype(np.int64) if whole else series


def _decimal_mark(column: _Column, example: str, marks: set[str], semicolons: bool, reading: Reading) -> str:
    """Settle 1.234 or 1,234. A point is a thousands mark only where semicolons suggest such a locale."""
    if "," not in example and not semicolons and marks != {","}:
        return "."
    if len(marks) == 1 and ("," in example or semicolons):
        return next(iter(marks))
    raise reading.error(
        f"In column {column.name!r}, {example!r} could have a decimal mark or a thousands mark. "
        "Give the decimal mark with read(path, decimal=',') or decimal='.', or with --decimal."
    )


def _dates(column: _Column, orders: set[bool], reading: Reading) -> pd.Series:
    values = next(iter(column.dates.values()))
    if (example := _disputed(column, column.dates)) is not None:
        if reading.dayfirst is None and len(orders) != 1:
            raise reading.error(
                f"In column {column.name!r}, the date {example!r} could have its day or its month first. Say "
                "which with read(path, dayfirst=True) or False, or with --dayfirst or --no-dayfirst."
            )
        values = column.dates[next(iter(orders)) if reading.dayfirst is None else reading.dayfirst]
    if any(map(dates.lacks_century, column.words)):
        first = 1900 + dates.CENTURY_PIVOT
        reading.note(f"The two-digit years in {column.name!r} are read as {first} to {first + 99}.")
    if None in values:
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


def _text(column: _Column, reading: Reading) -> pd.Series:
    words = [unicodedata.normalize("NFC", as_text(cell)) for cell in column.cells]
    if all(word.lower() in BOOLEANS for word in words):
        series = column.spread(pd.array([BOOLEANS[word.lower()] for word in words], dtype="boolean"))
        return series if series.hasnans else series.astype(bool)
    known = set(words)
    slips = {
        word: meant
        for word in words
        if (meant := (word if word.isascii() else numerals.narrow(word)).removesuffix(".")) != word
        and meant in known
    }
    if slips:
        reading.note(f"In {column.name!r}, {listing(list(slips))} read as {listing(list(slips.values()))}.")
    return column.spread([slips.get(word, word) for word in words])

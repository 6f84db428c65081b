"""The quick way through a long text file in which every line is one row of one table.

The rules for the layout are applied to its first and last lines, and those for numbers to the `shapes` of all
its cells. pandas' compiled parser then converts the columns that passed, and gives the others as text. At any
doubt these functions give None, and the file is read the general way. Both give the same table and notes.
"""

import codecs
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cfimp.files import numerals, shapes
from cfimp.files.columns import Cells, Coded, absent_words
from cfimp.files.decoding import visible
from cfimp.files.layout import HEAD_ROWS, MAX_NOTE_ROWS, Line, as_text, find_table
from cfimp.files.request import MAX_LINES, Request

OUTER_LINES = HEAD_ROWS + MAX_NOTE_ROWS  # at each end
TRIAL_CELLS = 5  # enough to spare most columns of words the search for their shapes
# pandas 2 copies what it has read several times, so it gets a part at a time.
CHUNK_CELLS, MIN_CHUNK_ROWS = 2**19, 2**12
# Before 3.1, pandas' usual converter can miss the last bits of a number with many digits or an exponent.
ROUNDS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)

_SEPARATOR = re.compile(r"[\t,;|:~^]")  # none of which a shape changes
# A shape cannot show such a word for missing, or pandas would also match it by its value.
_LIKE_NUMBER = re.compile(r"\d|inf", re.IGNORECASE)


@dataclass(frozen=True)
class _Numbers:
    """A column whose shapes are all those of plain numbers, or words for missing."""

    shapes: set[str]
    marks: set[str]
    absent: frozenset[str]
    doubtful: str
    has_codes: bool

    @property
    def is_short(self) -> bool:
        """Whether a float holds each cell's digits exactly, so that one division gives its value."""
        return all(
            len(shape) <= numerals.MAX_DIGITS and "e" not in shape.lower()
            for shape in self.shapes - self.absent
        )

    @property
    def dtype(self) -> np.dtype:
        has_gaps = self.absent or self.has_codes  # then the column stays float, and keeps the sign of -0
        return np.dtype(np.int64 if not self.marks and not has_gaps and self.is_short else np.float64)


@dataclass(frozen=True)
class _Body:
    """The rows below the header, which begin at `start`."""

    data: bytes
    start: int
    separator: str
    rows: int

    def parse(self, kinds: Mapping[int, _Numbers | None], mark: str) -> dict[int, Coded | numerals.Plain]:
        """Read the columns at the given places, as numbers with the decimal `mark`, or as words if None."""
        numbers = {at: kind for at, kind in kinds.items() if kind}
        is_exact = ROUNDS_EXACTLY or all(kind.is_short for kind in numbers.values())
        dtypes = {at: kind.dtype if kind else np.dtype(object) for at, kind in kinds.items()}
        cells = {at: np.empty(self.rows, np.float64 if kind else object) for at, kind in kinds.items()}
        stream, done = io.BytesIO(self.data), 0
        stream.seek(self.start)
        with pd.read_csv(
            stream,
            engine="c",
            sep=self.separator,
            header=None,
            nrows=self.rows,
            chunksize=max(CHUNK_CELLS // len(kinds), MIN_CHUNK_ROWS),
            usecols=list(kinds),
            dtype=dtypes if len(set(dtypes.values())) > 1 else dtypes[min(dtypes)],  # one for all is quicker
            decimal=mark,
            float_precision=None if is_exact else "round_trip",
            keep_default_na=False,
            na_values={at: list(kind.absent) for at, kind in numbers.items() if kind.absent},
            skipinitialspace=True,
            skip_blank_lines=False,
        ) as chunks:
            for chunk in chunks:
                for at, column in chunk.items():
                    cells[at][done : done + len(chunk)] = column.to_numpy()
                done += len(chunk)
        if done != self.rows:
            raise shapes.Untidy
        return {
            at: numerals.Plain(cells[at], kind.marks, kind.absent, kind.doubtful)
            if kind
            else _coded(cells.pop(at))
            for at, kind in kinds.items()
        }


def outer_lines(data: bytes, request: Request) -> list[str] | None:
    """Return the first and last lines of a long file in UTF-8."""
    if request.skip or codecs.lookup(request.encoding or "utf-8").name != "utf-8":
        return None
    head, tail = 0, _end(data)
    for _ in range(OUTER_LINES):
        head, tail = data.find(b"\n", head) + 1, data.rfind(b"\n", 0, tail)
        if not 0 < head <= tail:
            return None
    try:
        text = (data[:head] + data[tail + 1 : _end(data)]).decode("utf-8-sig")
    except UnicodeDecodeError:
        return None
    lines = io.StringIO(text, newline="").readlines()
    return lines if text == visible(text) and "```" not in text else None


def columns(data: bytes, outer: list[Line], separator: str, request: Request) -> dict[str, Cells] | None:
    """Return each column's numbers or cells. `outer` has the fields of the `outer_lines`."""
    if not _SEPARATOR.fullmatch(separator) or len(outer) != 2 * OUTER_LINES:
        return None
    header, last, trial = outer[0], outer[-1], replace(request, labels={}, notes=[])
    found = find_table(outer, trial)
    if [len(cells) for cells in found.values()] != [len(outer) - 1] * len(header.cells) or last.filled < 2:
        return None
    if last.cells[0] == "" and all(row.cells[0] != "" for row in outer[1:-1]):  # it could be a row of totals
        return None
    try:
        whole = _read(data, separator, {name: cells.tolist() for name, cells in found.items()}, request)
    except (shapes.Untidy, ValueError):  # the latter for bytes that are not UTF-8, and from pandas
        return None
    absent = absent_words(request)
    if _may_have_empty_row(whole):
        return None
    if all(
        name in column.distinct if isinstance(column, Coded) else _could_be_number(name, absent)
        for name, column in zip(map(as_text, header.cells), whole, strict=True)
    ):
        return None  # the header may be repeated
    request.notes.extend(trial.notes)
    return dict(zip(found, whole, strict=True))


def _end(data: bytes) -> int:
    end = len(data)
    while end and data[end - 1] in b"\r\n":
        end -= 1
    return end


def _read(
    data: bytes, separator: str, samples: dict[str, list[str]], request: Request
) -> list[Coded | numerals.Plain]:
    """Read all the columns. `samples` has their names, and their cells in the outer lines."""
    absent, width, start = absent_words(request), len(samples), data.index(b"\n") + 1
    bom = len(codecs.BOM_UTF8) * data.startswith(codecs.BOM_UTF8)
    shapes.survey(data, bom, start - 1, separator, width, [])  # only to check the header's line
    wanted = [
        at
        for at, cells in enumerate(samples.values())
        if all(_could_be_number(cell, absent) for cell in cells[:TRIAL_CELLS])
    ]
    gaps = frozenset(word for word in absent if not _LIKE_NUMBER.search(word))
    codes = [word for word in absent - gaps if numerals.plain_column("", [word], gaps, numerals.MARKS)]
    rows, shown, which = shapes.survey(data, start, _end(data), separator, width, wanted, codes)
    if rows >= MAX_LINES:
        raise shapes.Untidy
    met = [{codes[place - 1] for place in np.unique(places[places > 0])} for places in which]
    kinds = {
        at: _numbers(name, shown[at], met[at], cells, gaps, request) if at in shown else None
        for at, (name, cells) in enumerate(samples.items())
    }
    body, read = _Body(data, start, separator, rows), {}
    points = {at: kind for at, kind in kinds.items() if kind and "." in kind.marks}
    if any(kind and "," in kind.marks for kind in kinds.values()):
        read = body.parse({at: kind for at, kind in kinds.items() if at not in points}, ",")
    if rest := {at: kind for at, kind in kinds.items() if at not in read}:
        read |= body.parse(rest, ".")
    # A code in quotes or after a space is not among those met. Only its text tells it from an equal number.
    lookalikes = {
        (shapes.shape(word), value)
        for word in absent - gaps
        for mark in numerals.MARKS
        if (value := numerals.parse(word, mark)) is not None
    }
    unsure = []
    for at, column in read.items():
        if isinstance(column, numerals.Plain):
            if met[at]:
                column.values[which[at] > 0] = np.nan
                read[at] = column._replace(absent=column.absent | met[at])
            if any(shape in shown[at] and (column.values == value).any() for shape, value in lookalikes):
                unsure.append(at)
    if unsure:
        read |= body.parse(dict.fromkeys(unsure), ".")
    return [read[at] for at in range(width)]


def _numbers(
    name: str, shown: set[str], codes: set[str], sample: list[str], gaps: frozenset[str], request: Request
) -> _Numbers | None:
    """Ask `numerals.plain_column` about a column's shapes. Two of its rules depend on the digits too.

    `codes` are the caller's numbers for missing that the column holds besides.
    """
    marks = request.decimal or numerals.MARKS
    if numerals.CODE_NAME.search(name) or not (
        plain := numerals.plain_column(name, list(shown), gaps, marks)
    ):
        return None
    if set("".join(codes)) - set("-0123456789") - plain.marks:  # pandas must be able to convert them too
        return None
    if "," in plain.marks:  # some real cell must show that the commas do not list choices
        real = numerals.plain_column(name, sample, absent_words(request), marks)
        if real is None or real.marks != plain.marks:
            return None
    doubtful = ""
    if plain.doubtful:  # a note or an error may quote the first number
        head = numerals.plain_column(name, sample[: OUTER_LINES - 1], absent_words(request), marks)
        if head is None or not (doubtful := head.doubtful):
            return None
    return _Numbers(shown, plain.marks, plain.absent, doubtful, bool(codes))


def _coded(cells: np.ndarray) -> Coded:
    codes, distinct = pd.factorize(cells)
    words = distinct.tolist()
    if visible(text := "".join(words)) != text:
        raise shapes.Untidy
    if (trimmed := list(map(str.strip, words))) != words:
        places, distinct = pd.factorize(np.array(trimmed, dtype=object))
        codes = places[codes]
    return Coded(codes, distinct)


def _may_have_empty_row(whole: list[Coded | numerals.Plain]) -> bool:
    empty = np.ones(1, bool)
    for column in whole:
        if isinstance(column, Coded):
            empty = empty & (column.distinct == "")[column.codes]
        else:
            empty = empty & ("" in column.absent) & np.isnan(column.values)
        if not empty.any():
            return False
    return True


def _could_be_number(cell: str, absent: frozenset[str]) -> bool:
    return cell in absent or any(numerals.parse(cell, mark) is not None for mark in numerals.MARKS)

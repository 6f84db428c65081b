"""The quick way through a long text file in which every line is one row of one table.

The usual rules are applied to its first and last lines, and `cfimp._fields` reads the rest. At any doubt
these functions give None, and the file is read the general way. Both ways give the same table and notes.
"""

import codecs
import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfimp._fields import Sign, Table, Untidy, Words
from cfimp.files import numerals
from cfimp.files.columns import Cells, Coded, absent_words
from cfimp.files.decoding import visible
from cfimp.files.layout import HEAD_ROWS, MAX_NOTE_ROWS, Line, as_text, find_table
from cfimp.files.request import MAX_LINES, Request

OUTER_LINES = HEAD_ROWS + MAX_NOTE_ROWS  # at each end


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
    if separator == " " or not separator.isascii() or len(outer) != 2 * OUTER_LINES:
        return None
    header, last, trial = outer[0], outer[-1], replace(request, labels={}, notes=[])
    found = find_table(outer, trial)
    if [len(cells) for cells in found.values()] != [len(outer) - 1] * len(header.cells) or last.filled < 2:
        return None
    if last.cells[0] == "" and all(row.cells[0] != "" for row in outer[1:-1]):  # it could be a row of totals
        return None
    absent, start = absent_words(request), len(codecs.BOM_UTF8) * data.startswith(codecs.BOM_UTF8)
    try:
        table = Table(data, start, _end(data), ord(separator), len(found), absent)
        if table.rows >= MAX_LINES:
            return None
        as_words = [not all(_could_be_number(cell, absent) for cell in cells) for cells in found.values()]
        while True:  # twice at most
            read = [
                _column(name, own, request) for name, own in zip(found, table.read(as_words), strict=True)
            ]
            if len(whole := [own for own in read if own is not None]) == len(read):
                break
            as_words = [not isinstance(own, numerals.Plain) for own in read]
    except (Untidy, UnicodeDecodeError):
        return None
    if all(
        name in own.distinct if isinstance(own, Coded) else _could_be_number(name, absent)
        for name, own in zip(map(as_text, header.cells), whole, strict=True)
    ):
        return None  # the header may be repeated
    request.notes.extend(trial.notes)
    return dict(zip(found, whole, strict=True))


def _end(data: bytes) -> int:
    end = len(data)
    while end and data[end - 1] in b"\r\n":
        end -= 1
    return end


def _column(name: str, read: Any, request: Request) -> Coded | numerals.Plain | None:
    """Return what `Table.read` gave, or None if the column must be read again as words."""
    if not isinstance(read, Words):
        values, signs, gaps = read
        return _plain(name, values, signs, gaps, request)
    if visible(text := "".join(read.texts)) != text:
        raise Untidy
    codes, distinct = np.asarray(read.places, np.intp), np.array(read.texts, dtype=object)
    if read.altered:  # padding or quoting may have set equal cells apart
        places, distinct = pd.factorize(distinct)
        codes = places[codes]
    return Coded(codes, distinct)


def _plain(
    name: str, values: np.ndarray, signs: int, gaps: set[str], request: Request
) -> numerals.Plain | None:
    """Return the column if `numerals.plain_column` would surely do so."""
    marks = {
        mark for mark, sign in zip(numerals.MARKS, (Sign.POINT, Sign.COMMA), strict=True) if signs & sign
    }
    if signs & Sign.OTHER or not signs & Sign.NUMBER or len(marks) > 1 or numerals.CODE_NAME.search(name):
        return None
    if marks and not signs & Sign.NOT_THOUSANDS:
        return None
    if "," in marks and (request.decimal == "." or not signs & Sign.NOT_CHOICES):
        return None
    codes = [numerals.parse(str(code).strip(), mark) for code in request.missing for mark in numerals.MARKS]
    if any(code is not None and (values == code).any() for code in codes):
        return None
    return numerals.Plain(values, marks, frozenset(gaps))


def _could_be_number(cell: str, absent: frozenset[str]) -> bool:
    return cell in absent or any(numerals.parse(cell, mark) is not None for mark in numerals.MARKS)

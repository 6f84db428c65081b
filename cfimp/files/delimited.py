"""CSV and TSV files."""

import csv
import io
import itertools
import re
from collections import Counter

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.process import uncollected
from cfimp.files import tidy
from cfimp.files.columns import Cells, typed_frame
from cfimp.files.decoding import decode
from cfimp.files.layout import HEAD_ROWS, Line, as_text, find_table
from cfimp.files.packing import unpacked
from cfimp.files.request import LOAD_IT_YOURSELF, MAX_LINES, Request

SEPARATORS = "\t;|,"  # on a tie the first wins, since commas also occur in numbers and names
MIN_AGREEMENT = 0.5  # of the lines; below it, the signs are in the text and do not separate it

_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?(?=[\r\n])', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")


def read(request: Request) -> pd.DataFrame:
    """Read a text file whose fields are separated by one character."""
    with request.parsing("text"):
        data = unpacked(request)
    if table := _tidy_table(data, request):
        del data
        return typed_frame(table[0], request, table[1])
    text = decode(data, request)
    del data
    if text.lstrip().startswith("```"):
        text = _CODE_FENCE.sub("", text)
    if (count := max(text.count("\n"), text.count("\r"))) > MAX_LINES:
        raise request.error(f"It has {count:,} lines; the limit is {MAX_LINES:,}. {LOAD_IT_YOURSELF}")
    hint = _EXCEL_HINT.match(text)
    lines = io.StringIO(text[hint.end() :] if hint else text, newline="").readlines()
    for line in request.skip:
        if line <= len(lines):
            lines[line - 1] = "\n"
    separator = request.separator or (hint[1] if hint else _likeliest_separator(lines))
    rows = _rows(lines, separator, request)
    _refuse_stray_quotes(rows, lines, separator, request)
    return from_rows(
        rows, request, separator, row_names=all(line[0] == '"' for line in lines if line.strip())
    )


def _tidy_table(data: bytes, request: Request) -> tuple[dict[str, Cells], str] | None:
    """Return the columns and the separator of a long file that holds one table and nothing else."""
    if (lines := tidy.outer_lines(data, request)) is None or _EXCEL_HINT.match(lines[0]):
        return None
    separator = request.separator or _likeliest_separator(lines)
    try:
        columns = tidy.columns(data, _split(lines, separator, request), separator, request)
    except CfimpError:  # which the whole file will give again, with the right lines
        return None
    return None if columns is None else (columns, separator)


def from_rows(
    rows: list[Line], request: Request, separator: str = "", row_names: bool = False
) -> pd.DataFrame:
    """Type a table. Whole lines in one column, as a spreadsheet in another locale leaves them, are split."""
    if request.separator is None and all(len(row.cells) <= 1 for row in rows):
        texts = {row.line: as_text(row.cells[0]) for row in rows if row.filled}
        lines = [texts.get(line, "") + "\n" for line in range(1, max(texts, default=0) + 1)]
        if inner := next((mark for mark in SEPARATORS if _agreement(lines, mark) == 1), None):
            request.note(f"Its one column is split at {inner!r}.")
            rows, separator = _rows(lines, inner, request), inner
    return typed_frame(find_table(rows, request, row_names), request, separator)


def _refuse_stray_quotes(rows: list[Line], lines: list[str], separator: str, request: Request) -> None:
    """Refuse a quoted field that spans lines of which each would be a whole row."""
    for row, end in zip(rows, [*(row.line for row in rows[1:]), len(lines) + 1], strict=False):
        if end - row.line > 1 and len(row.cells) > 1:
            parts = [line.split(separator) for line in lines[row.line - 1 : end - 1] if line.strip()]
            counted = {part[0].strip('" ')[:1].isdigit() for part in parts}
            if (
                len(parts) > 1
                and len(counted) == 1
                and all(len(part) >= len(row.cells) > 2 - (True in counted) for part in parts)
            ):
                raise request.error(
                    f"Lines {row.line} to {end - 1} look like separate rows, but quotation marks join them "
                    'into one field. Remove the stray marks, or write each as "" inside a quoted field.'
                )


def _likeliest_separator(lines: list[str]) -> str:
    """Choose the separator that most lines agree on, or else spaces if the first line has them too."""
    best = max(SEPARATORS, key=lambda separator: _agreement(lines, separator))
    first = list(itertools.islice(filter(str.strip, lines), 1))
    spaced = _agreement(lines, best) < MIN_AGREEMENT <= _agreement(lines, " ") and _agreement(first, " ")
    return " " if spaced else best


def _agreement(lines: list[str], separator: str) -> float:
    """Return the share of the first lines that have the commonest number of fields, two or more."""
    head = itertools.islice(filter(str.strip, lines), HEAD_ROWS)
    cut = (line[: csv.field_size_limit()].rstrip(" \r\n") for line in head)
    try:
        widths = [len(row) for row in csv.reader(cut, delimiter=separator, skipinitialspace=True)]
    except csv.Error:
        return 0
    return max(Counter(width for width in widths if width > 1).values(), default=0) / max(len(widths), 1)


def _rows(lines: list[str], separator: str, request: Request) -> list[Line]:
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    try:
        return _split(lines, separator, request)
    except CfimpError:  # perhaps only for spaces after a closing quote
        padding = re.compile(rf'" +(?=[{re.escape(separator)}\r\n]|$)')
        return _split([padding.sub('"', line) for line in lines], separator, request)


@uncollected()
def _split(lines: list[str], separator: str, request: Request) -> list[Line]:
    parser = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in parser:
            rows.append(Line(line, list(map(str.strip, cells))))
            line = parser.line_num + 1
    except csv.Error as error:
        raise request.error(
            f"Line {line} cannot be split into fields ({error}). Look for a quote that is not closed; "
            'a quote inside a quoted field is written "".'
        ) from error
    return rows

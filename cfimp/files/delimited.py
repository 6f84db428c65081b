"""CSV and TSV files. The csv module shows which lines are the table, and pandas reads those."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.process import ignoring
from cfimp.files import numerals
from cfimp.files.columns import Cells, absent_words, typed_frame
from cfimp.files.decoding import decode
from cfimp.files.layout import (
    HEAD_ROWS,
    MAX_NOTE_ROWS,
    Line,
    Table,
    as_text,
    find_table,
    header_place,
    may_end_in_totals,
)
from cfimp.files.packing import unpacked
from cfimp.files.request import LOAD_IT_YOURSELF, MAX_LINES, Request

SEPARATORS = "\t;|,"  # on a tie the first wins, since commas also occur in numbers and names
MIN_AGREEMENT = 0.5  # of the lines; below it, the signs are in the text and do not separate it
OUTER_LINES = HEAD_ROWS + MAX_NOTE_ROWS  # at each end
SAMPLED_ROWS = 40  # which show how a column's numbers are written
# Before 3.1, pandas' usual converter can miss the last bits of a number with many digits or an exponent.
ROUNDS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)

#: By the decimal mark, the first digit of a code such as 007.
_LEADING_ZERO = {mark: re.compile(f"0(?=[0-9])(?<![-+0-9eE{mark}]0)".encode()) for mark in numerals.MARKS}
_FILLED_LINE = re.compile(r"^[^\S\n]*\S.*\n?", re.MULTILINE)
_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?(?=[\r\n])', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")


def read(request: Request) -> pd.DataFrame:
    """Read a text file whose fields are separated by one character."""
    with request.parsing("text"):
        text = decode(unpacked(request), request)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text[:HEAD_ROWS].lstrip().startswith("```"):
        text = _CODE_FENCE.sub("", text)
    if len(text) > MAX_LINES and (count := text.count("\n")) > MAX_LINES:
        raise request.error(f"It has {count:,} lines; the limit is {MAX_LINES:,}. {LOAD_IT_YOURSELF}")
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() :]
    if skipped := set(request.skip):
        lines = text.split("\n", min(max(skipped), MAX_LINES))
        text = "\n".join("" if number in skipped else line for number, line in enumerate(lines, 1))
    first = [line[0] for line in itertools.islice(_FILLED_LINE.finditer(text), HEAD_ROWS)]
    return _table(text, request.separator or (hint[1] if hint else _likeliest_separator(first)), request)


def split_column(rows: list[Line], request: Request) -> pd.DataFrame | None:
    """Return the table of whole lines in one column, as a spreadsheet in another locale leaves them."""
    if request.separator is not None or any(len(row.cells) > 1 for row in rows):
        return None
    texts = {row.line: as_text(row.cells[0]) for row in rows if row.filled}
    lines = [texts.get(line, "") + "\n" for line in range(1, max(texts, default=0) + 1)]
    if inner := next((mark for mark in SEPARATORS if _agreement(lines, mark) == 1), None):
        request.note(f"Its one column is split at {inner!r}.")
        return _table("".join(lines), inner, request)
    return None


def _table(text: str, separator: str, request: Request) -> pd.DataFrame:
    if separator == " ":
        text = "\n".join(map(str.strip, text.split("\n")))
    lines, middle = _outer_lines(text, separator)
    rows = _rows(lines, separator, request)
    if middle and (may_end_in_totals(rows) or _repeats_header(middle, lines, rows)):
        lines, middle = dict(enumerate(text.split("\n"), 1)), b""
        rows = _rows(lines, separator, request)
    _refuse_stray_quotes(rows, lines, separator, request)
    if (split := split_column(rows, request)) is not None:
        return split
    table = find_table(rows, request, all(lines[row.line][0] == '"' for row in rows if row.filled))
    kept = [f"{lines[row.line + k]}\n".encode() for row in table.rows for k in range(row.span)]
    kept.insert(sum(row.span for row in table.rows if row.line <= OUTER_LINES), middle)
    with request.parsing("text"):
        cells = _columns(b"".join(kept), separator, table, request)
    return typed_frame(table, cells, request, separator)


def _outer_lines(text: str, separator: str) -> tuple[dict[int, str], bytes]:
    """Return the first and last lines by number, and those between, if all of those are plain rows.

    Otherwise return every line. A plain row has some cell, as many separators outside quotes as the line
    above it, and quotes only around whole fields.
    """
    start, end = 0, len(text)
    for _ in range(OUTER_LINES):
        start, end = text.find("\n", start) + 1 or len(text), max(text.rfind("\n", 0, end), 0)
    if start < end and separator in SEPARATORS:
        head, middle = text[: start - 1].split("\n"), text[start : end + 1].encode()
        mark, others = re.escape(separator).encode(), bytes(set(range(256)) - set(f'{separator}"\n'.encode()))
        row, rows = (
            re.sub(rb'"[^"\n]*"', b"", part.translate(None, others).replace(b'""', b""))
            for part in (f"{head[-1]}\n".encode(), middle)
        )
        empty, stray = rb'[" %b]*\n' % mark, rb'"(?<=[^\n" %b]")[^\n"%b]' % (mark, mark)
        if (
            set(row.decode()) == {separator, "\n"}
            and rows == row * (count := len(rows) // len(row))
            and not (re.match(empty, middle) or re.search(b"\n" + empty, middle))
            and not (b'"' in middle and re.search(stray, middle))
        ):
            tail = enumerate(text[end + 1 :].split("\n"), OUTER_LINES + count + 1)
            return dict([*enumerate(head, 1), *tail]), middle
    return dict(enumerate(text.split("\n"), 1)), b""


def _repeats_header(middle: bytes, lines: dict[int, str], rows: list[Line]) -> bool:
    head = [row for row in rows if row.filled][:HEAD_ROWS]
    return not head or f"{lines[head[header_place(head)].line]}\n".encode() in middle


def _rows(lines: dict[int, str], separator: str, request: Request) -> list[Line]:
    try:
        return _split(lines, separator, request)
    except CfimpError:  # perhaps only for spaces after a closing quote
        padding = re.compile(rf'" +(?={re.escape(separator)}|$)')
        lines |= {number: padding.sub('"', line) for number, line in lines.items()}
        return _split(lines, separator, request)


def _split(lines: dict[int, str], separator: str, request: Request) -> list[Line]:
    ended = (f"{line}\n" for line in lines.values())
    parser = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    rows, numbers, done = [], list(lines), 0
    try:
        for cells in parser:
            rows.append(Line(numbers[done], list(map(str.strip, cells)), parser.line_num - done))
            done = parser.line_num
    except csv.Error as error:
        raise request.error(
            f"Line {numbers[done]} cannot be split into fields ({error}). Look for a quote that is not "
            'closed; a quote inside a quoted field is written "".'
        ) from error
    return rows


def _columns(body: bytes, separator: str, table: Table, request: Request) -> list[Cells]:
    """Return each column's numbers, if its first cells show how to read them and none below is otherwise.

    The other columns come as text.
    """
    absent, width = absent_words(request), len(table.rows[0].cells)

    def parsed(data: bytes, columns: Iterable[int], **options: Any) -> pd.DataFrame:
        with ignoring("Columns .* have mixed types|Falling back to the 'python' engine"):
            return pd.read_csv(
                io.BytesIO(data),
                sep=separator,
                header=None,
                usecols=list(columns),
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                **options,
            )

    heads = zip(
        table.names, zip(*(row.cells for row in table.rows[:SAMPLED_ROWS]), strict=True), strict=False
    )
    plain = {
        at: head
        for at, (name, cells) in enumerate(heads)
        if (head := numerals.plain_column(name, list(cells), absent, request.decimal or numerals.MARKS))
        and not (head.doubtful or numerals.CODE_NAME.search(name))
    }
    columns: dict[int, Cells] = {}
    if plain:
        gaps = absent.intersection(itertools.chain([""], *(row.cells for row in table.rows)))
        mark = "," if any("," in head.marks for head in plain.values()) else "."
        numbers = parsed(
            _LEADING_ZERO["." if mark == separator else mark].sub(
                b"z", body
            ),  # so that pandas takes no code for a number
            plain,
            na_values=gaps,
            decimal=mark,
            dtype_backend="numpy_nullable",
            float_precision=None if ROUNDS_EXACTLY else "round_trip",
        )
        for (at, head), (_, column) in zip(plain.items(), numbers.items(), strict=True):
            if column.dtype.kind == ("f" if head.marks else "i"):
                values = column.to_numpy(float, na_value=np.nan)
                if not (np.abs(values) >= 10.0**numerals.MAX_DIGITS).any():
                    shown = (head.absent or gaps) if np.isnan(values).any() else frozenset[str]()
                    columns[at] = head._replace(values=values, absent=shown)
    if others := [at for at in range(width) if at not in columns]:
        texts = parsed(body, others, dtype=object, na_filter=False)
        columns |= {at: texts[at].to_numpy() for at in others}
    return [columns[at] for at in range(width)]


def _refuse_stray_quotes(rows: list[Line], lines: dict[int, str], separator: str, request: Request) -> None:
    """Refuse a quoted field that spans lines of which each would be a whole row."""
    for row in rows:
        if row.span > 1 and len(row.cells) > 1:
            end = row.line + row.span - 1
            parts = [lines[at].split(separator) for at in range(row.line, end + 1) if lines[at].strip()]
            counted = {part[0].strip('" ')[:1].isdigit() for part in parts}
            if (
                len(parts) > 1
                and len(counted) == 1
                and all(len(part) >= len(row.cells) > 2 - (True in counted) for part in parts)
            ):
                raise request.error(
                    f"Lines {row.line} to {end} look like separate rows, but quotation marks join them "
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

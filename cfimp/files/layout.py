"""Finding the table among the rows of a text file or a sheet: titles, the header, units and totals."""

import itertools
import re
import string
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.names import listing
from cfimp.files.request import Request

HEAD_ROWS = 100  # more than any title block, and enough to see the table's shape
MAX_FIELDS = 100_000  # ten times the covariates that a formula may use
MAX_NOTE_ROWS = 20  # below the table
MAX_HEADER_ROWS = 3  # below the names; survey programs write two
MISSING_CELLS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NAN", "NaT"}
    | {"NULL", "Null", "null", r"\N"}  # databases
    | {f".{letter}" for letter in string.ascii_lowercase}  # Stata
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}  # spreadsheets
    | {"#NV", "#N/D", "#N/B", "#WERT!", "#VALEUR!", "#¡VALOR!", "#¡DIV/0!"}  # and in other languages
)

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[-\d.,/: ]*(?:[eE][-+]?\d+)?")
_TOTAL = re.compile(
    r"((grand )?totals?|sum|mean|average|median|summe|gesamt|mittelwert|moyenne|totaal|totale)( \(.*\))?:?",
    re.IGNORECASE,
)
# These could be a person's name or initials, so they count only beside a total.
_STATISTIC = re.compile(r"(n|count|sd|se|sem|std\.? ?(dev)?\.?|min(imum)?|max(imum)?):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[*†#©]|(notes?|sources?|abbreviations) ?:|\(\d+ rows?\b", re.IGNORECASE)
_QUALTRICS = {"StartDate", "EndDate", "IPAddress", "Progress", "Finished", "RecordedDate", "ResponseId"}

Cell = str | float


class Line(NamedTuple):
    """A line's number and its cells: trimmed text, or a spreadsheet's numbers."""

    line: int
    cells: list[Cell]
    span: int = 1  # the lines that it takes, if a cell has line breaks

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def has_number(self) -> bool:
        return any(map(_is_numeric, self.cells))


class Table(NamedTuple):
    """Each field's name, which may be empty, and any survey's question for it; and the rows of data."""

    names: list[str]
    questions: list[str]
    rows: list[Line]


def find_table(rows: list[Line], request: Request, row_names: bool = False) -> Table:
    """Return the table among some rows. Of a long one, the first and the last are enough, unless it
    `may_end_in_totals`.

    `row_names` is whether the file is written as R writes one whose first field has no name.
    """
    if request.skip:
        request.note(f"Left out as asked: line {listing(list(request.skip))}.")
    empty = {row.line for row in rows if not row.cells or (row.cells[0] == "" and not row.filled)}
    rows = [row for row in rows if row.line not in empty]
    if not rows:
        raise request.error("The file is empty. Export it again.")
    if (width := max(len(row.cells) for row in rows[:HEAD_ROWS])) > MAX_FIELDS:
        raise request.error(f"It has {width:,} columns; the limit is {MAX_FIELDS:,}. Export those you need.")
    start = header_place(rows[:HEAD_ROWS])
    header, body = rows[start], rows[start + 1 :]
    if not body:
        raise request.error(f"There are no rows of data below the column names on line {header.line}.")
    if sum(map(_is_numeric, header.cells)) > header.filled / 2 and _is_numeric(header.cells[0]):
        raise request.error(
            f"Line {header.line} holds numbers, not column names. Add a line of names above it."
        )
    if start:
        above = [cell for row in rows[:start] for cell in row.cells if cell != ""]
        request.note(f"The column names are on line {header.line}. Skipped above them: {listing(above)}.")
    questions, body = _survey_questions(header, body, request)
    body = _data_rows(header, body, empty, request)
    names = _names_to_fit(header, body, request, row_names)
    _refuse_units(names, body[:HEAD_ROWS], request)
    return Table(names, questions, body)


def may_end_in_totals(rows: list[Line]) -> bool:
    """Say whether the last rows can be judged only against all the others."""
    last = [row for row in rows[::-1] if row.filled > 1 or row.has_number][:MAX_NOTE_ROWS]
    return bool(last) and (
        last[0].cells[0] == "" or any(_TOTAL.fullmatch(as_text(_label(row)[1])) for row in last)
    )


def _survey_questions(header: Line, body: list[Line], request: Request) -> tuple[list[str], list[Line]]:
    """Take the questions, and any line of import codes, from under the names of a Qualtrics export."""
    coded = [as_text(row.cells[0]).startswith('{"ImportId"') for row in body[:2]]
    echoes = sum(
        name in _QUALTRICS and _echoes(cell, name)
        for name, cell in zip(header.cells, body[0].cells, strict=False)
    )
    is_older = header.cells[:2] == ["V1", "V2"] and body[0].cells[:2] == ["ResponseID", "ResponseSet"]
    count = coded.index(True) + 1 if any(coded) else int(echoes >= 2 or is_older)
    if not count or count == len(body):
        return [], body
    if coded[0]:
        request.note(f"Line {body[0].line} holds the import codes of Qualtrics, and is left out.")
        return [], body[1:]
    request.note(f"The questions on line {body[0].line}, from Qualtrics, are taken as labels.")
    return [" ".join(as_text(cell).split()) for cell in body[0].cells], body[count:]


def _echoes(cell: Cell, name: Cell) -> bool:
    """Say whether a cell spells its column's name again."""
    first, second = (re.sub(r"[\W_]", "", as_text(written)).casefold() for written in (cell, name))
    return bool(first) and first == second


def as_text(cell: Cell) -> str:
    """Write a spreadsheet's 12.0 as 12."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMERIC.fullmatch(cell) is not None


def header_place(head: list[Line]) -> int:
    """Take the first row that spans the table, unless a fuller row of names comes before the numbers."""
    # The median, so that one overlong row does not make the header look like a title.
    width = sorted(row.filled for row in head)[len(head) // 2]
    # pandas and R leave the first name empty, above the row numbers.
    spans = (row.filled + (row.cells[0] == "") > width / 2 and not _is_comment(row, head[-1]) for row in head)
    best = first = next((at for at, wide in enumerate(spans) if wide), 0)
    if first and _names_few(head[first - 1], head[first : first + 2]):
        return first - 1
    for at, row in enumerate(head[first + 1 :], start=first + 1):
        if row.has_number:
            if row.filled >= width and not _is_comment(row, head[-1]):
                return best
        elif row.filled > head[best].filled + _lacks_first_name(head[best]) and _could_be_names(
            row, head[at + 1 :]
        ):
            best = at
    return first


def _lacks_first_name(row: Line) -> bool:
    return row.cells[0] == "" and row.filled == len(row.cells) - 1 > 1


def _could_be_names(row: Line, below: list[Line]) -> bool:
    """Names are never missing, and are not found again among their own columns' values."""
    others = (other for other in below if other.cells != row.cells)
    recurs = any(a == b != "" for other in others for a, b in zip(row.cells, other.cells, strict=False))
    return MISSING_CELLS.intersection(row.cells) <= {""} and not recurs


def _names_few(sparse: Line, below: list[Line]) -> bool:
    """Say whether a row with few cells is the header all the same, since the rows below are plainly data."""
    first, *rest = ([_is_numeric(cell) for cell in row.cells] for row in below)
    years = all(re.fullmatch(r"(19|20)\d\d", as_text(cell)) for cell in below[0].cells if _is_numeric(cell))
    return (
        sparse.filled > 1
        and not sparse.has_number
        and len(sparse.cells) == len(first)
        and rest == [first]
        and not years
    )


def _is_comment(row: Line, data: Line) -> bool:
    return as_text(row.cells[0]).startswith("#") and len(row.cells) != len(data.cells)


def _data_rows(header: Line, body: list[Line], empty: set[int], request: Request) -> list[Line]:
    """Leave out the repeated headers of files that were joined, and the footnotes and totals at the end."""
    repeats = {row.line for row in body if row.cells == header.cells}
    if 0 < len(repeats) < len(body) and header.filled > 1:
        request.note(f"Left out for repeating the column names: line {listing(sorted(repeats))}.")
        body = [row for row in body if row.line not in repeats]
    if header.filled > 1 and (start := min(_footnotes_place(body), _afterword_place(body, empty))) < len(
        body
    ):
        below = [cell for row in body[start:] for cell in row.cells if cell != ""]
        request.note(f"Skipped below the table, from line {body[start].line}: {listing(below)}.")
        body = body[:start]
    start = min(_totals_place(body), len(body) - _is_unlabelled_total(body))
    for row in body[start:]:
        request.note(f"Line {row.line} is a row of totals, and is left out.")
    return body[:start]


def _footnotes_place(body: list[Line]) -> int:
    """Of the last rows that are one cell of text, find the first that is set apart or starts as a note."""
    place = len(body)
    for at in range(len(body) - 1, 0, -1):
        text = as_text(_label(body[at])[1])
        if body[at].filled > 1 or body[at].has_number:
            break
        if _FOOTNOTE.match(text) or (" " in text and body[at].line > body[at - 1].line + 1):
            place = at
    return place


def _afterword_place(body: list[Line], empty: set[int]) -> int:
    """Find last rows that follow an empty one, and of which none is shaped like the table's rows."""
    for at in range(max(2, len(body) - MAX_NOTE_ROWS), len(body)):
        if body[at].line - 1 in empty and body[at - 1].line - 1 not in empty:
            above = zip(*(row.cells for row in body[max(0, at - HEAD_ROWS) : at]), strict=False)
            steady = {k: all(map(_is_numeric, cells)) for k, cells in enumerate(above) if "" not in cells}
            if steady and all(_misfits(row, steady) > len(steady) / 2 for row in body[at:]):
                return at
    return len(body)


def _misfits(row: Line, steady: dict[int, bool]) -> int:
    """Count the columns, always filled and perhaps always numeric, in which a row is otherwise."""
    cells = {at: row.cells[at] if at < len(row.cells) else "" for at in steady}
    return sum(
        cell == "" or (steady[at] and not _is_numeric(cell) and cell not in MISSING_CELLS)
        for at, cell in cells.items()
    )


def _is_unlabelled_total(body: list[Line]) -> bool:
    """Say whether the last row lacks its first cell, as no other does, and has only its columns' sums."""
    *rows, last = body
    if (
        len(rows) < 2
        or last.cells[0] != ""
        or any(row.cells[0] == "" or len(row.cells) != len(last.cells) for row in rows)
    ):
        return False
    for at, cell in enumerate(last.cells):
        if cell != "":
            *parts, total = pd.to_numeric(
                [as_text(row.cells[at]).replace(",", ".") for row in body], errors="coerce"
            )
            if np.count_nonzero(np.nan_to_num(parts)) < 2 or not np.isclose(
                np.nansum(parts), total, rtol=1e-9, atol=0
            ):
                return False
    return True


def _totals_place(body: list[Line]) -> int:
    """Find the last rows that are a word such as Total, found nowhere above it, and then only numbers."""
    place, has_total = len(body), False
    while place > 1:
        at, label = _label(row := body[place - 1])
        is_total = _TOTAL.fullmatch(as_text(label)) is not None
        if (
            not (is_total or _STATISTIC.fullmatch(as_text(label)))
            or not all(cell in MISSING_CELLS or _is_numeric(cell) for cell in row.cells[at + 1 :])
            or any(above.cells[at : at + 1] == [label] for above in body[: place - 1])
        ):
            break
        place, has_total = place - 1, has_total or is_total
    return place if has_total else len(body)


def _label(row: Line) -> tuple[int, Cell]:
    return next((at, cell) for at, cell in enumerate(row.cells) if cell != "")


def _names_to_fit(header: Line, body: list[Line], request: Request, row_names: bool) -> list[str]:
    """Return a name, perhaps empty, for each field; refuse a row whose fields could have shifted."""
    names = [as_text(cell) for cell in header.cells]
    widths = {len(row.cells) for row in body}
    if len(widths) == 1:
        (width,) = widths
        if not any(names[width:]) and not any(any(row.cells[len(names) :]) for row in body):
            return names[:width] + [""] * (width - len(names))  # a separator at the end of every line
        first = [row.cells[0] for row in body]
        counted = all(cell == str(n) for n, cell in enumerate(first[: HEAD_ROWS // 2], start=1))
        if width == len(names) + 1 and (counted or (row_names and len(set(first)) == len(first))):
            request.note(
                "Each row has one field more than the header. As in R, the first is taken as its name."
            )
            return ["", *names]
        if len(body) > 1:
            raise request.error(
                f"Every row has {width} field{'s' * (width > 1)}, but the header on line {header.line} has "
                f"{len(names)}. Give it one name for each field. If that line is not the header, use "
                f"{_skipping(header)}."
            )
    ragged = next(row for row in body if len(row.cells) != len(names))
    raise request.error(
        f"Line {ragged.line} has {len(ragged.cells)} field{'s' * (len(ragged.cells) > 1)}, but the header on "
        f"line {header.line} has {len(names)}. Look for a separator that is missing or lacks quotes. If the "
        f"line is not data, use {_skipping(ragged)}."
    )


def _refuse_units(names: list[str], head: list[Line], request: Request) -> None:
    """Refuse first rows that have text, and never a number, and two signs of being a second header.

    A sign is text above a column of numbers, a question, or a column's own name.
    """
    wordy = list(itertools.takewhile(lambda row: not row.has_number, head))
    first, rest = head[0], head[len(wordy) :]
    if not 0 < len(wordy) <= MAX_HEADER_ROWS:
        return
    units = []
    for at, cell in enumerate(first.cells):
        below = [row.cells[at] for row in rest if row.cells[at] not in MISSING_CELLS]
        if (
            cell not in MISSING_CELLS
            and cell not in request.missing
            and below
            and all(map(_is_numeric, below))
        ):
            units.append(cell)
    cells = [as_text(cell) for cell in first.cells]
    alone = [cell for at, cell in enumerate(cells) if all(row.cells[at] != cell for row in head[1:])]
    signs = [
        cell
        for cell, name in zip(cells, names, strict=True)
        if cell in alone and (_echoes(cell, name) or re.fullmatch(r".+ .+\?|[(\[].+[)\]]", cell))
    ]
    if len(units) + len(signs) > 1 or (units and first.filled == 1 < len(names) - 1):
        raise request.error(
            f"Line {first.line} has {listing(units or signs)} above columns of "
            f"{'numbers' if units else 'values'}. If it holds units or a second header, use "
            f"{_skipping(*wordy)}."
        )


def _skipping(*rows: Line) -> str:
    lines = [row.line for row in rows]
    return f"read(path, skip={lines}) or {' '.join(f'--skip {line}' for line in lines)}"

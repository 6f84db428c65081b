"""Finding the table among the rows of a text file or a sheet: titles, the header, units and totals."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.inputs.files.reading import Reading, column_names
from cfimp.inputs.source import listing

HEAD_ROWS = 100  # more than any title block, and enough to see the table's shape
MISSING_WORDS = frozenset(
    {
        "",
        ".",
        "NA",
        "na",
        "N/A",
        "n/a",
        "N/a",
        "n.a.",
        "N.A.",
        "<NA>",
        "NaN",
        "nan",
        "NAN",
        "NaT",
        "NULL",
        "null",
    }
    | {"#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"}
)

_NUMERIC = re.compile(r"[-+−]?[.,]?\d[-\d.,/: ]*(?:[eE][-+]?\d+)?")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|summe|gesamt|totaal|totale):?", re.IGNORECASE)

Cell = str | float


class Row(NamedTuple):
    """A line's number and its cells: trimmed text, or a spreadsheet's numbers."""

    line: int
    cells: list[Cell]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def has_number(self) -> bool:
        return any(map(_is_numeric, self.cells))


def find_table(rows: list[Row], reading: Reading) -> tuple[list[str], NDArray[np.object_]]:
    """Return the column names and the cells below them, without empty rows and empty nameless columns."""
    if reading.skip:
        reading.note(f"Left out as asked: line {listing(list(reading.skip))}.")
    rows = [row for row in rows if row.filled]
    if not rows:
        raise reading.error("The file is empty. Export it again.")
    start = _header_place(rows[:HEAD_ROWS])
    header, body = rows[start], rows[start + 1 :]
    if not body:
        raise reading.error(f"There are no rows of data below the column names on line {header.line}.")
    if sum(map(_is_numeric, header.cells)) > header.filled / 2 and _is_numeric(header.cells[0]):
        raise reading.error(
            f"Line {header.line} holds numbers, not column names. Add a line of names above it."
        )
    if start:
        above = [cell for row in rows[:start] for cell in row.cells if cell != ""]
        reading.note(f"The column names are on line {header.line}. Skipped above them: {listing(above)}.")
    if _ends_in_total(body):
        reading.note(f"Line {body.pop().line} is a row of totals, and is left out.")
    names = _names_to_fit(header, body, reading)
    _refuse_units(body[:HEAD_ROWS], reading)
    cells = np.array([row.cells for row in body], dtype=object)
    used = [at for at in range(cells.shape[1]) if names[at] or (cells[:, at] != "").any()]
    return column_names([names[at] for at in used], reading), cells[:, used]


def as_text(cell: Cell) -> str:
    """Write a spreadsheet's 12.0 as 12."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMERIC.fullmatch(cell) is not None


def _header_place(head: list[Row]) -> int:
    """Take the first row that spans the table, unless a fuller row of names comes before the numbers."""
    # The median, so that one overlong row does not make the header look like a title.
    width = sorted(row.filled for row in head)[len(head) // 2]
    # pandas and R leave the first name empty, above the row numbers.
    spans = (row.filled + (row.cells[0] == "") > width / 2 and not _is_comment(row, head[-1]) for row in head)
    best = first = next((at for at, wide in enumerate(spans) if wide), 0)
    for at, row in enumerate(head[first + 1 :], start=first + 1):
        if row.has_number:
            if row.filled >= width and not _is_comment(row, head[-1]):
                return best
        elif row.filled > head[best].filled and MISSING_WORDS.intersection(row.cells) <= {""}:
            best = at
    return first


def _is_comment(row: Row, data: Row) -> bool:
    return as_text(row.cells[0]).startswith("#") and len(row.cells) != len(data.cells)


def _ends_in_total(body: list[Row]) -> bool:
    """Say whether the last row is a word such as Total, found nowhere above it, and then only numbers."""
    at, label = next((at, cell) for at, cell in enumerate(body[-1].cells) if cell != "")
    return (
        len(body) > 1
        and _TOTAL.fullmatch(as_text(label)) is not None
        and all(cell == "" or _is_numeric(cell) for cell in body[-1].cells[at + 1 :])
        and not any(row.cells[at : at + 1] == [label] for row in body[:-1])
    )


def _names_to_fit(header: Row, body: list[Row], reading: Reading) -> list[str]:
    """Return a name, perhaps empty, for each field; refuse a row whose fields could have shifted."""
    names = [as_text(cell) for cell in header.cells]
    widths = {len(row.cells) for row in body}
    if len(widths) == 1:
        (width,) = widths
        if not any(names[width:]) and not any(any(row.cells[len(names) :]) for row in body):
            return names + [""] * (width - len(names))  # a separator at the end of every line
        if width == len(names) + 1 and all(row.cells[0] == str(n) for n, row in enumerate(body, start=1)):
            return ["", *names]  # R's write.table puts no name above its row numbers
    ragged = next(row for row in body if len(row.cells) != len(names))
    raise reading.error(
        f"Line {ragged.line} has {len(ragged.cells)} field{'s' * (len(ragged.cells) > 1)}, but the header on "
        f"line {header.line} has {len(names)}. Look for a separator that is missing or lacks quotes. If the "
        f"line is not data, use {_skipping(ragged)}."
    )


def _refuse_units(head: list[Row], reading: Reading) -> None:
    """Refuse a first row that has text, and never a number, above several columns of numbers."""
    first, *rest = head
    if first.has_number:
        return
    units = []
    for at, cell in enumerate(first.cells):
        below = [row.cells[at] for row in rest if row.cells[at] not in MISSING_WORDS]
        if (
            cell not in MISSING_WORDS
            and cell not in reading.missing
            and below
            and all(map(_is_numeric, below))
        ):
            units.append(cell)
    if len(units) > 1:
        raise reading.error(
            f"Line {first.line} has {listing(units)} above columns of numbers. If it holds units or a second "
            f"header, use {_skipping(first)}."
        )


def _skipping(row: Row) -> str:
    return f"read(path, skip=[{row.line}]) or --skip {row.line}"

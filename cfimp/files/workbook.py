"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from cfimp.base.errors import require
from cfimp.base.names import listing
from cfimp.files import delimited, native
from cfimp.files.columns import typed_frame
from cfimp.files.decoding import visible
from cfimp.files.layout import Cell, Line, find_table
from cfimp.files.request import Request, check_size, chosen_table

MAX_CELLS = 50_000_000  # from A1 to the last value. Each takes memory, even if it is empty.
WORKBOOK_MARKS = (b"PK", b"\xd0\xcf\x11\xe0")

_CELL_WITH_VALUE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>(?!</)')
# A formula whose result is empty text has the type "str", and has been calculated.
_UNSAVED = re.compile(
    rb'<c (?![^>]*\bt="str")[^>]*?\br="([A-Z]{1,3})[0-9]+"[^>]*>'
    rb"<f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)


def read(request: Request) -> pd.DataFrame:
    """Read the sheet that holds the data."""
    with request.path.open("rb") as stream:
        start = stream.read(8)
    # Instruments and web sites often give a text file this ending, so that it opens in a spreadsheet.
    if request.path.suffix.lower() == ".xls" and not start.startswith(WORKBOOK_MARKS):
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<"):
            raise request.error("This is a web page or XML. Open it in a spreadsheet and save it as .xlsx.")
        return delimited.read(request)
    require("python_calamine", extra="excel", purpose="Reading a workbook")
    with request.parsing("a workbook"):
        if start.startswith(b"PK"):
            _check_extent(request)
        shapes = native.isolated(native.sheet_shapes, str(request.path))
        name = _data_sheet(shapes, request) if request.sheet is None else chosen_table(list(shapes), request)
        cells, merged = native.isolated(native.sheet_cells, str(request.path), name)
        if zipfile.is_zipfile(request.path):
            _note_unsaved_formulas(name, cells, request)
    _fill_merged(cells, merged, request)
    skipped = set(request.skip)
    rows = [
        Line(line, list(map(_cell, row))) for line, row in enumerate(cells, start=1) if line not in skipped
    ]
    if (split := delimited.split_column(rows, request)) is not None:
        return split
    table = find_table(rows, request)
    return typed_frame(table, list(np.array([row.cells for row in table.rows], dtype=object).T), request)


def _check_extent(request: Request) -> None:
    """Refuse a value in a far corner of a sheet. The library would fill the memory with empty cells."""
    with zipfile.ZipFile(request.path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), request)
        for member in archive.infolist():
            if not member.filename.startswith("xl/worksheets/"):
                continue
            with archive.open(member) as stream:
                content = stream.read(member.file_size)
            letters, height = set(), 0
            for found in _CELL_WITH_VALUE.finditer(content):
                letters.add(found[1])
                height = max(height, int(found[2]))
            last = max(letters, key=lambda name: (len(name), name), default=b"")
            if _column_number(last) * height > MAX_CELLS:
                raise request.error(
                    f"A sheet has values as far as column {last.decode()} and row {height:,}; the limit is "
                    f"{MAX_CELLS:,} cells. Delete any stray cells there, or save the table as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1]))


def _note_unsaved_formulas(sheet: str, cells: list[list[Any]], request: Request) -> None:
    """Name the columns with formulas that no spreadsheet has calculated. They read as empty cells."""
    with zipfile.ZipFile(request.path) as archive:
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return
        book, links = (
            ElementTree.fromstring(archive.read(name))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        keys = {
            key
            for entry in book.iterfind(".//{*}sheet")
            if entry.get("name") == sheet
            for key in entry.attrib.values()
        }
        target = next((link.get("Target", "") for link in links if link.get("Id") in keys), "")
        member = target[1:] if target.startswith("/") else f"xl/{target}"
        content = archive.read(member) if member in archive.namelist() else b""
    names = []
    for letters in dict.fromkeys(found[1] for found in _UNSAVED.finditer(content)):
        column = (row[at] for row in cells if (at := _column_number(letters) - 1) < len(row))
        names.append(next((str(cell) for cell in column if cell != ""), letters.decode()))
    request.unsaved.extend(" ".join(name.split()) for name in names)
    if names:
        request.note(
            f"Formulas in {listing(names)} have no saved values, and are read as missing. Open the file in a "
            "spreadsheet and save it again."
        )


def _fill_merged(cells: list[list[Any]], ranges: Any, request: Request) -> None:
    """Give a cell that is merged down a column to each of its rows. Only the first one stores it."""
    filled = []
    for (top, left), (bottom, right) in ranges:
        if left == right and top < len(cells) and left < len(cells[top]) and cells[top][left] != "":
            filled.append(top + 1)
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left]
    if filled:
        request.note(
            f"The cells merged down from row {listing(sorted(set(filled)))} fill each row they span."
        )


def _data_sheet(shapes: dict[str, tuple[int, int] | None], request: Request) -> str:
    """Take the first visible sheet with a table on it, provided that no later one is larger."""
    shown = {name: shape for name, shape in shapes.items() if shape}
    sizes = {name: height * width for name, (height, width) in shown.items() if min(height, width) > 1}
    name = [*sizes, *shown, *shapes][0]
    if sizes and sizes[name] < max(sizes.values()):
        largest = max(sizes, key=sizes.__getitem__)
        raise request.error(
            f"The sheets {listing(list(sizes))} each hold a table. Choose one, such as "
            f"read(path, sheet={largest!r}) or --sheet {largest!r}."
        )
    if others := [other for other in shapes if other != name]:
        request.note(f"The sheet {name!r} is read, and not {listing(others)}.")
    return name


def _cell(value: Any) -> Cell:
    """Keep numbers, and write dates, durations and booleans as a text file would hold them."""
    if isinstance(value, datetime.timedelta):
        hours, rest = divmod(abs(value), datetime.timedelta(hours=1))
        return f"{'-' * (value.days < 0)}{hours}{str(rest)[1:]}"
    return float(value) if type(value) in (int, float) else visible(str(value)).strip()

"""Excel and OpenDocument workbooks."""

import zipfile
from typing import Any

import pandas as pd

from cfimp.extras import require
from cfimp.inputs.files.columns import typed_frame
from cfimp.inputs.files.layout import Cell, Row, find_table
from cfimp.inputs.files.reading import Reading, check_size
from cfimp.inputs.source import fold, listing, suggestion


def read(reading: Reading) -> pd.DataFrame:
    """Read the sheet that holds the data."""
    calamine = require("python_calamine", extra="excel", purpose="Reading a workbook")
    with reading.parsing("a workbook"):
        if zipfile.is_zipfile(reading.path):
            with zipfile.ZipFile(reading.path) as archive:
                check_size(sum(member.file_size for member in archive.infolist()), reading)
        with reading.path.open("rb") as stream, calamine.CalamineWorkbook.from_filelike(stream) as book:
            name = _named_sheet(book, reading) if reading.sheet is not None else _data_sheet(book, reading)
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    skipped = set(reading.skip)
    rows = [
        Row(line, list(map(_cell, row))) for line, row in enumerate(cells, start=1) if line not in skipped
    ]
    return typed_frame(*find_table(rows, reading), reading)


def _named_sheet(book: Any, reading: Reading) -> str:
    wanted = str(reading.sheet)
    for name in book.sheet_names:
        if fold(name) == fold(wanted):
            return name
    raise reading.error(f"There is no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")


def _data_sheet(book: Any, reading: Reading) -> str:
    """Take the first sheet with a table on it, provided that no later one is larger."""
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    sheets = map(book.get_sheet_by_name, book.sheet_names)
    sizes = {sheet.name: sheet.height * sheet.width for sheet in sheets if min(sheet.height, sheet.width) > 1}
    name = next(iter(sizes), book.sheet_names[0])
    if sizes and sizes[name] < max(sizes.values()):
        largest = max(sizes, key=sizes.__getitem__)
        raise reading.error(
            f"The sheets {listing(list(sizes))} each hold a table. Choose one, such as "
            f"read(path, sheet={largest!r}) or --sheet {largest!r}."
        )
    others = [other for other in book.sheet_names if other != name]
    reading.note(f"The sheet {name!r} is read, and not {listing(others)}.")
    return name


def _cell(value: Any) -> Cell:
    """Keep numbers, and write dates and booleans as a text file would hold them."""
    return float(value) if type(value) in (int, float) else str(value).strip()

"""CSV and TSV files."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from cfimp.inputs.files.columns import typed_frame
from cfimp.inputs.files.decoding import decode
from cfimp.inputs.files.layout import HEAD_ROWS, Row, find_table
from cfimp.inputs.files.reading import Reading

SEPARATORS = "\t;|,"  # on a tie the first wins, since commas also occur in numbers and names

_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?(?=[\r\n])', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")


def read(reading: Reading) -> pd.DataFrame:
    """Read a text file whose fields are separated by one character."""
    text = decode(reading)
    if text.lstrip().startswith("```"):
        text = _CODE_FENCE.sub("", text)
    hint = _EXCEL_HINT.match(text)
    lines = io.StringIO(text[hint.end() :] if hint else text, newline="").readlines()
    for line in reading.skip:
        if line <= len(lines):
            lines[line - 1] = "\n"
    separator = reading.separator or (hint[1] if hint else _likeliest_separator(lines))
    names, body = find_table(list(_rows(lines, separator, reading)), reading)
    return typed_frame(names, body, reading, semicolons=separator == ";")


def _likeliest_separator(lines: list[str]) -> str:
    """Choose the separator that gives the most lines the same number of fields, two or more."""
    head = [line[: csv.field_size_limit()] for line in itertools.islice(filter(str.strip, lines), HEAD_ROWS)]

    def agreement(separator: str) -> float:
        try:
            widths = [len(row) for row in csv.reader(head, delimiter=separator, skipinitialspace=True)]
        except csv.Error:
            return 0
        return max(Counter(width for width in widths if width > 1).values(), default=0) / max(len(widths), 1)

    return max(SEPARATORS, key=agreement)


def _rows(lines: list[str], separator: str, reading: Reading) -> Iterator[Row]:
    parser = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in parser:
            yield Row(line, [cell.strip() for cell in cells])
            line = parser.line_num + 1
    except csv.Error as error:
        raise reading.error(
            f"Line {line} cannot be split into fields ({error}). Look for a quote that is not closed; "
            'a quote inside a quoted field is written "".'
        ) from error

"""Tables as CSV and JSON, for spreadsheets and other programs."""

import json
import math
import re
from typing import Any

import pandas as pd

# A spreadsheet runs a cell that starts with one of these. After an apostrophe it is text.
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(table: pd.DataFrame) -> str:
    """Write a table with its index, so that no text in it can run as a spreadsheet formula."""
    text = (
        table.rename(index=_as_text, columns=_as_text)
        .rename_axis([_as_text(name) for name in table.index.names])
        .map(_as_text)
        .to_csv(lineterminator="\r\n")  # so that a cell with either character is quoted
    )
    return re.sub(r'("[^"]*")|\r\n', lambda match: match[1] or "\n", text)


def to_json(value: Any) -> str:
    """Write strict JSON, in which a table is a list of rows and an undefined number is null."""
    return json.dumps(_plain(value), indent=2, ensure_ascii=False, allow_nan=False, default=str) + "\n"


def _as_text(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_MARKS) else cell


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.reset_index().to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    undefined = value is pd.NaT or value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if undefined else value

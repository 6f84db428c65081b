"""From a file or another library's table to a pandas frame."""

import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import checks_keywords
from cfimp.base.errors import CfimpError
from cfimp.base.names import NUMBER, listing
from cfimp.files import arrow, dates, delimited, labelled, numerals, packing, rds, workbook
from cfimp.files.request import LOAD_IT_YOURSELF, Request, check_size, column_names

_FORMATS: dict[str, Callable[[Request], pd.DataFrame]] = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".dat"], delimited.read),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], workbook.read),
    **dict.fromkeys([".parquet", ".pq"], arrow.read_parquet),
    **dict.fromkeys([".feather", ".arrow"], arrow.read_feather),
    **dict.fromkeys(labelled.PARSERS, labelled.read),
    **dict.fromkeys([".rds", *rds.WORKSPACES], rds.read),
}
#: The formats, beside workbooks, that can hold several tables.
_SEVERAL_TABLES = (".xpt", ".rds", *rds.WORKSPACES)


def _read_packed(request: Request) -> pd.DataFrame:
    with tempfile.TemporaryDirectory(prefix="cfimp-") as folder:
        return _read_table(packing.unpack_into(Path(folder), request, _FORMATS))


READERS = _FORMATS | dict.fromkeys(packing.ENDINGS, _read_packed)


@checks_keywords
def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    yearfirst: bool | None = None,
    skip: Sequence[int] = (),
    missing: Sequence[str | float] = (),
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a data file as it was saved. Where it can be read in two ways, say so and name the option.

    Parameters
    ----------
    path
        A text file, a workbook, or a Parquet, Feather, Stata, SPSS, SAS or R file. Any of them may be packed.
    sheet
        The workbook's sheet; or the table's name, in an R file or a SAS transport file.
    encoding, separator, decimal, dayfirst, yearfirst
        How text is written. Each is detected unless given.
    skip
        Lines or spreadsheet rows to leave out, counted from 1.
    missing
        Further codes for a missing value, in every column.
    value_labels
        Whether a column whose codes all have labels becomes a factor of those labels.

    Returns
    -------
    pandas.DataFrame
        ``attrs["labels"]`` holds the variable labels, and ``attrs["level_labels"]`` the value labels of
        columns that keep their codes. ``attrs["notes"]`` says what was skipped or assumed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.csv")
    ...     _ = path.write_text("age;weight\\n42;79,5\\n36;NA\\n")
    ...     read(path)["weight"].tolist()
    [79.5, nan]
    """
    if not isinstance(path, str | os.PathLike):
        raise CfimpError(f"path must be the name of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    request = Request(
        file, sheet, encoding, separator, decimal, dayfirst, skip, missing, value_labels, yearfirst
    )
    if not os.path.isfile(file):
        cause = "it is a folder" if os.path.isdir(file) else "there is no such file"
        raise CfimpError(f"Cannot read {file}: {cause}. Check the name, and the folder that you are in.")
    try:
        frame = _read_table(request)
    except PermissionError as error:
        raise request.error("Permission denied. Close it in other programs, or check your rights.") from error
    except MemoryError:
        raise request.error(f"There is not enough memory to read it. {LOAD_IT_YOURSELF}") from None
    if frame.empty:
        raise request.error("There are no rows of data. Export it again.")
    names = column_names([str(name) for name in frame.columns], request)
    labels = {name: request.labels.get(old) for old, name in zip(frame.columns, names, strict=True)}
    levels = {name: request.level_labels.get(old) for old, name in zip(frame.columns, names, strict=True)}
    frame = _without_codes(frame.set_axis(names, axis="columns"), request)
    frame.attrs = {"labels": {name: text for name, text in labels.items() if text}, "notes": request.notes}
    frame.attrs["level_labels"] = {name: by_code for name, by_code in levels.items() if by_code}
    frame.attrs |= {key: found for key in ("repeated", "unsaved") if (found := getattr(request, key))}
    return frame


def _read_table(request: Request) -> pd.DataFrame:
    ending = request.path.suffix.lower()
    if (reader := READERS.get(ending)) is None:
        raise request.error(f"Cannot tell the format from the name. It must end in {', '.join(READERS)}.")
    if (
        request.sheet is not None
        and reader not in (workbook.read, _read_packed)
        and ending not in _SEVERAL_TABLES
    ):
        raise request.error("Only a workbook has sheets. Leave out sheet.")
    if request.skip and reader not in (workbook.read, delimited.read, _read_packed):
        raise request.error("Only text files and workbooks have lines to skip. Leave out skip.")
    check_size(request.path.stat().st_size, request)
    return reader(request)


def is_table(data: Any) -> bool:
    """Say whether something is a table or a path, and not a row or a value."""
    return (
        isinstance(data, os.PathLike) or hasattr(data, "columns") or (isinstance(data, str) and "." in data)
    )


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas or Polars frame, an Arrow table or a file as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read(data)
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        return arrow.from_polars(data.lazy().collect())
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        return arrow.from_arrow(data)
    raise CfimpError(
        f"data must be a pandas or Polars frame, an Arrow table or the path of a file, not {kind}. "
        "Convert it with pandas.DataFrame(data)."
    )


def _without_codes(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Set the caller's codes to missing, whether they are stored as numbers or as text."""
    if not request.missing:
        return frame
    words = [str(code).strip() for code in request.missing]
    numbers = [float(word) for word in words if NUMBER.fullmatch(word)]
    with np.errstate(over="ignore"):  # a code may have been stored in single precision
        numbers += np.array(numbers, np.float32).astype(float).tolist()
    days = [
        np.datetime64(word)
        for word in words
        if re.fullmatch(r"\d{4}-\d\d-\d\d", word) and dates.parse(word, True)
    ]
    is_exact = all(abs(number) < numerals.EXACT_INTEGERS for number in numbers)
    found = []
    for name, column in list(frame.items()):
        if column.dtype.kind == "M":
            is_code = np.isin(
                column.dt.tz_localize(None).to_numpy().astype("datetime64[D]"),
                np.array(days, "datetime64[D]"),
            )
        elif is_exact and column.dtype in (np.float64, np.int64):  # words would make each cell an object
            is_code = np.isin(column.to_numpy(), numbers)
        else:
            is_code = column.dtype.kind != "m" and column.isin([*words, *numbers])
        if np.any(is_code):
            frame[name] = column.mask(is_code)
            found.append(name)
    if found:
        request.note(f"{listing(words)} read as missing in {listing(found)}.")
    return frame

"""From a file or another library's table to a pandas frame."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cfimp.errors import CfimpError
from cfimp.files import arrow, delimited, labelled, rds, workbook
from cfimp.files.request import LOAD_IT_YOURSELF, Request, check_size, column_names
from cfimp.names import NUMBER, listing

READERS: dict[str, Callable[[Request], pd.DataFrame]] = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".bz2", ".xz", ".zip"], delimited.read),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], workbook.read),
    **dict.fromkeys([".parquet", ".pq"], arrow.read),
    **dict.fromkeys(labelled.PARSERS, labelled.read),
    ".rds": rds.read,
}


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    skip: Sequence[int] = (),
    missing: Sequence[str | float] = (),
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a data file as it was saved. Where it can be read in two ways, say so and name the option.

    Parameters
    ----------
    path
        A CSV or TSV file (also packed), a workbook, or a ``.parquet``, ``.dta``, ``.sav``, ``.sas7bdat``,
        ``.xpt`` or ``.rds`` file.
    sheet
        The workbook's sheet.
    encoding, separator, decimal, dayfirst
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
    request = Request(file, sheet, encoding, separator, decimal, dayfirst, skip, missing, value_labels)
    if not os.path.isfile(file):
        cause = "it is a folder" if os.path.isdir(file) else "there is no such file"
        raise CfimpError(f"Cannot read {file}: {cause}. Check the name, and the folder that you are in.")
    if (reader := READERS.get(file.suffix.lower())) is None:
        raise request.error(f"Cannot tell the format from the name. It must end in {', '.join(READERS)}.")
    if sheet is not None and reader is not workbook.read:
        raise request.error("Only a workbook has sheets. Leave out sheet.")
    if skip and reader not in (workbook.read, delimited.read):
        raise request.error("Only text files and workbooks have lines to skip. Leave out skip.")
    try:
        check_size(file.stat().st_size, request)
        frame = reader(request)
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
    frame.attrs["level_labels"] = {name: own for name, own in levels.items() if own}
    return frame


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
        return data.to_pandas(date_as_object=False)
    raise CfimpError(
        f"data must be a pandas or Polars frame, an Arrow table or the path of a file, not {kind}. "
        "Convert it with pandas.DataFrame(data)."
    )


def _without_codes(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Set the caller's codes to missing, whether they are stored as numbers or as text."""
    if not request.missing:
        return frame
    words = [str(code).strip() for code in request.missing]
    is_code = frame.isin([*words, *(float(word) for word in words if NUMBER.fullmatch(word))])
    found = frame.columns[is_code.any()].tolist()
    for name in found:
        frame[name] = frame[name].mask(is_code[name])
    if found:
        request.note(f"{listing(words)} read as missing in {listing(found)}.")
    return frame

"""Stata, SPSS and SAS files, with their variable labels, value labels and missing codes."""

import codecs
import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.errors import require
from cfimp.base.names import level_name, listing
from cfimp.files import native
from cfimp.files.decoding import encoding_of
from cfimp.files.moments import with_format
from cfimp.files.packing import CATALOGUE
from cfimp.files.request import Request, chosen_table, column_names

PARSERS = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
}
RECORD_BYTES = 80  # of a transport file
#: The parser's names for the encodings that it does not know by Python's.
ENCODINGS = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "shift_jis": "SHIFT_JIS"}

_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")


def read(request: Request) -> pd.DataFrame:
    """Read the file. Whatever it declares as missing is missing, and so is empty text."""
    program, function = PARSERS[request.path.suffix.lower()]
    require("pyreadstat", extra="stats", purpose=f"Reading a {program} file")
    with request.parsing(f"a {program} file"), tempfile.TemporaryDirectory(prefix="cfimp-") as folder:
        path = _one_member(request, Path(folder)) if function == "read_xport" else request.path
        frame, metadata = _parsed(function, path, request)
        value_labels = (
            _catalogued(metadata, request) if program.startswith("SAS") else metadata.variable_value_labels
        )
    request.labels.update(metadata.column_names_to_labels)
    columns = {}
    for name, series in frame.items():
        if series.dtype.kind not in "fi":
            series = series.mask(series.astype(object).isin([""])).infer_objects()
        if metadata.readstat_variable_types.get(name) == "float" and series.dtype.kind == "f":
            distinct, places = np.unique(series.to_numpy(np.float32), return_inverse=True)
            series = pd.Series(
                distinct.astype(str).astype(float)[places], name=name
            )  # 5.1, and not 5.0999999
        columns[name] = with_format(series, program, metadata.original_variable_types.get(name), request)
        if columns[name] is series:
            ordered = metadata.variable_measure.get(name) == "ordinal"
            columns[name] = with_value_labels(series, value_labels.get(name, {}), request, ordered=ordered)
    return _renamed(pd.DataFrame(columns), request)


def _renamed(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Name a repeated column as other formats do, and not as the parser does."""
    firsts = [re.sub(r"_duplicated\d+$", "", name) for name in frame]
    names = column_names([a if a in frame else b for a, b in zip(firsts, frame, strict=True)], request)
    for old, new in zip(frame, names, strict=True):
        request.labels[new] = request.labels.get(old, "")
        request.level_labels[new] = request.level_labels.get(old, {})
    return frame.set_axis(names, axis="columns")


def _parsed(function: str, path: Path, request: Request) -> tuple[pd.DataFrame, Any]:
    """Parse in the encoding that is given or declared. Older formats declare none, or a wrong one."""

    def parse(encoding: str | None) -> tuple[pd.DataFrame, Any] | None:
        options = {"disable_datetime_conversion": True} | _encoding(
            encoding if function != "read_por" else None
        )
        try:
            return native.isolated(native.labelled_table, function, str(path), options)
        except RuntimeError as error:
            if not re.search("encoding|codec|character set", str(error)):
                raise
            return None

    parsed = parse(encoding := request.encoding)
    if function == "read_por":
        if parsed and any("\ufffd" in cell for cell in _accented(*parsed)):
            request.note("A portable file cannot hold accents, so some show as \ufffd. Save it as .sav.")
    elif encoding is None and (not parsed or _may_be_garbled(path, *parsed)) and (raw := parse("latin-1")):
        encoding = encoding_of((cell.encode("latin-1", "replace") for cell in _accented(*raw)), request)
        parsed = parse(encoding)
    if parsed is None:
        raise request.error(
            f"Its text is not valid in the encoding {encoding or 'that it implies'}. "
            "Name the right one, such as read(path, encoding='cp1251') or --encoding cp1251."
        )
    return parsed


def _encoding(given: str | None) -> dict[str, Any]:
    if given is None:
        return {}
    name = codecs.lookup(given).name
    return {"encoding": ENCODINGS.get(name) or name.upper().replace("_", "-").replace("ISO8859", "ISO-8859")}


def _accented(frame: pd.DataFrame, metadata: Any) -> list[str]:
    """Return the distinct cells, the names and the labels that are not ASCII."""
    cells = [cell for _, column in frame.items() if column.dtype.kind not in "fi" for cell in column.unique()]
    cells += [
        *frame.columns,
        *metadata.column_labels,
        *(text for labels in metadata.value_labels.values() for text in labels.values()),
    ]
    return [cell for cell in cells if isinstance(cell, str) and not cell.isascii()]


def _may_be_garbled(path: Path, frame: pd.DataFrame, metadata: Any) -> bool:
    """Say whether there are accents in a Stata file before version 14, or only such as those of "ZÃ¼rich"."""
    accented = _accented(frame, metadata)
    if path.suffix.lower() == ".dta":
        with path.open("rb") as stream:
            return bool(accented) and not _UNICODE_STATA.match(stream.read(RECORD_BYTES))
    try:
        return (
            bool([cell.encode("cp1252").decode() for cell in accented]) and metadata.file_encoding != "UTF-8"
        )
    except UnicodeError:
        return False


def _one_member(request: Request, folder: Path) -> Path:
    """Return a transport file with only the table that is wanted. The parser would run on into the next."""
    data = request.path.read_bytes()
    # A transport file does not state its number of rows, so only its length can show that some are lost.
    if len(data) % RECORD_BYTES:
        raise request.error("It is cut short, or is not a SAS transport file. Copy or export it again.")
    members = [member for member in _MEMBER.finditer(data) if member.start() % RECORD_BYTES == 0]
    starts, tables = [member.start() for member in members], {}
    for member, end in zip(members, [*starts[1:], len(data)], strict=False):
        at = member.start() + 2 * RECORD_BYTES + 8
        tables[data[at : at + (32 if member[1] == b"V8" else 8)].decode("latin-1").strip()] = (
            member.start(),
            end,
        )
    if not tables:
        return request.path
    start, end = tables[chosen_table(list(tables), request)]
    # Files that were simply joined each bring a library's header.
    library = data.find(data[:48], start, end)
    (folder / "table.xpt").write_bytes(data[: starts[0]] + data[start : end if library < 0 else library])
    return folder / "table.xpt"


def _catalogued(metadata: Any, request: Request) -> dict[str, Mapping[Any, str]]:
    """Return each column's value labels from a SAS catalogue: one of the same name, or formats.sas7bcat."""
    beside = {
        path.stem.lower(): path for path in request.path.parent.iterdir() if path.suffix.lower() == CATALOGUE
    }
    if (path := beside.get(request.path.stem.lower(), beside.get("formats"))) is None:
        return {}
    try:
        catalogue = native.isolated(
            native.labelled_table, "read_sas7bcat", str(path), _encoding(request.encoding)
        )[1]
    except RuntimeError as error:
        request.note(f"The catalogue {path.name} cannot be read ({error}), so the columns keep their codes.")
        return {}
    formats = {name.upper(): labels for name, labels in catalogue.value_labels.items()}
    written = {
        name: re.sub(r"[\d.]+$", "", sas_format or "").upper()
        for name, sas_format in metadata.original_variable_types.items()
    }
    if found := {name: formats[sas_format] for name, sas_format in written.items() if sas_format in formats}:
        request.note(f"The value labels of {listing(list(found))} are from the SAS catalogue beside it.")
    return found


def with_value_labels(
    series: pd.Series, labels: Mapping[Any, str], request: Request, *, ordered: bool = False
) -> pd.Series:
    """Return a factor if every value has a label. Labels on only some values leave the column as it is."""
    uses = Counter(labels.values())
    kept = {level_name(code): str(text) for code, text in labels.items() if text and uses[text] == 1}
    if not labels or not request.value_labels:
        request.level_labels[str(series.name)] = kept
        return series
    codes = sorted(series.dropna().unique().tolist())
    wanted = {str(code) for code in request.missing}
    codes = [code for code in codes if not {level_name(code), labels.get(code)} & wanted]
    named = {code: str(labels[code]).strip() for code in codes if code in labels}
    if len(named) < len(codes):
        if named:
            meanings = listing([f"{level_name(code)} = {text}" for code, text in named.items()])
            request.note(
                f"Only some values of {series.name!r} have labels ({meanings}), so it keeps its codes. "
                "If one of them means missing, set it to missing."
            )
        request.level_labels[str(series.name)] = kept
        return series
    uses = Counter(named.values())
    levels = [
        text if text and uses[text] == 1 else f"{text} ({level_name(code)})" for code, text in named.items()
    ]
    places = pd.Index(codes).get_indexer(series)
    if (places < 0).sum() > series.isna().sum():
        request.note(f"{listing(sorted(wanted))} read as missing in {series.name!r}.")
    return pd.Series(pd.Categorical.from_codes(places, levels, ordered=ordered), name=series.name)

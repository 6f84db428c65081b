"""Stata, SPSS and SAS files, with their variable labels, value labels and missing codes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cfimp.extras import require
from cfimp.files import native
from cfimp.files.request import Request
from cfimp.names import level_name, listing

PARSERS = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
}
TRANSPORT_RECORD_BYTES = 80


def read(request: Request) -> pd.DataFrame:
    """Read the file. Whatever it declares as missing is missing, and so is empty text."""
    program, function = PARSERS[request.path.suffix.lower()]
    require("pyreadstat", extra="stats", purpose=f"Reading a {program} file")
    # A transport file does not state its number of rows, so only its length can show that some are lost.
    if function == "read_xport" and request.path.stat().st_size % TRANSPORT_RECORD_BYTES:
        raise request.error("It is cut short, or is not a SAS transport file. Copy or export it again.")
    with request.parsing(f"a {program} file"):
        frame, metadata = native.isolated(
            native.labelled_table, function, str(request.path), request.encoding
        )
    request.labels.update(metadata.column_names_to_labels)
    columns = {}
    for name, series in frame.items():
        columns[name] = with_value_labels(
            series.mask(series.isin([""])).infer_objects(),
            metadata.variable_value_labels.get(name, {}),
            request,
            ordered=metadata.variable_measure.get(name) == "ordinal",
        )
    return pd.DataFrame(columns)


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

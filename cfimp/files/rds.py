"""R data frames, from ``saveRDS`` or ``save``, with factors, dates and the labels of haven and Hmisc."""

import re
import zoneinfo
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import zip_longest
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.errors import require
from cfimp.base.process import ignoring
from cfimp.files.decoding import encoding_of
from cfimp.files.labelled import with_value_labels
from cfimp.files.moments import DAY, USUAL_YEARS, moments
from cfimp.files.packing import unpacked
from cfimp.files.request import Request, chosen_table, column_names

WORKSPACES = (".rdata", ".rda")
SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}  # in each unit of a difftime
MOST_SPLIT = 100  # columns of a matrix
# The parser's words for types that sound files have: raw vectors, weak references, and parts of environments.
_UNKNOWN_TYPE = re.compile(r"Type RObjectType\.\w+ not implemented|2(4[78]|5[02]) is not a valid RObjectType")
Convert = Callable[[Any], Any]


def read(request: Request) -> pd.DataFrame:
    """Read column by column, since rdata's own data frames lose the columns' attributes."""
    rdata = require("rdata", extra="r", purpose="Reading an R file")
    # Classes are handled below, from the attributes.
    with request.parsing("an R file"), ignoring("Missing constructor"):
        data = unpacked(request)
        is_workspace = data.startswith(b"RD")  # whatever the name says
        parsed = _parsed(rdata, data, ".rda" if is_workspace else ".rds", request)
        encoding = request.encoding or parsed.extra.encoding or "utf-8"
        convert = rdata.conversion.SimpleConverter({}, default_encoding=encoding).convert
        table = _chosen(
            dict(_tagged(parsed.object, convert)) if is_workspace else {"": parsed.object}, convert, request
        )
        _recode(table, encoding, rdata.parser.CharFlags, request)
        names = column_names(
            [str(name) for name in _attributes(table, convert, "names").get("names", ())], request
        )
        columns = [
            column
            for name, vector in zip(names, table.value, strict=True)
            for column in _columns(name, vector, convert, request)
        ]
        return pd.DataFrame(
            dict(zip(column_names([str(column.name) for column in columns], request), columns, strict=True))
        )


def _parsed(rdata: ModuleType, data: bytes, extension: str, request: Request) -> Any:
    """Parse the whole file. The parser cannot pass over an object of a type that it does not know."""
    try:
        return rdata.parser.parse_data(
            data, extension=extension, altrep_constructor_dict=_constructors(rdata)
        )
    except (NotImplementedError, ValueError) as error:
        if not _UNKNOWN_TYPE.fullmatch(str(error)):
            raise
        raise request.error(
            "It holds an R object that cannot be read or passed over, such as a fitted model or a raw "
            'vector. In R, load it and save the data frame alone, with no raw column: saveRDS(x, "x.rds").'
        ) from error


def _chosen(objects: Mapping[str, Any], convert: Convert, request: Request) -> Any:
    """Return the wanted data frame. One within a list is taken if it is named, or if none is outside."""
    tables = dict(_frames(objects, convert))
    if not tables:
        raise request.error("It does not hold a data frame. In R, use saveRDS(as.data.frame(x), path).")
    outer = [name for name in tables if name in objects]
    name = chosen_table(outer if outer and request.sheet is None else list(tables), request)
    if name not in objects:
        request.note(f"The data frame is {name}, which is part of a list.")
    return tables[name]


def _frames(objects: Mapping[str, Any], convert: Convert) -> Iterator[tuple[str, Any]]:
    """Yield the data frames among some objects and within their lists, named as R would reach them."""
    for name, r_object in objects.items():
        if r_object.info.type.name != "VEC":
            continue
        attributes = _attributes(r_object, convert, "class", "names")
        if "data.frame" in attributes.get("class", ()):
            yield name, r_object
            continue
        members: dict[str, Any] = {}
        for place, (key, member) in enumerate(zip_longest(attributes.get("names", ()), r_object.value), 1):
            path = f"{name}${key}".removeprefix("$")
            members[path if key and path not in members else f"{name}[[{place}]]"] = member
        yield from _frames(members, convert)


def _recode(table: Any, encoding: str, flags: Any, request: Request) -> None:
    """Turn a table's text into UTF-8. What R marks as Latin-1 it reads as Windows-1252."""
    cells = [cell for cell in _cells(table) if not (cell.value.isascii() or cell.info.gp & flags.UTF8)]
    unmarked = list({cell.value: None for cell in cells if not cell.info.gp & flags.LATIN1})
    try:
        b"\n".join(unmarked).decode(encoding)
    except UnicodeDecodeError:
        if request.encoding:
            raise request.error(f"Its text is not valid in the encoding {encoding}. Give another.") from None
        encoding = encoding_of(unmarked, request)
    for cell in cells:
        text = cell.value.decode("cp1252" if cell.info.gp & flags.LATIN1 else encoding, "backslashreplace")
        cell.value, cell.info = text.encode(), replace(cell.info, gp=flags.UTF8)


def _cells(r_object: Any) -> Iterator[Any]:
    """Yield every string in a vector or a list, and in its attributes."""
    if r_object.attributes is not None:
        yield from _cells(r_object.attributes)
    if r_object.info.type.name in ("STR", "VEC", "LIST"):
        for member in r_object.value:
            yield from _cells(member)
    elif r_object.info.type.name == "CHAR" and r_object.value:
        yield r_object


def _constructors(rdata: ModuleType) -> dict[bytes, Any]:
    """Return rdata's ways to expand R's compact vectors, with ``as.character`` done as R does it."""
    usual = dict(rdata.parser.DEFAULT_ALTREP_MAP)

    def deferred_string(state: Any) -> tuple[Any, Any]:
        info, cells = usual[b"deferred_string"](state)
        numbers = np.ma.filled(np.ma.asarray(state.value[0].value).astype(float), np.nan)
        return info, [
            replace(cell, value=None if np.isnan(number) else f"{number:.15g}".replace("inf", "Inf").encode())
            for cell, number in zip(cells, numbers, strict=True)
        ]

    return usual | {b"deferred_string": deferred_string}


def _tagged(pair: Any, convert: Convert) -> Iterator[tuple[str, Any]]:
    """Yield the names and values of one of R's lists of pairs."""
    while pair is not None and pair.tag is not None:
        name, (value, pair) = str(convert(pair.tag)), pair.value
        yield name, value


def _attributes(vector: Any, convert: Convert, *wanted: str) -> dict[str, Any]:
    """Convert those attributes that are `wanted`, and value labels with their names."""
    found = {}
    for name, value in _tagged(vector.attributes, convert):
        if name in wanted:
            found[name] = convert(value)
        if name == "labels" and name in wanted:
            found[name] = dict(
                zip(
                    np.asarray(found[name]).tolist(),
                    _attributes(value, convert, "names")["names"],
                    strict=True,
                )
            )
    return found


def _columns(name: str, vector: Any, convert: Convert, request: Request) -> list[pd.Series]:
    """Return a vector as one column, a matrix such as ``Surv`` as several, and a list as none."""
    wanted = (
        "class",
        "label",
        "labels",
        "levels",
        "tzone",
        "na_values",
        "na_range",
        "dim",
        "dimnames",
        "units",
    )
    attributes = _attributes(vector, convert, *wanted)
    width = int(np.prod(attributes.get("dim", [1])[1:]))  # scale() leaves a matrix of one column
    if vector.info.type.name == "VEC" or width > MOST_SPLIT:
        request.note(
            f"Column {name!r} is a list or a wide matrix, and is left out. In R, split it into columns."
        )
        return []
    array = np.ma.asarray(convert(replace(vector, attributes=None))).reshape(-1)
    if width == 1:
        return [_column(name, array, attributes, request).rename(name)]
    given = [*attributes.get("dimnames", ()), None, None][1]
    parts = [
        f"{name}.{part}"
        for part in (given if given is not None and len(given) == width else range(1, width + 1))
    ]
    request.note(f"Column {name!r} is a matrix, and is split into {', '.join(map(repr, parts))}.")
    return [
        pd.Series(values.tolist(), name=part)
        for part, values in zip(parts, array.reshape(width, -1), strict=True)
    ]


def _column(name: str, array: np.ndarray, attributes: Mapping[str, Any], request: Request) -> pd.Series:
    series, classes = pd.Series(array.tolist(), name=name), list(attributes.get("class", ()))
    if "label" in attributes:
        request.labels[name] = str(attributes["label"][0])
    if "factor" in classes:
        levels = dict(enumerate(attributes["levels"].tolist(), start=1))
        known = [level for level in levels.values() if level is not None]
        return series.map(levels).astype(pd.CategoricalDtype(known, ordered="ordered" in classes))
    if "Date" in classes:
        return moments(series.astype(float) * DAY, "1970-01-01", request)
    if "difftime" in classes:
        return pd.to_timedelta(series.astype(float) * SECONDS[str(attributes["units"][0])], unit="s")
    if "POSIXct" in classes:
        return _as_shown(
            moments(series.astype(float), "1970-01-01", request),
            [*attributes.get("tzone", ()), ""][0],
            request,
        )
    if "integer64" in classes:  # bit64 keeps the integers' bits in doubles, and its NA is the lowest
        whole = pd.Series(np.ma.getdata(array).view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if "na_values" in attributes:
        series = series.mask(series.isin(attributes["na_values"].tolist()))
    if "na_range" in attributes:
        series = series.mask(series.between(*attributes["na_range"]))
    return with_value_labels(series, attributes.get("labels", {}), request)


def _as_shown(times: pd.Series, zone: str | None, request: Request) -> pd.Series:
    """Turn times in UTC into those of their zone's clocks, as R shows them."""
    if zone in ("UTC", "GMT"):
        return times
    try:
        clocks = zoneinfo.ZoneInfo(str(zone))
    except (KeyError, ValueError, OSError):
        request.note(f"The times in {times.name!r} have no known time zone, and are given in UTC.")
        return times
    usual = times.dt.year.between(*USUAL_YEARS)
    return times.mask(
        usual, times.where(usual).dt.tz_localize("UTC").dt.tz_convert(clocks).dt.tz_localize(None)
    )

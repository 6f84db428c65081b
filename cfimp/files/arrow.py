"""Parquet and Feather files, Arrow tables and Polars frames."""

import json
from typing import Any

import pandas as pd

from cfimp.base.errors import require
from cfimp.files.numerals import EXACT_INTEGERS
from cfimp.files.request import Request, check_size, column_names


def read_parquet(request: Request) -> pd.DataFrame:
    """Read a Parquet file."""
    parquet = require("pyarrow.parquet", extra="arrow", purpose="Reading Parquet")
    # Unlike read_table, this allows a name twice.
    with request.parsing("Parquet"), parquet.ParquetFile(request.path) as file:
        metadata = file.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_size(metadata.serialized_size + sum(group.total_byte_size for group in groups), request)
        # Repeated values take almost no room in the file, and at least a byte each in a frame.
        check_size(metadata.num_rows * metadata.num_columns or 1, request)
        return _stored(file.read(), request)


def read_feather(request: Request) -> pd.DataFrame:
    """Read a Feather file, which is Arrow's own format."""
    feather = require("pyarrow.feather", extra="arrow", purpose="Reading Feather")
    with request.parsing("Feather"):
        table = feather.read_table(str(request.path))
        check_size(table.nbytes or 1, request)
        return _stored(table, request)


def _stored(table: Any, request: Request) -> pd.DataFrame:
    """Convert a file's table, with the labels that pandas stored in it and a named index as a column."""
    if len(set(table.column_names)) < table.num_columns:
        table = table.rename_columns(column_names(table.column_names, request))
    frame, stored = from_arrow(table), (table.schema.metadata or {}).get(b"PANDAS_ATTRS")
    attributes = json.loads(stored) if stored else frame.attrs
    request.labels.update(attributes.get("labels", {}))
    request.level_labels.update(attributes.get("level_labels", {}))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table. Integers with gaps become floats, unless that would round them."""
    frame = table.to_pandas(date_as_object=False)
    for name, column in zip(table.schema.names, table.columns, strict=True):
        if (
            str(column.type) in ("int64", "uint64")
            and name in frame
            and frame[name].dtype.kind == "f"
            and frame[name].abs().max() >= EXACT_INTEGERS
        ):
            frame[name] = pd.array(
                column.to_pylist(), dtype="Int64" if str(column.type) == "int64" else "UInt64"
            )
    return frame


def from_polars(frame: Any) -> pd.DataFrame:
    """Convert column by column, since Polars' own ``to_pandas`` needs PyArrow."""
    return pd.DataFrame({series.name: _from_series(series) for series in frame.get_columns()})


def _from_series(series: Any) -> Any:
    if series.dtype.base_type().__name__ == "Enum":
        return pd.Categorical(series.to_list(), categories=series.dtype.categories.to_list(), ordered=True)
    if series.dtype.is_integer() and series.has_nulls():
        return pd.array(series.to_list())  # a float would round long identifiers
    if series.dtype.is_integer() or series.dtype.is_float():
        return series.to_numpy()
    return pd.Series(series.to_list())

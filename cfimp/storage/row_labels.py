"""The labels of a study's rows, as JSON."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfimp.storage.schema import conform, require_valid

LABEL_KINDS = {"integer": int, "float": float | None, "text": str | None, "time": str}

#: The name, the kind and the labels of one level of an index.
Level = tuple[str | None, str, list]


def write_index(index: pd.Index) -> list[Level]:
    """Return an index as plain values. Labels other than numbers and times without a zone become text."""
    return [_write_labels(index.get_level_values(k)) for k in range(index.nlevels)]


def survives(index: pd.Index) -> bool:
    """Say whether an index is read back as it was written."""
    again = read_index(write_index(index), len(index))
    return again.equals(index) and again.dtype == index.dtype and again.names == index.names


def read_index(levels: Sequence[Level], n: int) -> pd.Index:
    """Return the index of `n` rows, or raise ValueError."""
    require_valid(levels and all(len(labels) == n for _, _, labels in levels), "row labels")
    parts = []
    for name, kind, labels in levels:
        values = [conform(label, LABEL_KINDS[kind]) for label in labels]
        dtype = {"float": "float64", "time": "datetime64"}.get(kind)
        parts.append(pd.Index(values if dtype is None else np.array(values, dtype), name=name))
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _write_labels(labels: pd.Index) -> Level:
    name = None if labels.name is None else str(labels.name)
    kind = labels.dtype.kind
    if kind in "iu" and not labels.hasnans:
        return name, "integer", [int(label) for label in labels]
    if kind == "f" and not np.isinf(labels.dropna()).any():
        return name, "float", [None if pd.isna(label) else float(label) for label in labels]
    if kind == "M" and isinstance(labels.dtype, np.dtype):
        return name, "time", np.datetime_as_string(labels.to_numpy()).tolist()
    return (
        name,
        "text",
        [None if gone else str(label) for label, gone in zip(labels, labels.isna(), strict=True)],
    )

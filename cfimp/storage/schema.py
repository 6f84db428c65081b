"""Check what was read from a saved fit: JSON against type annotations, and arrays."""

from collections.abc import Mapping
from typing import Any, TypedDict

import msgspec
import numpy as np

from cfimp.forest.sample import MAX_MAGNITUDE


def conform(value: Any, kind: Any) -> Any:
    """Return some JSON as the type `kind`, or raise ValueError. A dict of types stands for a record.

    Examples
    --------
    >>> conform({"a": [1, 2]}, {"a": tuple[int, ...]})
    {'a': (1, 2)}
    """
    return msgspec.convert(value, _typed(kind))


def _typed(kind: Any) -> Any:
    if not isinstance(kind, dict):
        return kind
    return TypedDict("Record", {key: _typed(part) for key, part in kind.items()})  # type: ignore[operator]


def require_valid(condition: object, what: str) -> None:
    """Raise ValueError unless a part of a saved fit is as it must be."""
    if not condition:
        raise ValueError(f"invalid {what}")


def valid_vector(arrays: Mapping[str, np.ndarray], name: str, missing: bool = False) -> np.ndarray:
    """Return a saved array that has a usable number for each row, or NaN if it may be `missing`."""
    values = arrays[name]
    usable = (np.abs(values) < MAX_MAGNITUDE) | (missing & np.isnan(values))
    require_valid(len(values) == len(arrays["y"]) and usable.all(), name)
    return values


def valid_codes(values: np.ndarray, count: int, what: str) -> np.ndarray:
    """Return saved numbers as integers, if they are whole, and from 0 to under `count`."""
    require_valid(((values >= 0) & (values < count) & (values == np.round(values))).all(), what)
    return values.astype(np.int64)

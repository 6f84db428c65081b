"""Pickles that name no class, so that classes are free to change. `cfimp.model.pickles` does the work."""

import importlib
from collections.abc import Callable
from typing import Any


class Pickled:
    """Is pickled as plain values and arrays, under the name of its class."""

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return importlib.import_module("cfimp.model.pickles").reduced(self)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Only the pickles of releases up to 0.3.0 hold an object's fields."""
        restored = importlib.import_module("cfimp.model.pickles").from_fields(type(self).__name__, fields)
        vars(self).update(vars(restored))
        object.__setattr__(self, "__class__", type(restored))

"""Results that are computed once: those that a family shares, and those that follow from some rows."""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Memo:
    """Computes a result once for all calls whose inputs are equal."""

    def __init__(self) -> None:
        self._results: dict[bytes, Any] = {}

    def __call__(self, compute: Callable[[], T], name: str, *inputs: np.ndarray | None) -> T:
        """Return the result of `compute`, which must depend only on the `name` and the `inputs`."""
        digest = hashlib.sha256(name.encode())
        for array in inputs:
            digest.update(b"none" if array is None else str(array.shape).encode() + array.tobytes("F"))
        if (key := digest.digest()) not in self._results:
            self._results[key] = compute()
        return self._results[key]


class _Afresh(Memo):
    """Remembers nothing, as suits a single fit."""

    def __call__(self, compute: Callable[[], T], name: str, *inputs: np.ndarray | None) -> T:
        return compute()


AFRESH = _Afresh()

_kept: dict[int, dict[Hashable, Any]] = {}


def kept_with(owner: object, key: Hashable, compute: Callable[[], T]) -> T:
    """Return the result of `compute`, and keep it under a `key` for as long as its `owner` lives.

    The owner must not change, and the result must not hold it.
    """
    if (results := _kept.get(id(owner))) is None:
        results = _kept.setdefault(id(owner), {})
        weakref.finalize(owner, _kept.pop, id(owner), None)
    if key not in results:
        results[key] = compute()
    return results[key]

"""Results that the members of a family share, such as the propensity."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Memo:
    """Computes a result once for all calls whose inputs are equal."""

    def __init__(self) -> None:
        self._results: dict[bytes, Any] = {}

    def __call__(self, compute: Callable[[], T], name: str, *inputs: np.ndarray | None) -> T:
        """Return the result of `compute`, which must depend only on the `name` and the `inputs`."""
        digest = hashlib.blake2b(name.encode())
        for array in inputs:
            digest.update(b"none" if array is None else str(array.shape).encode() + array.tobytes())
        if (key := digest.digest()) not in self._results:
            self._results[key] = compute()
        return self._results[key]


class _Afresh(Memo):
    """Remembers nothing, as suits a single fit."""

    def __call__(self, compute: Callable[[], T], name: str, *inputs: np.ndarray | None) -> T:
        return compute()


AFRESH = _Afresh()

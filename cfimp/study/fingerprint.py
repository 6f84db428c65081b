"""A trace of a study's rows that shows whether another study has many of them, and that gives none away.

It is a count sketch: each row adds 1 or -1 to one of some totals, each of which has many rows.

References
----------
Charikar, Chen and Farach-Colton (2002). Finding frequent items in data streams. Proceedings of ICALP 2002.
"""

from hashlib import sha256
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.seeds import GOLDEN_STEP
from cfimp.study.ranges import Ranges

ROWS_PER_TOTAL, MOST_TOTALS = 10, 4096
DISTINCT = 0.98  # with a smaller share of distinct rows, other people would have the same values by chance
# Two studies share rows if this part of the smaller seems to be in both, by this many standard errors.
SHARED, CLEARLY = 0.15, 4.0
GRAINS = 2.0 ** -np.arange(2, 22) * np.pi / 3  # so that no cell ends at a round number


class Fingerprint(NamedTuple):
    """The number of ``rows``, a ``digest`` of them all in any order, and the ``totals``, if rows differ.

    The totals know a row by its cell in a grid, whose ``grain`` is a share of each column's range. That is as
    coarse as still tells the rows apart, so that they are known after rounding. With 0, they are known
    exactly.
    """

    rows: int
    digest: str
    totals: Floats
    grain: float = 0.0

    @classmethod
    def of(cls, X: Floats, ranges: Ranges) -> "Fingerprint":
        """Return that of some rows."""
        exact = _keys(X)
        digest, count = _digest(exact), min(len(X) // ROWS_PER_TOTAL, MOST_TOTALS)
        for grain in (*GRAINS.tolist(), 0.0) if len(np.unique(exact)) >= DISTINCT * len(X) else ():
            if len(np.unique(keys := _keys(_cells(X, ranges, grain)))) >= DISTINCT * len(X):
                return cls(len(X), digest, _totals(keys, count), grain)
        return cls(len(X), digest, np.empty(0))

    def is_in(self, X: Floats, ranges: Ranges) -> bool:
        """Say whether these are the same rows, or many of them are."""
        count = len(self.totals)
        if (is_same := _digest(_keys(X)) == self.digest) or not count:
            return is_same
        shared = self.totals @ _totals(np.unique(_keys(_cells(X, ranges, self.grain))), count)
        by_chance, error = 2 * (1 - DISTINCT) * len(X), np.sqrt(self.rows * len(X) / count)
        return bool(shared - by_chance > max(SHARED * min(self.rows, len(X)), CLEARLY * error))


def _cells(X: Floats, ranges: Ranges, grain: float) -> Floats:
    return (
        np.floor(X / np.where(ranges.high > ranges.low, grain * (ranges.high - ranges.low), 1))
        if grain
        else X
    )


def _keys(X: Floats) -> np.ndarray:
    """Hash each row, to the precision that survives a text file."""
    keys = np.zeros(len(X), np.uint64)
    with np.errstate(over="ignore"):
        for column in X.T:
            bits = (np.nan_to_num(column, nan=np.inf).astype(np.float32) + np.float32(0)).view(np.uint32)
            keys = (keys + bits + np.uint64(1)) * np.uint64(GOLDEN_STEP)
            keys ^= keys >> np.uint64(29)
    return keys * np.uint64(GOLDEN_STEP)


def _digest(keys: np.ndarray) -> str:
    return sha256(np.sort(keys).astype("<u8").tobytes()).hexdigest()


def _totals(keys: np.ndarray, count: int) -> Floats:
    top = (keys >> np.uint64(32)).astype(np.int64)
    return np.bincount((top >> 1) % count, 2.0 * (top & 1) - 1, count).astype(float)

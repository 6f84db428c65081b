"""The columns with few values, laid out row by row for the kernel."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Mask
from cfimp.kernel._split import MAX_COUNTED_BINS, RANK_SCALE


class Counted(NamedTuple):
    """A *cut* is one way to split a numeric column. Those of column j are ``starts[j]`` to ``starts[j + 1]``.

    A row of the ``table`` has a bit for each cut, which is 1 if the row goes left. Each 64 cuts fill eight
    bytes: first their lowest bits, then the next. From the byte ``offset`` on, the row has each column's
    rank, times `RANK_SCALE`.
    """

    table: NDArray[np.uint8]
    offset: int
    starts: NDArray[np.int32]

    @classmethod
    def of(cls, ranks: NDArray[np.int32], n_bins: NDArray[np.int32], categorical: Mask) -> "Counted":
        """Lay out those columns of `ranks` that have few enough bins."""
        counted = n_bins <= MAX_COUNTED_BINS
        cuts = {
            j: _sides(n_bins[j], not ranks[j].all()) for j in np.flatnonzero(counted & ~categorical).tolist()
        }
        sizes = [cuts[j].shape[1] if j in cuts else 0 for j in range(len(ranks))]
        starts = np.cumsum([0, *sizes], dtype=np.int32)
        offset = 8 * -(-int(starts[-1]) // 64)
        table = np.zeros((offset + counted.sum(), ranks.shape[1]), np.uint8)
        for j, sides in cuts.items():
            cut = np.arange(starts[j], starts[j + 1])
            bits, byte_of = sides << cut % 64 // 8, cut // 64 * 8 + cut % 8
            for byte in np.unique(byte_of):
                table[byte] |= bits[:, byte_of == byte].sum(axis=1, dtype=np.uint8).take(ranks[j])
        for codes, j in zip(table[offset:], np.flatnonzero(counted).tolist(), strict=True):
            codes[:] = RANK_SCALE * ranks[j]
        return cls(np.ascontiguousarray(table.T), offset, starts)


def _sides(bins: int, has_missing: bool) -> Mask:
    """Return, by rank and cut, whether that rank goes left. Missing values are tried on both sides."""
    rank = np.arange(bins)[:, None]
    within = rank <= np.arange(bins - 1)
    return np.hstack([within, within[:, 1:] & (rank > 0)]) if has_missing else within[:, 1:]

"""The values of the modifiers that a study has seen, and the new rows that lie outside them."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask


class Ranges(NamedTuple):
    """By column: limits ``low`` and ``high``, and whether it is ``complete``, with no missing value."""

    low: Floats
    high: Floats
    complete: Mask

    @classmethod
    def of(cls, X: Floats) -> "Ranges":
        """Return those of a study, rounded outward: an exact extreme is one person's value."""
        low, high = np.nan_to_num([np.fmin.reduce(X), np.fmax.reduce(X)])
        step = 10 ** np.floor(np.log10(np.where(high > low, high - low, 1) / 2)) / 2
        rounded = np.floor(low / step + 1e-9) * step, np.ceil(high / step - 1e-9) * step
        return cls(np.minimum(rounded[0], low), np.maximum(rounded[1], high), np.isnan(X).sum(axis=0) == 0)

    def outside(self, X: Floats, margin: float = 0.0) -> Mask:
        """Say, by row and column, what is over a `margin` of the range beyond it, or is newly missing."""
        slack = margin * (self.high - self.low)
        return (self.low - slack > X) | (self.high + slack < X) | (np.isnan(X) & self.complete)

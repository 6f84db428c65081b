"""The values of the modifiers that a study has seen, and the new rows that lie outside them."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask

#: The people behind anything in a model's file, and any outcome in a report; and behind a level that it
#: names.
LEAST_PEOPLE, LEAST_NAMED = 10, 5
FAR = 3.0  # ranges beyond a limit, a value is more likely in another unit than one to extrapolate to


class Ranges(NamedTuple):
    """By column: limits ``low`` and ``high``, and whether it is ``complete``, with no missing value."""

    low: Floats
    high: Floats
    complete: Mask

    @classmethod
    def of(cls, X: Floats, factors: Mask) -> "Ranges":
        """Return those of a study.

        Some columns have the codes of `factors`, which have no limits to speak of.
        """
        limits = [
            (0, np.fmax.reduce(x, initial=0)) if is_factor else limits_of(x)
            for x, is_factor in zip(X.T, factors, strict=True)
        ]
        low, high = np.array(limits, float).T
        return cls(low, high, np.isnan(X).sum(axis=0) == 0)

    def outside(self, X: Floats, margin: float = 0.0) -> Mask:
        """Say, by row and column, what is over a `margin` of the range beyond it, or is unknown."""
        slack = margin * (self.high - self.low)
        return (self.low - slack > X) | (self.high + slack < X)

    def is_far(self, X: Floats) -> Mask:
        """Say, by row and column, what is too far outside to be predicted."""
        return self.outside(X, FAR) & np.isfinite(X) & (self.high > self.low)


def limits_of(x: Floats) -> tuple[float, float]:
    """Return about the least and the greatest value. The exact ones would each be one person's."""
    x = np.sort(x[~np.isnan(x)])
    if len(x) < 2 * LEAST_PEOPLE:
        middle = x.mean() if len(x) >= LEAST_PEOPLE else 0.0
        return middle, middle
    return -_upper_limit(-x[::-1]), _upper_limit(x)


def _upper_limit(ordered: Floats) -> float:
    """Return a common value that few exceed, or go on from the last two groups as a tail would."""
    before, last = ordered[-2 * LEAST_PEOPLE :].reshape(2, -1)
    if np.sum(ordered == last[0]) >= LEAST_PEOPLE:
        return last[0]
    return last.mean() + np.exp(1) * (last.mean() - before.mean())

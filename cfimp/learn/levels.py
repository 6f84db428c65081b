"""Penalised least squares with the indicators of a factor's many levels, which are never written out.

No row has two of them, so their block of the normal equations is diagonal, and can be eliminated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.weighted import by_group

# Elimination is repeated for each penalty. It pays with this many levels, and more for each other column.
MANY_LEVELS, LEVELS_PER_COLUMN = 60, 2


def are_many(levels: int, others: int) -> bool:
    """Say whether a factor's indicators are better eliminated than written out beside some `others`."""
    return levels >= MANY_LEVELS + LEVELS_PER_COLUMN * others


class Levels(NamedTuple):
    """Indicators that follow some other columns. A row has ``size`` in that of its code, if there is one."""

    codes: Codes
    number: int
    size: float

    def fitted(self, columns: Floats, slopes: Floats) -> Floats:
        """Return the sum of all columns times their slopes."""
        own, levels = np.split(slopes, [columns.shape[1]])
        return columns @ own + self.size * np.append(levels, 0)[self.codes]

    def sums(self, columns: Floats, weights: Floats) -> Floats:
        """Return each column's weighted sum."""
        return np.append(
            weights @ columns, self.size * np.bincount(self.codes, weights, self.number + 1)[:-1]
        )

    def solver(
        self, columns: Floats, weights: Floats, penalty: float
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        """Return what solves the normal equations, and the leverages. The first column has no penalty."""
        count = columns.shape[1]
        weighted = by_group(self.codes, weights, self.number + 1)
        totals = np.append(weighted.sum(axis=1)[:-1] + penalty / self.size**2, np.inf)
        means = weighted @ columns / totals[:, None]
        left = columns - means[self.codes]
        penalties = np.diag(penalty * (np.arange(count) > 0) + np.finfo(float).eps)
        inverse = np.linalg.inv(
            left.T * weights @ left + penalty / self.size**2 * means.T @ means + penalties
        )

        def solve(sums: Floats) -> Floats:
            own, levels = sums[:count], sums[count:] / self.size
            slopes = inverse @ (own - levels @ means[:-1])
            return np.append(slopes, (levels / totals[:-1] - means[:-1] @ slopes) / self.size)

        return solve, weights * (1 / totals[self.codes] + np.einsum("ij,ij->i", left @ inverse, left))

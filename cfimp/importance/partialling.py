"""Take out of a test's direction what the columns that were kept can explain.

When nodes try a random subset of the columns, two forests differ also in how much they flatten the
modifiers that they share: one with two copies of a column splits on it more often than one with a single
copy. That difference is a function of the kept columns. Left in the direction, it correlates with the
residual, and the copy is declared a modifier.
"""

import numpy as np

# A cubic in a column's ranks follows the slopes and bends that a forest flattens.
DEGREE = 3
# Only the columns that explain most are used: each costs the fold a few degrees of freedom.
MAX_REMOVED_COLUMNS = 4
ROWS_PER_COLUMN = 40
SINGULAR = 1e-12  # a smaller share of the largest singular value is rounding error


class Partialler:
    """Weighted least squares of a fold's baseline effects on functions of the kept columns.

    It sees no outcome of the fold, so the direction that it returns stays fixed given the earlier folds.
    """

    def __init__(
        self, X: np.ndarray, categorical: np.ndarray, baseline: np.ndarray, weights: np.ndarray
    ) -> None:
        self._baseline, self._root = baseline, np.sqrt(weights)
        self._blocks = [_basis(x, factor, baseline) for x, factor in zip(X.T, categorical, strict=True)]
        weighted = np.array(self._blocks) * self._root[:, None]
        # By column: a matrix that takes a vector to its coordinates in an orthonormal basis of the block.
        axes, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
        self._coordinates = (axes * (sizes > SINGULAR * sizes[:, :1])[:, None, :]).transpose(0, 2, 1).copy()

    def residual(self, reduced: np.ndarray, dropped: tuple[int, ...]) -> np.ndarray:
        """Return the part of the baseline that neither `reduced` nor the kept columns explain."""
        design = np.column_stack([np.ones(len(reduced)), (reduced - reduced.mean()) / (reduced.std() or 1)])
        target = self._root * self._remove(design)
        explained = ((self._coordinates @ target) ** 2).sum(axis=1)
        kept = np.setdiff1d(np.arange(len(explained)), dropped)
        count = min(MAX_REMOVED_COLUMNS, len(reduced) // ROWS_PER_COLUMN)
        chosen = kept[np.argsort(-explained[kept], kind="stable")[:count]]
        # The leading modifier among the kept columns always goes too. A forest flattens it, so it stays in
        # the residual, where any proxy of it would find it.
        leading = ((self._coordinates @ (self._root * design[:, 1])) ** 2).sum(axis=1)
        chosen = np.union1d(chosen, kept[leading[kept].argmax()])
        return self._remove(np.column_stack([design, *(self._blocks[j] for j in chosen)]))

    def _remove(self, design: np.ndarray) -> np.ndarray:
        weighted = design * self._root[:, None]
        coefficients = np.linalg.lstsq(weighted, self._root * self._baseline, rcond=None)[0]
        return self._baseline - design @ coefficients


def _basis(x: np.ndarray, categorical: bool, baseline: np.ndarray) -> np.ndarray:
    """Return polynomials of the ranks, and a mark for missing values. Levels rank by their mean effect."""
    missing = np.isnan(x)
    values = x[~missing]
    if categorical:
        codes = np.unique(values, return_inverse=True)[1]
        values = (np.bincount(codes, baseline[~missing]) / np.bincount(codes))[codes]
    ranks = np.zeros(len(x))
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks[~missing] = 2 * (np.cumsum(counts) - (counts - 1) / 2)[codes] / (len(values) + 1) - 1
    return np.column_stack([np.polynomial.legendre.legvander(ranks, DEGREE), missing])

"""The columns of a regression on the centred treatment times some features, which may be mostly zeros."""

import numpy as np
from scipy import sparse

from cfimp.base.arrays import Floats, Mask
from cfimp.base.weighted import coded
from cfimp.importance.features import CELLS_AT_ONCE
from cfimp.study.centred import Centred

THIN_SHARE = 0.02  # of the rows: a column that reaches fewer is kept sparse
NIL = 1e-12  # of a column's sum of squares: with less left, it is the treatment's own


class Interactions:
    """The centred treatment times each row of some `values`, weighted, and taken within any strata.

    Each loses its part along the treatment, and gets a length of 1. A *thin* one, such as a rare level's, is
    never written out: it is a sparse row plus multiples of two dense ones, which follow the other dense rows.
    """

    def __init__(self, values: sparse.csr_array, data: Centred) -> None:
        root, means = np.sqrt(data.weights), values @ data.weights / data.weights.sum()
        treatment = root * data.w_c / (np.linalg.norm(root * data.w_c) or 1)
        shared = np.array([root * data.within(data.w_c), treatment])
        self._is_thin, thin = _thin_within(values @ sparse.diags_array(data.w_c), data)
        self._dense = np.vstack([values[~self._is_thin].toarray(), shared])
        for row, mean in zip(self._dense[:-2], means[~self._is_thin], strict=True):
            whole = data.precision @ row**2
            row[:] = root * data.within(data.w_c * (row - mean))
            row -= treatment * (treatment @ row)
            row /= np.linalg.norm(row) if row @ row > NIL * whole else np.inf
        thin, means = thin @ sparse.diags_array(root), means[self._is_thin]
        own, along = (thin @ shared.T - np.outer(means, shared @ shared[0])).T
        whole = (thin * thin).sum(axis=1) - 2 * means * own - means**2 * (shared[0] @ shared[0])
        scales = np.where(whole - along**2 > NIL * np.abs(whole), whole - along**2, np.inf) ** -0.5
        self._thin = sparse.csc_array(sparse.diags_array(scales) @ thin)
        self._multiples = -np.column_stack([means, along]) * scales[:, None]

    def times(self, vector: Floats) -> Floats:
        """Return each one's product with a vector."""
        return self._lifted(self._dense @ vector, self._thin @ vector)

    def combined(self, coefficients: Floats) -> Floats:
        """Return their sum under each row of `coefficients`."""
        if not self._is_thin.any():
            return coefficients @ self._dense[:-2]
        sums, thin = self._lowered(coefficients) @ self._dense, self._thin.tocoo()
        for total, row in zip(sums, coefficients.compress(self._is_thin, axis=1), strict=True):
            total += np.bincount(thin.col, row[thin.row] * thin.data, len(total))
        return sums

    def gram(self) -> Floats:
        """Return their products with each other."""
        cross = self._thin @ self._dense.T
        with_thin = self._multiples @ cross[:, -2:].T + self._thin @ self._thin.T
        with_dense = self._lifted(self._dense @ self._dense.T, cross)
        own = np.empty((len(cross), len(with_dense)))
        own[:, self._is_thin], own[:, ~self._is_thin] = with_thin.T, cross[:, :-2]
        return self._lifted(with_dense.T, own)

    def leverage(self, inverse: Floats) -> Floats:
        """Return each row's leverage, given the inverse of a Gram matrix."""
        half = self._lowered(inverse)
        inner, among, parts = self._lowered(half.T), inverse[np.ix_(self._is_thin, self._is_thin)], []
        for start in range(0, self._dense.shape[1], size := CELLS_AT_ONCE // (len(half) + 1) + 1):
            dense, thin = self._dense[:, start : start + size], self._thin[:, start : start + size].T
            own = np.einsum("ij,ij->j", inner @ dense + 2 * (thin @ half[self._is_thin]).T, dense)
            parts.append(own + (thin * (thin @ among)).sum(axis=1))
        return np.concatenate(parts)

    def inverse(self, penalties: Floats) -> Floats:
        """Return the inverse of their penalised Gram matrix. With fewer rows, that is Woodbury's."""
        if len(penalties) <= self._dense.shape[1]:
            return np.linalg.inv(self.gram() + np.diag(penalties)).astype(float, copy=False)
        columns = self._lifted(self._dense, self._thin.toarray())
        scaled = columns / penalties[:, None]
        inverse = -scaled @ np.linalg.solve(np.eye(columns.shape[1]) + columns.T @ scaled, scaled.T)
        inverse[np.diag_indices_from(inverse)] += 1 / penalties
        return inverse

    def _lifted(self, of_dense: Floats, of_sparse: Floats) -> Floats:
        """Return something linear for each column, given that for the dense rows and for the sparse ones."""
        lifted = np.empty((len(self._is_thin), *of_dense.shape[1:]))
        lifted[~self._is_thin] = of_dense[:-2]
        lifted[self._is_thin] = self._multiples @ of_dense[-2:] + of_sparse
        return lifted

    def _lowered(self, coefficients: Floats) -> Floats:
        """Return the coefficients of the dense rows, given those of the columns."""
        thin, dense = (coefficients.compress(which, axis=1) for which in (self._is_thin, ~self._is_thin))
        return np.hstack([dense, thin @ self._multiples])


def _thin_within(values: sparse.csr_array, data: Centred) -> tuple[Mask, sparse.csr_array]:
    """Say which rows of `values` are thin even after their means in any strata are taken out, and do that."""
    if data.strata is None:
        is_thin = np.diff(values.indptr) < THIN_SHARE * data.n
        return is_thin, values[is_thin]
    codes, sizes = coded(data.strata)
    totals, cells = np.bincount(codes, data.stratum_weights), (np.arange(data.n), codes)
    members = sparse.csr_array((np.ones(data.n), cells))
    is_thin = (abs(values) @ members > 0) @ sizes < THIN_SHARE * data.n
    shares = sparse.csr_array((data.stratum_weights / np.where(totals > 0, totals, 1)[codes], cells))
    return is_thin, values[is_thin] - values[is_thin] @ shares @ members.T

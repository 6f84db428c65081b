"""A score test that the effect has a slope along a term, once the other modifiers are allowed for.

The ranks of the term's columns are regressed on the others by ridge, and what is left of them is tested
against what the others leave of the outcome. That is the generalised covariance measure of Shah and Peters
(2020). A proxy can follow a real modifier in any shape, so the columns with most evidence of their own also
get steps, bends and products.

References
----------
Shah and Peters (2020). The hardness of conditional independence testing and the generalised covariance
    measure. Annals of Statistics 48(3).
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from cfimp.base.arrays import Columns, Floats, Mask
from cfimp.base.blas import one_blas_thread
from cfimp.designs.centred import Centred
from cfimp.effects.standard_errors import unusual_rows
from cfimp.importance.scan import LEAST_VARIANCE, Scan
from cfimp.importance.sequential import RARE_EVENTS
from cfimp.kernel._terms import Shape
from cfimp.learn.covariates import Covariates
from cfimp.learn.terms import Terms, evaluate
from cfimp.study.moments import centred_ranks
from cfimp.study.units import unit_sums

# benchmarks/terms.py shows the effect of these constants.
MAX_LEADING, LEADING_P = 4, 0.01  # the variables that get every shape, and the scan's p-value that they need
# The ridge penalty is one over a column's prior variance, in squared standard errors: a constant, plus a
# share of its own squared z. So the stronger a modifier is, the more fully its proxies are adjusted for it.
SLOPE_PRIOR, SHAPE_PRIOR = (1.5, 0.1), (0.01, 0.3)
# With less of its variance left than this, a term is a function of the others, and the rest is their misfit.
LEAST_LEFT = 0.1


def term_scores(
    covariates: Covariates, data: Centred, terms: Sequence[Columns], leading: Sequence[int]
) -> dict[Columns, float]:
    """Return each term's p-value. The `leading` columns may modify the effect in any shape."""
    slopes, shapes = _padded(covariates.linear_factors), _shapes(covariates, leading)
    values = np.vstack([evaluate(slopes, _ranks(covariates)), evaluate(shapes, covariates.inputs.columns)])
    factors = np.concatenate([slopes, shapes])
    is_slope = np.arange(len(factors)) < len(slopes)
    with one_blas_thread():
        regression = _Regression(values, is_slope, data)
        p_values = {}
        for columns in terms:
            reads = (np.isin(factors[..., 0], columns) & (factors[..., 1] != Shape.CONSTANT)).any(axis=1)
            known = reads & is_slope & (factors[:, 0, 1] != Shape.MISSING)
            p_values[columns] = regression.p_value(reads, known if known.any() else reads & is_slope)
    return p_values


def leading_columns(scan: Scan, variables: Mapping[str, Columns]) -> list[int]:
    """Return the columns of the variables along which, taken alone, the effect clearly differs."""
    names = sorted(scan.variables, key=scan.variables.__getitem__)
    return [j for name in names if scan.variables[name] < LEADING_P for j in variables[name]][:MAX_LEADING]


def _padded(factors: Floats) -> Floats:
    return Terms.of(0, factors, np.zeros(len(factors))).factors[1:]


def _shapes(covariates: Covariates, leading: Sequence[int]) -> Floats:
    """Return the numeric ones' functions, and the product of each pair's first slopes or levels."""
    numeric = [j for j in leading if not covariates.encoding.categorical[j]]
    linear = covariates.linear_factors
    firsts = [own[0] for j in leading if len(own := linear[linear[:, 0] == j])]
    products = np.array(list(combinations(firsts, 2))).reshape(-1, 2, 3)
    return np.concatenate([_padded(covariates.factors[np.isin(covariates.factors[:, 0], numeric)]), products])


def _ranks(covariates: Covariates) -> Floats:
    columns = covariates.inputs.columns.copy()
    for j in np.flatnonzero(~covariates.encoding.categorical):
        columns[j] = np.where(np.isnan(columns[j]), np.nan, centred_ranks(columns[j]))
    return columns


class _Regression:
    """Of the centred outcome on the centred treatment times each row of some `values`, which it overwrites.

    The inverse of one penalised Gram matrix gives the regression of any of its columns on all the others.
    """

    def __init__(self, values: Floats, is_slope: Mask, data: Centred) -> None:
        root = np.sqrt(data.weights)
        treatment = root * data.w_c / (np.linalg.norm(root * data.w_c) or 1)
        for row in values:
            row[:] = root * data.within(data.w_c * (row - np.average(row, weights=data.weights)))
            whole = np.linalg.norm(row)
            row -= treatment * (treatment @ row)
            row /= np.linalg.norm(row) if np.linalg.norm(row) > 1e-6 * whole else np.inf
        self._columns, self._data = values, data
        self._outcome = root * data.residual(data.pooled_effect)
        moments = values @ self._outcome
        noise = self._noise(self._outcome) or 1
        usual, share = np.where(is_slope[:, None], SLOPE_PRIOR, SHAPE_PRIOR).T
        self._inverse = np.linalg.inv(values @ values.T + np.diag(1 / (usual + share * moments**2 / noise)))
        self._slopes = self._inverse @ moments
        # If the few events miss the rows where a column is large, its own terms show too little spread.
        self._floor = 1.0 if unusual_rows(data.seen).mean() < RARE_EVENTS else LEAST_VARIANCE

    def p_value(self, dropped: Mask, tested: Mask) -> float:
        """Test some of the `dropped` columns, given those that are not dropped."""
        if not tested.any():
            return 1.0
        data, rows = self._data, self._inverse[dropped]
        partial = np.linalg.solve(rows[:, dropped], rows)

        def fitted(slopes: Floats) -> Floats:
            """From the slopes on all columns to the fit of those that are not dropped."""
            return (slopes - slopes[..., dropped] @ partial) @ self._columns

        residual, left = self._outcome - fitted(self._slopes), partial[tested[dropped]] @ self._columns
        sizes, axes = np.linalg.eigh(left @ left.T)
        if not (kept := sizes > LEAST_LEFT).any():
            return 1.0
        left = (axes[:, kept] / np.sqrt(sizes[kept])).T @ left
        # The statistic is linear in the outcomes. A ridge is no projection, so their loadings are not `left`.
        loadings = left - fitted(left @ self._columns.T @ self._inverse)
        sums = np.array([unit_sums(loading * residual, data.cluster) for loading in loadings])
        even = self._noise(residual) * np.mean(loadings**2 @ (data.weights * data.dispersion))
        variances = np.maximum(np.linalg.eigvalsh(sums @ sums.T), self._floor * even)
        if not variances.any():
            return 1.0
        # Satterthwaite's approximation to a weighted sum of chi-squares.
        scale = variances @ variances / variances.sum()
        return float(chdtrc(variances.sum() / scale, np.sum((left @ residual) ** 2) / scale))

    def _noise(self, residual: Floats) -> float:
        """Return the variance of residuals that have been multiplied by the roots of their weights."""
        return float(self._data.w_c**2 @ residual**2 / (self._data.precision.sum() or 1))

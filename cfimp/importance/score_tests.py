"""Score tests that the effect is constant: along each of some features, or along a term given the others.

The normal scores of the term's columns are regressed on the others by ridge, and what is left of them is
tested against what the others leave of the outcome. That is the generalised covariance measure of Shah and
Peters (2020). A proxy can follow a real modifier in any shape, so the likeliest modifiers also get
steps, bends and products.

References
----------
Shah and Peters (2020). The hardness of conditional independence testing and the generalised covariance
    measure. Annals of Statistics 48(3).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import unit_codes
from cfimp.effects.standard_errors import score_variances
from cfimp.importance.features import CELLS_AT_ONCE, Features
from cfimp.importance.interactions import Interactions
from cfimp.study.centred import Centred

# A feature's variance is at least this share of what equally spread outcomes would give it. Without events,
# or without treated rows, where the feature is large, its own terms show too little. The verdict's size in
# benchmarks/sweep.py shows its effect.
LEAST_VARIANCE = 0.5
ROUNDING = 1e-9

# benchmarks/terms.py and benchmarks/modifiers.py show the effect of these constants.
MAX_LEADING, LEADING_PROBABILITY = 4, 0.1  # the variables that get every shape
# The ridge penalty is one over a column's prior variance, in squared standard errors: a constant, plus a
# share of its own squared z. So the stronger a modifier is, the more fully its proxies are adjusted for it.
SLOPE_PRIOR, SHAPE_PRIOR = (1.5, 0.1), (0.01, 0.3)
# With fewer rows for each column, they would together fit the noise. The constant then shrinks, and only what
# a squared z has beyond the second number counts.
ROWS_PER_COLUMN, NOTABLE = 10, 4
# With less of its variance left than this, a term is a function of the others, and the rest is their misfit.
LEAST_LEFT = 0.1


class ScoreTests(NamedTuple):
    """Each feature's sum of the rows' ``terms`` times its departure from its mean, and its variance."""

    terms: Floats
    means: Floats
    sums: Floats
    variances: Floats

    @property
    def z(self) -> Floats:
        """The statistics."""
        return self.sums / np.sqrt(self.variances)


def score_tests(features: Features, data: Centred, residual: Floats) -> ScoreTests:
    """Test the `residual`, which has no mean along the centred treatment, against that times each feature."""
    terms = data.weights * data.w_c * residual
    scale = np.sqrt(np.mean(terms**2)) or 1.0
    unit, even = terms / scale, data.weights**2 * data.w_variance
    means = features.sums(data.precision / (data.precision.sum() or 1))
    sums, ones = features.sums(unit) - means * unit.sum(), data.compared.astype(float)
    if data.cluster is None:
        variances = features.moment(unit**2, means, 2)
    else:
        variances = features.squares_by(unit_codes(data.n, data.cluster), unit, means)
    # Where the terms are skewed, as with rare events, a sum that is low by chance has a low variance too.
    skew = np.average(unit**3, weights=ones) * features.moment(ones, means, 3)
    skew /= features.moment(ones, means, 2).clip(ROUNDING)
    expected = features.moment(even * np.sum(unit**2) / (even.sum() or 1), means, 2)
    variances = np.max([variances, variances - skew * sums, LEAST_VARIANCE * expected], axis=0)
    return ScoreTests(terms, means, scale * sums, scale**2 * variances.clip(ROUNDING * data.n))


@one_blas_thread()
def term_scores(
    features: Features, data: Centred, terms: Sequence[Sequence[int]], probabilities: Floats
) -> list[float]:
    """Return the p-value of each term, which is some variables, given their `probabilities` of modifying."""
    leading = np.argsort(-probabilities, kind="stable")[:MAX_LEADING]
    leading = leading[probabilities[leading] > LEADING_PROBABILITY]
    used = features.linear | np.isin(features.owner, leading)
    products, pairs = features.products(leading, data.weights)
    values = sparse.hstack([features.thin(used), sparse.csc_array(products)], "csc").T
    owners = np.vstack([np.tile(features.owner[used], (2, 1)).T, pairs])
    is_slope = np.append(features.linear[used], np.zeros(len(pairs), bool))
    regression, p_values = _Regression(Interactions(values, data), is_slope, data), []
    for some in np.array_split(np.arange(len(terms)), len(terms) * data.n // CELLS_AT_ONCE + 1):
        sets = (np.flatnonzero(np.isin(owners.T, terms[at], kind="sort").any(axis=0)) for at in some)
        p_values += regression.p_values([(dropped, is_slope[dropped]) for dropped in sets])
    return p_values


class _Regression:
    """Of the centred outcome on some columns.

    The inverse of one penalised Gram matrix gives the regression of any of its columns on all the others.
    """

    def __init__(self, columns: Interactions, is_slope: Mask, data: Centred) -> None:
        self._columns, self._data = columns, data
        outcome = np.sqrt(data.weights) * data.residual(data.pooled_effect)
        moments = columns.times(outcome)
        squares = moments**2 / (data.w_c**2 @ outcome**2 / (data.precision.sum() or 1) or 1)
        room = min(np.count_nonzero(data.precision) / ROWS_PER_COLUMN / max(is_slope.sum(), 1), 1)
        usual, share = np.where(is_slope[:, None], SLOPE_PRIOR, SHAPE_PRIOR).T
        variances = room * usual + share * (squares - (1 - room) * NOTABLE * is_slope).clip(0)
        self._inverse = columns.inverse(1 / variances)
        self._variances = variances
        self._slopes = self._inverse @ moments
        self._residual = outcome - columns.combined(self._slopes[None])[0]
        # With nearly as many columns as rows, residuals show little of the noise. Those of left-out rows do.
        self._left_out = 1 / (1 - columns.leverage(self._inverse))

    def p_values(self, terms: Sequence[tuple[Codes, Mask]]) -> list[float]:
        """Test terms: some of the columns that each drops, given those that it does not drop.

        The work is done in coefficients on the columns, so that the rows are read once for all terms.
        """
        if not (terms and self._data.precision.any()):
            return [1.0] * len(terms)
        inverse, ends = self._inverse, np.cumsum([len(dropped) for dropped, _ in terms])[:-1]
        # Ridge residuals are not idempotent. With A = X'X + L, taking them twice needs inv(A) L inv(A).
        twice = inverse[np.concatenate([dropped for dropped, _ in terms])] / self._variances @ inverse
        plans = [self._plan(*term, own) for term, own in zip(terms, np.split(twice, ends), strict=True)]
        ends = np.cumsum([len(coefficients) for coefficients, _ in plans])[:-1]
        by_row = np.split(
            self._columns.combined(np.vstack([coefficients for coefficients, _ in plans])), ends
        )
        return [self._p_value(rows, square) for rows, (_, square) in zip(by_row, plans, strict=True)]

    def _plan(self, dropped: Codes, tested: Mask, twice: Floats) -> tuple[Floats, float]:
        """Return the coefficients of the residual's change and of the loadings; and the statistic."""
        once = self._inverse[dropped]
        partial = np.linalg.inv(once[:, dropped])
        all_left = partial @ once  # what the other columns leave of the dropped ones
        products = partial[tested] @ (once - twice)[:, dropped]  # of what is left of the tested, with once
        sizes, axes = np.linalg.eigh(products @ partial[tested].T)
        basis = (axes[:, sizes > LEAST_LEFT] / np.sqrt(sizes[sizes > LEAST_LEFT])).T
        loadings = basis @ (partial[tested] @ twice + products @ all_left)
        sums = (
            all_left[tested] @ (self._slopes / self._variances) + products @ partial @ self._slopes[dropped]
        )
        return np.vstack([self._slopes[dropped] @ all_left, loadings]), float(np.sum((basis @ sums) ** 2))

    def _p_value(self, rows: Floats, square: float) -> float:
        data, root = self._data, np.sqrt(self._data.weights)
        errors = np.divide(
            (self._residual + rows[0]) * self._left_out, root, out=np.zeros(data.n), where=root > 0
        )
        if (
            len(rows) == 1
            or not (variances := score_variances(rows[1:] * root, errors, data, LEAST_VARIANCE)).any()
        ):
            return 1.0
        # Satterthwaite's approximation to a weighted sum of chi-squares.
        scale = variances @ variances / variances.sum()
        return float(chdtrc(variances.sum() / scale, square / scale))

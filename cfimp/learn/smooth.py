"""A smooth learner: forward selection of slopes, steps and hinge functions, and of their products.

Trees approximate slopes and products with many steps, and what they miss acts as noise. This learner, in the
manner of Friedman's MARS, fits such shapes with a few terms. It is always stacked with trees.

References
----------
Friedman (1991). Multivariate adaptive regression splines. Annals of Statistics 19(1).
"""

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.kernel._terms import Shape
from cfimp.learn.covariates import Covariates
from cfimp.learn.linear import logistic_ridge
from cfimp.learn.terms import CHUNK_CELLS, CONSTANT, DEGREE, Terms, evaluate

# These four bound the cost of a step, which is rows x parents x factors. A model of this size gains
# little from more rows, and the trees of the stack see every row and column.
MAX_TERMS = 60
MAX_PARENTS = 24
MAX_FACTORS = 240
MAX_SEARCHED_ROWS = 20_000
# A term that touches fewer rows fits their noise.
MIN_SUPPORT = 15
# A term enters when it explains this share of its price. That is lenient, because a term may only pay off
# with the next one. The price, in residual variances, is what the best of m useless candidates would
# explain, which is about 2 log(m), plus a margin.
ENTRY_SHARE = 0.7
PRICE_MARGIN = 2.0
# A candidate with less than this share of its squared length outside the model is collinear with it. The
# search is in single precision, so a much smaller share would be rounding error.
COLLINEAR = 1e-4
EXACT_FIT = 1e-6  # of the target's variance: with less left, further terms would fit rounding error
# A product with no main effect is invisible to forward selection, so the best few are offered at once.
SCREENED_PRODUCTS = 2
NEARBY_KNOTS = 8  # are tried on each side of a chosen knot, as far as the next that was offered
# The rows support a term up to the value beyond which they weigh as much as this many average ones.
TAIL_ROWS = 1.5
TRUSTED = 5.0  # a term that earns its price this many times is followed beyond those rows too
LOGISTIC_PENALTY = 1.0  # on standardised terms: enough to keep a term that separates the classes finite

#: Factors, each a column, a shape and a knot. The empty product is the constant.
Product = tuple[tuple[float, float, float], ...]


def fit_smooth(covariates: Covariates, rows: np.ndarray, y: Floats, weights: Floats, logistic: bool) -> Terms:
    """Fit `y`, or its log odds, in some `rows`, which are in random order."""
    rows = rows[:MAX_SEARCHED_ROWS]
    columns, y = covariates.inputs.columns.take(rows, axis=1), y[rows]
    weights = weights[rows] / weights[rows].mean()
    root, mean = np.sqrt(weights), float(np.average(y, weights=weights))
    spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
    chosen: dict[Product, float] = {}
    if np.ptp(y) > 0 and len(covariates.factors):
        target = root * (y - mean) / spread
        chosen = _select(_Search(covariates, columns, target, root))
    factors = _as_array(list(chosen))
    values = evaluate(factors, columns)
    kept, worth = _prune(
        _standardised(values, weights)[0] * root[:, None], root * (y - mean), np.array(list(chosen.values()))
    )
    factors, values = factors[kept], values[kept]
    limits = np.where(worth[:, None] < TRUSTED, _limits(factors, values, weights), [-np.inf, np.inf])
    design, means, scales = _standardised(values.clip(limits[:, :1], limits[:, 1:]), weights)
    if logistic:
        mean, slopes = logistic_ridge(design, y, weights, LOGISTIC_PENALTY)
    else:
        slopes = _solver(design * root[:, None]) @ (root * (y - mean))
    return Terms.of(float(mean - means @ (slopes / scales)), factors, slopes / scales, limits)


def _standardised(values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a column for each row of `values`, and the means and scales that were taken out."""
    means = values @ weights / len(weights)
    scales = np.sqrt((values - means[:, None]) ** 2 @ weights / len(weights))
    return (values.T - means) / scales, means, scales


def _solver(design: Floats) -> np.ndarray:
    return np.linalg.solve(design.T @ design + EXACT_FIT * np.eye(design.shape[1]), design.T)


def _limits(factors: Floats, values: Floats, weights: Floats) -> Floats:
    """Keep each term near the range that the rows support, and a product within it."""
    limits = np.tile([-np.inf, np.inf], (len(factors), 1))
    for k, term in enumerate(values):
        order = np.argsort(term)
        ends = np.searchsorted(np.cumsum(weights[order]), [TAIL_ROWS, len(term) - TAIL_ROWS])
        low, high = term[order.take(ends, mode="clip")]
        margin = (high - low) / 2 if factors[k, 1, 1] == Shape.CONSTANT else 0
        if low < high:
            limits[k] = low - margin, high + margin
    return limits


def _as_array(products: list[Product]) -> Floats:
    padded = [(*product, *[CONSTANT] * (DEGREE - len(product))) for product in products]
    return np.array(padded, float).reshape(-1, DEGREE, 3)


def _screen(factors: Floats, columns: Floats, target: Floats, root: Floats) -> Floats:
    """Offer all factors, or when there are too many, those of the columns that explain most alone."""
    if len(factors) <= MAX_FACTORS:
        return factors
    gains = []
    for part in np.array_split(factors, len(factors) * len(root) // CHUNK_CELLS + 1):
        values = evaluate(part, columns)
        inner, total = np.array([root * target, root**2]) @ values.T
        whole = np.square(values, out=values) @ root**2
        gains.append(inner**2 / np.maximum(whole - total**2 / len(root), COLLINEAR * (whole + 1)))
    ranked = factors[np.argsort(-np.concatenate(gains), kind="stable")]
    _, best, column = np.unique(ranked[:, 0], return_index=True, return_inverse=True)
    # Every column's best factor comes first, so that many weak main effects are not crowded out.
    leads = np.isin(np.arange(len(ranked)), np.sort(best)[: MAX_FACTORS // 3])
    return ranked[np.lexsort((best[column], ~leads))[:MAX_FACTORS]]


class _Search:
    """The gain of every product parent x factor, kept up to date as the model grows."""

    def __init__(self, covariates: Covariates, columns: Floats, target: Floats, root: Floats) -> None:
        self.covariates, self.columns, self.root, self.residual = covariates, columns, root, target.copy()
        self.factors = _screen(covariates.factors, columns, target, root)
        self.values = evaluate(self.factors, columns, np.float32)
        self.squares = self.values**2
        # An orthonormal basis of the model so far, of which `size` rows are in use.
        self.basis, self.size = np.empty((MAX_TERMS + 1, len(root)), np.float32), 1
        self.basis[0] = root / np.linalg.norm(root)
        self.parents: list[Product] = []
        self.parent_values = np.empty((MAX_PARENTS, len(root)), np.float32)
        # By candidate: its product with the residual, its squared length outside the model, and the
        # least such length at which it may enter.
        self.inner, self.length, self.floor = np.zeros((3, MAX_PARENTS, len(self.factors)))
        self.used = np.zeros(len(self.factors), bool)  # the factors of the model's columns

    def offer(self, parents: list[Product]) -> None:
        """Let products with these parents enter, as far as there is room."""
        new = [offered for offered in dict.fromkeys(parents) if offered not in self.parents]
        if not (new := new[: MAX_PARENTS - len(self.parents)]):
            return
        at = slice(len(self.parents), len(self.parents) + len(new))
        self.parents += new
        self.parent_values[at] = self.root * evaluate(_as_array(new), self.columns)
        values = self.parent_values[at]
        whole = (self.squares @ (values**2).T).T
        known = np.vstack([self.basis[: self.size], self.residual], dtype=np.float32) * values[:, None]
        overlap = (known.reshape(-1, len(self.root)) @ self.values.T).reshape(len(new), self.size + 1, -1)
        self.inner[at], self.length[at] = overlap[:, -1], whole - np.sum(overlap[:, :-1] ** 2, axis=1)
        self.floor[at] = COLLINEAR * whole
        for floor, parent in zip(self.floor[at], new, strict=True):
            for column, *_ in parent:
                floor[self.factors[:, 0] == column] = np.inf

    def best(self) -> tuple[int, int, float, float]:
        """Return the parent and the factor that gain most for their price, that ratio, and the price."""
        k = len(self.parents)
        # A further shape of a column that is in the model already has fewer rivals.
        rivals = np.where(self.used, self.used.sum(), len(self.covariates.factors))
        rivals = np.outer([MAX_PARENTS if parent else 1 for parent in self.parents], rivals)
        prices = 2 * np.log(rivals) + PRICE_MARGIN
        usable = self.length[:k] > self.floor[:k]
        gains = self.inner[:k] ** 2 / np.where(usable, self.length[:k], np.inf) / prices
        parent, factor = divmod(int(gains.argmax()), gains.shape[1])
        return parent, factor, gains[parent, factor], prices[parent, factor]

    def enter(self, parent: int, factor: int) -> Product | None:
        """Add a candidate, at the best knot near its own. Return it, or None if it proves collinear."""
        rivals, basis = self._nearby(self.factors[factor]), self.basis[: self.size]
        values = evaluate(rivals, self.columns, np.float32) * self.parent_values[parent]
        whole, support = np.einsum("ij,ij->i", values, values), np.count_nonzero(values, axis=1)
        values -= (values @ basis.T) @ basis
        lengths = np.einsum("ij,ij->i", values, values)
        usable = (lengths > COLLINEAR * whole) & (support >= MIN_SUPPORT)
        if not usable.any():
            # Most often the rows were too few, which is cheaper to learn for all its products at once.
            counts = np.count_nonzero(self.values[:, self.parent_values[parent] != 0], axis=1)
            self.floor[parent, counts < MIN_SUPPORT] = self.floor[parent, factor] = np.inf
            return None
        best = np.where(usable, (values @ self.residual) ** 2 / np.where(usable, lengths, 1), -1).argmax()
        # One pass of Gram-Schmidt loses orthogonality on near-collinear hinges.
        direction = values[best] - (basis @ values[best]) @ basis
        direction /= np.linalg.norm(direction)
        step, k = direction @ self.residual, len(self.parents)
        overlap = (self.values @ (self.parent_values[:k] * direction).T).T
        self.inner[:k] -= step * overlap
        self.length[:k] -= overlap**2
        self.residual -= step * direction
        for column, *_ in (*self.parents[parent], rivals[best]):
            self.used |= self.factors[:, 0] == column
        self.basis[self.size], self.size = direction, self.size + 1
        return (*self.parents[parent], tuple(rivals[best]))

    def _nearby(self, factor: Floats) -> Floats:
        if factor[1] not in (Shape.STEP, Shape.ABOVE, Shape.BELOW):
            return factor[None]
        knots = self.covariates.knots(int(factor[0]))
        stride = max(round(len(knots) / 6 / NEARBY_KNOTS), 1)
        at = np.searchsorted(knots, factor[2]) + stride * np.arange(-NEARBY_KNOTS, NEARBY_KNOTS + 1)
        knots = knots[at[(at >= 0) & (at < len(knots))]]
        return np.column_stack([np.tile(factor[:2], (len(knots), 1)), knots])


def _product_parents(search: _Search) -> list[Product]:
    linear = np.flatnonzero(np.isin(search.factors[:, 1], (Shape.LINEAR, Shape.LEVEL)))
    if not len(linear):
        return []
    values = search.values[linear] - search.values[linear].mean(axis=1, keepdims=True)
    weighted = values * (search.root * search.residual).astype(np.float32)
    gains = np.triu((weighted @ values.T) ** 2 / (weighted**2 @ (values**2).T + EXACT_FIT), 1)
    best = np.argsort(-gains.max(axis=1), kind="stable")[:SCREENED_PRODUCTS]
    return [(tuple(factor),) for factor in search.factors[linear[best]]]


def _select(search: _Search) -> dict[Product, float]:
    """Return the terms that enter, with their prices."""
    n, chosen = len(search.root), {}
    search.offer([(), *_product_parents(search)])
    powers = search.factors[np.isin(search.factors[:, 1], (Shape.LINEAR, Shape.SQUARE))]
    while search.size <= min(MAX_TERMS, n // MIN_SUPPORT):
        row, k, worth, price = search.best()
        if worth <= ENTRY_SHARE * max(float(search.residual @ search.residual) / n, EXACT_FIT):
            break
        if (term := search.enter(row, k)) is None:
            continue
        chosen[term] = price
        if worth > search.residual @ search.residual / n:
            search.offer([term[-1:], *((tuple(f),) for f in powers[powers[:, 0] == term[-1][0]])])
    return chosen


def _prune(design: Floats, target: Floats, prices: Floats) -> tuple[np.ndarray, Floats]:
    """Remove the weakest term until all that are left earn their price. Return those, and their worth.

    A term is judged by the larger of its usual and its jackknife variance. By the first alone, one that fits
    a few outlying outcomes would stay.
    """
    n, kept = len(target), np.arange(design.shape[1])
    solver = _solver(design)
    design, floor = design.T, EXACT_FIT * (target @ target) / n**2
    while len(kept):
        slopes = solver @ target
        residual = target - slopes @ design
        left_out = residual / (1 - 1 / n - np.einsum("ij,ij->j", design, solver)).clip(EXACT_FIT)
        squares = solver**2
        usual = squares.sum(axis=1) * (residual @ residual) / max(n - len(kept) - 1, 1)
        worth = slopes**2 / prices[kept] / np.maximum(usual, squares @ left_out**2).clip(floor)
        if worth.min() > 1:
            return kept, worth
        weakest = solver[worth.argmin()]
        others = np.arange(len(kept)) != worth.argmin()
        kept, design, solver = kept[others], design[others], solver[others]
        solver -= np.outer(solver @ weakest / (weakest @ weakest), weakest)
    return kept, np.empty(0)

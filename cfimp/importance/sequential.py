"""Tests that the effect varies at all, and that it varies with given columns.

Forests grown on earlier folds choose a direction, and the next fold checks it (sequential validation). Each
fold's statistic is then standard normal under the null given the folds before it, which is not so for
out-of-bag predictions. The test of given columns is our own extension.

Take out of a test's direction what the columns that were kept can explain.

When nodes try a random subset of the columns, two forests differ also in how much they flatten the
modifiers that they share: one with two copies of a column splits on it more often than one with a single
copy. That difference is a function of the kept columns. Left in the direction, it correlates with the
residual, and the copy is declared a modifier.

References
----------
Wager (2024). Sequential validation of treatment heterogeneity. arXiv:2405.05534.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import methodcaller

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from cfimp.base.arrays import Floats, Mask
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream
from cfimp.base.weighted import coded
from cfimp.effects.standard_errors import score_variances
from cfimp.forest import Runner, Sample, Settings, variant_means
from cfimp.forest.settings import MIN_AUXILIARY_TREES
from cfimp.learn.folds import MIN_PAIRED_TREES, assign_folds, can_grow, fold_settings
from cfimp.study.centred import Centred

FOLDS = 4
# A direction this small beside the predictions that it came from is rounding error.
ROUNDING = 1e-9

# A cubic in a column's ranks follows the slopes and bends that a forest flattens.
DEGREE = 3
# Only the columns that explain most are used: each costs the fold a few degrees of freedom.
MAX_REMOVED_COLUMNS = 4
ROWS_PER_COLUMN = 40
SETS_AT_ONCE, KEPT_DESIGNS = 64, 8  # for speed: most sets choose the same columns
CELLS_AT_ONCE = 2**15
SINGULAR = 1e-11  # a smaller share of the sum of squares is rounding error


@dataclass(frozen=True)
class Sequential:
    """The result of `sequential_tests`.

    Attributes
    ----------
    z, p_value : float
        The one-sided test of a constant effect.
    term_p : dict
        For each entry of ``dropped``, the p-value for "these columns add nothing to the others".
    held_out_effect : numpy.ndarray
        Each row's effect as predicted from the folds before its own; NaN in fold 0.
    fold : numpy.ndarray
        Each row's fold. A cluster lies in one fold.
    """

    z: float
    p_value: float
    term_p: dict[tuple[int, ...], float]
    held_out_effect: np.ndarray
    fold: np.ndarray


def sequential_tests(
    sample: Sample,
    data: Centred,
    dropped: Sequence[tuple[int, ...]],
    settings: Settings,
    runner: Runner,
) -> Sequential:
    """Test for any variation in the effect, and for modification by each set of columns.

    Parameters
    ----------
    sample : Sample
        The modifiers.
    data : Centred
        The centred data.
    dropped : sequence of tuple of int
        The sets of columns to test. May be empty.
    settings, runner
        Those of the fit.

    Returns
    -------
    Sequential
        A fold with too few rows or clusters before it to grow a forest counts as no evidence.
    """
    p, n = sample.ranks.shape
    fold = assign_folds(n, sample.cluster, FOLDS, settings.seed, Stream.SEQUENTIAL)
    # Without any column the effect is a constant, so that term's test is the test of a constant effect.
    sets = sorted({tuple(sorted(columns)) for columns in dropped if len(set(columns)) < p})

    def effects(k: int, runner: Runner) -> Iterator[np.ndarray]:
        """Predict fold k from the folds before it; for k = FOLDS, every row out of bag."""
        train, variants = fold < k, sets if k == FOLDS else [(), *sets]
        least = MIN_PAIRED_TREES if k == FOLDS else MIN_AUXILIARY_TREES
        smaller = fold_settings(settings, Stream.SEQUENTIAL, k, least)
        earlier, new = (sample, None) if k == FOLDS else sample.held_out(train, fold == k)
        label = f"Testing, pass {k} of {FOLDS}"
        seen = data.subset(train)
        read = methodcaller("effect", fallback=seen.pooled_effect)
        yield from variant_means(
            earlier, seen.y_c, seen.w_c, variants, smaller, runner, None, new, label, read
        )

    later = [(fold == k, data.subset(fold == k)) for k in range(1, FOLDS)]

    def statistic(direction: np.ndarray, null_effect: np.ndarray | float) -> float:
        residual = data.residual(null_effect)
        total = 0.0
        for rows, part in later:
            total += fold_statistic(direction[rows], residual[rows], part)
        return total / float(np.sqrt(FOLDS - 1))

    every_column = fold_settings(settings, Stream.SEQUENTIAL, 0).tries_every_column(p, True)
    held_out = np.full(n, np.nan)
    directions = np.zeros((len(sets), n))

    def fill(rows: np.ndarray, predictions: Iterator[np.ndarray]) -> None:
        baseline = held_out[rows] = next(predictions)
        differences: Iterable[np.ndarray] = (baseline - reduced for reduced in predictions)
        if sets and not every_column:
            reduced_effects = list(predictions)
            with one_blas_thread():
                partialler = Partialler(
                    sample.ranks.compress(rows, axis=1), sample.categorical, baseline, data.precision[rows]
                )
                differences = list(partialler.residuals(reduced_effects, sets))
        for direction, difference in zip(directions, differences, strict=True):
            if np.abs(difference).max() > ROUNDING * np.abs(baseline).max():
                direction[rows] = difference

    grown = [k for k in range(1, fold.max() + 1) if can_grow(fold < k, sample.cluster, settings)]
    for k in set(range(1, fold.max() + 1)) - set(grown):
        held_out[fold == k] = data.subset(fold < k).pooled_effect
    with runner.at_once([partial(effects, k) for k in grown + ([FOLDS] if sets else [])]) as passes:
        for k, predictions in zip(grown, passes, strict=False):
            fill(fold == k, predictions)
        scores = {
            columns: statistic(direction, _calibrated(reduced, data))
            for columns, direction, reduced in zip(sets, directions, passes[-1] if sets else [], strict=True)
        }
    z = statistic(held_out, data.pooled_effect)
    term_p = {columns: float(ndtr(-scores.get(tuple(sorted(columns)), z))) for columns in dropped}
    return Sequential(z, float(ndtr(-z)), term_p, held_out, fold)


def rows_needed(settings: Settings) -> int:
    """Return the rows on each side of the mean treatment without which the test has next to no power.

    With fewer, the trees grown on the first half of the rows cannot split, so at most one fold is a test.
    """
    splitting = settings.sample_fraction * settings.honesty_fraction * (FOLDS - 2) / FOLDS
    return math.ceil(2 * settings.min_node_size / splitting)


def is_blind(result: Sequential) -> bool:
    """Say whether the forests predicted the same effect for all rows, in every fold but perhaps one."""
    predictions = [result.held_out_effect[result.fold == k] for k in np.unique(result.fold)[1:]]
    return sum(np.ptp(effects) > ROUNDING * np.abs(effects).max() for effects in predictions) <= 1


def fold_statistic(direction: np.ndarray, residual: np.ndarray, data: Centred) -> float:
    """Return sum(W d r) / sqrt(sum((W d r)^2)) over units, with d centred under the weights W^2."""
    precision = data.precision
    if not precision.any() or np.ptp(direction) <= ROUNDING * np.abs(direction).max():
        return 0.0
    centred = direction - np.average(direction, weights=precision)
    loading = data.weights * data.w_c * centred
    variance = score_variances(loading[None], residual, data, floor=0)[0]
    return float(loading @ residual / np.sqrt(variance)) if variance > 0 else 0.0


def _calibrated(effect: np.ndarray, data: Centred) -> np.ndarray:
    """Shrink out-of-bag effects toward their mean, by their calibration slope when that is under 1.

    Their noise comes partly from the earlier folds, so it is in the direction too, with the opposite
    sign. Where they are mostly noise, that makes the test reject too often.
    """
    precision = data.precision
    centred = effect - np.average(effect, weights=precision)
    spread = np.sum(precision * centred**2)
    slope = np.sum(data.weights * data.w_c * data.y_c * centred) / spread if spread > 0 else 1.0
    return effect - (1 - np.clip(slope, 0, 1)) * centred


class Partialler:
    """Weighted least squares of a fold's baseline effects on functions of the kept columns.

    It sees no outcome of the fold, so the direction that it returns stays fixed given the earlier folds.
    benchmarks/devices.py shows the gain.
    """

    def __init__(
        self, ranks: np.ndarray, categorical: np.ndarray, baseline: np.ndarray, weights: np.ndarray
    ) -> None:
        self._baseline, self._root = baseline, np.sqrt(weights)
        self._fitted = lru_cache(KEPT_DESIGNS)(self._fitted_on)
        blocks = []
        for part in np.array_split(np.arange(len(ranks)), min(ranks.size // CELLS_AT_ONCE + 1, len(ranks))):
            places = np.array([_places(ranks[j], categorical[j], baseline) for j in part])
            blocks += _orthonormal(places, ranks[part] == 0, weights)
        self._axes, sizes = np.vstack(blocks), list(map(len, blocks))
        self._blocks = np.split(self._axes, np.cumsum(sizes)[:-1])
        self._owner = sparse.csr_array(
            (np.ones(sum(sizes)), range(sum(sizes)), np.cumsum([0, *sizes])), (len(sizes), sum(sizes))
        )

    def residuals(
        self, reduced: Sequence[np.ndarray], dropped: Sequence[Sequence[int]]
    ) -> Iterator[np.ndarray]:
        """Yield for each set what neither its effects nor the kept columns explain of the baseline."""
        count = min(MAX_REMOVED_COLUMNS, len(self._root) // ROWS_PER_COLUMN)
        for start in range(0, len(dropped), SETS_AT_ONCE):
            effects = [(x - x.mean()) / (x.std() or 1) for x in reduced[start : start + SETS_AT_ONCE]]
            unexplained, leading = (
                self._explained(part) for part in ([self._left(x, ()) for x in effects], effects)
            )
            for x, own, lead, columns in zip(effects, unexplained, leading, dropped[start:], strict=False):
                own[list(columns)] = lead[list(columns)] = -np.inf
                chosen = []
                for _ in range(min(count, len(own) - len(columns))):
                    chosen.append(int(own.argmax()))
                    own[chosen[-1]] = -np.inf
                # The leading modifier among the kept columns always goes too. A forest flattens it, so it
                # stays in the residual, where any proxy of it would find it.
                yield self._left(x, tuple(sorted({*chosen, int(lead.argmax())})))

    def _explained(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum of squares that each column's block explains of each vector."""
        return (self._owner @ (self._axes @ (vectors * self._root**2).T) ** 2).T.copy()

    def _left(self, effect: np.ndarray, columns: tuple[int, ...]) -> np.ndarray:
        left, baseline = self._fitted(columns)
        effect = left(effect)
        weighted = self._root**2 * effect
        if (spread := weighted @ effect) <= ROUNDING**2 * (self._root @ self._root):
            return baseline
        return baseline - effect * (weighted @ baseline / spread)

    def _fitted_on(self, columns: tuple[int, ...]) -> tuple[Callable[[Floats], Floats], Floats]:
        """Return what takes some columns' fit out of a vector, and what it leaves of the baseline."""
        weights = self._root**2
        constant = np.full(len(weights), (weights.sum() or 1) ** -0.5)
        design = np.vstack([constant, *(self._blocks[j] for j in columns)])
        inverse = np.linalg.pinv(design * weights @ design.T, SINGULAR, hermitian=True)

        def left(values: Floats) -> Floats:
            return values - inverse @ (design @ (weights * values)) @ design

        return left, left(self._baseline)


def _places(ranks: np.ndarray, categorical: bool, baseline: Floats) -> Floats:
    """Return each row's place in a column's order, from -1 to 1, or 0 if it is missing.

    Levels are in the order of their mean effects.
    """
    counts = np.bincount(ranks)
    counts[0], order = 0, np.arange(len(counts))
    if categorical:
        order = coded(np.bincount(ranks, baseline) / counts.clip(1))[0]
    tied = np.bincount(order, counts)
    places = (2 * (np.cumsum(tied) - (tied - 1) / 2) / (counts.sum() + 1) - 1)[order]
    places[0] = 0
    return places.take(ranks)


def _orthonormal(places: Floats, missing: Mask, weights: Floats) -> list[Floats]:
    """Return for each column a basis of its places' polynomials and of its mark for missing values.

    Under the weights, its rows are orthogonal to each other and to the constant.
    """
    blocks = np.empty((len(places), DEGREE + 1, len(weights)))
    blocks[:, 0], blocks[:, 1] = missing, places
    for power in range(2, DEGREE + 1):
        np.multiply(blocks[:, power - 1], places, out=blocks[:, power])
    blocks -= (blocks @ weights / (weights.sum() or 1))[..., None]
    sizes, axes = np.linalg.eigh(blocks * weights @ blocks.transpose(0, 2, 1))
    kept = sizes > SINGULAR * weights.sum()
    return [
        (own[:, used] / np.sqrt(size[used])).T @ block
        for own, size, used, block in zip(axes, sizes, kept, blocks, strict=True)
    ]

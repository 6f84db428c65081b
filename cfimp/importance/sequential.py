"""Tests that the effect varies at all, and that it varies with given columns.

Forests grown on earlier folds choose a direction, and the next fold checks it (sequential validation). Each
fold's statistic is then standard normal under the null given the folds before it, which is not so for
out-of-bag predictions. The test of given columns is our own extension.

References
----------
Wager (2024). Sequential validation of treatment heterogeneity. arXiv:2405.05534.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller

import numpy as np
from scipy.special import ndtr

from cfimp.base.blas import one_blas_thread
from cfimp.base.seeds import Stream
from cfimp.designs.centred import Centred
from cfimp.effects.standard_errors import score_variances
from cfimp.forest import Runner, Sample, Settings, variant_means
from cfimp.forest.settings import MIN_AUXILIARY_TREES
from cfimp.importance.partialling import Partialler
from cfimp.learn.folds import MIN_PAIRED_TREES, assign_folds, can_grow, fold_settings

FOLDS = 4
# A direction this small beside the predictions that it came from is rounding error.
ROUNDING = 1e-9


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
                partialler = Partialler(sample.X[rows], sample.categorical, baseline, data.precision[rows])
                differences = list(map(partialler.residual, reduced_effects, sets))
        for direction, difference in zip(directions, differences, strict=True):
            if np.abs(difference).max() > ROUNDING * np.abs(baseline).max():
                direction[rows] = difference

    grown = [k for k in range(1, fold.max() + 1) if can_grow(fold < k, sample.cluster, settings)]
    for k in set(range(1, fold.max() + 1)) - set(grown):
        held_out[fold == k] = data.subset(fold < k).pooled_effect
    with runner.at_once([partial(effects, k) for k in grown + [FOLDS] * bool(sets)]) as passes:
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

"""Generalized random forests, causal and regression, and their variants, from the kernel's leaf sums.

The trees are honest, and standard errors come from the bootstrap of little bags.

References
----------
Athey, Tibshirani and Wager (2019). Generalized random forests. Annals of Statistics 47(2).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_ndtr

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.forest.blocks import Block, Job
from cfimp.forest.means import FLAT_IN_VARIANT, LeafMeans, leaf_values
from cfimp.forest.memory import batch_size
from cfimp.forest.runner import Runner
from cfimp.forest.sample import Sample, as_vector
from cfimp.forest.settings import Settings


class Forest:
    """A regression forest (`w` is None), or a causal forest on centred `y` and `w`.

    No tree is stored. The seed fixes every tree, so each question regrows them.
    """

    def __init__(
        self,
        sample: Sample,
        y: ArrayLike,
        w: ArrayLike | None,
        settings: Settings,
        runner: Runner | None = None,
    ) -> None:
        self.sample, self.settings = sample, settings
        self.y = as_vector("y", y, len(sample.unit))
        self.w = None if w is None else as_vector("w", w, len(sample.unit))
        self.label = "Forest"
        self._runner = Runner(progress=False) if runner is None else runner.local()

    def _run(
        self, runner: Runner, ranks: NDArray[np.int32] | None = None, score: Floats | None = None
    ) -> Block:
        values = leaf_values(self.sample, self.y, self.w)
        batch_size(
            self.sample, len(self.y) if ranks is None else ranks.shape[1], values.shape[1], runner.threads
        )
        job = Job(self.sample, self.y, self.w, values, self.settings, new_ranks=ranks, score=score)
        return runner.run(job, self.label if score is None else "Standard errors", lambda total: total)[0]

    @cached_property
    def _out_of_bag(self) -> Block:
        return self._run(self._runner)

    def _estimate(self, sums: Floats) -> Floats:
        means = LeafMeans(sums, self.settings.trees)
        return means.y if self.w is None else means.effect()

    def _std_error(self, sums: Floats, runner: Runner, ranks: NDArray[np.int32] | None) -> Floats:
        """Little bags: the variance of the estimating equation between pairs, less that within."""
        means = LeafMeans(sums, self.settings.trees)
        y, w, tau = means.y, means.w, means.effect()
        # (W - w)((Y - y) - tau (W - w)), in terms of 1, Y, W, WY and W^2
        score = np.column_stack([w * y - tau * w * w, -w, 2 * tau * w - y, np.ones(len(y)), -tau])
        pairs, between, within = self._run(runner, ranks, score).sums.T
        if (pairs == 0).any():
            raise CfimpError(f"trees={self.settings.trees} is too few for standard errors. Use at least 100.")
        between, within = between / pairs, within / pairs
        # The posterior mean under a flat prior on positive values keeps the difference positive.
        noise = np.maximum(between, within) * np.sqrt(2 / pairs)
        z = np.divide(between - within, noise, out=np.zeros(len(y)), where=noise > 0)
        variance = noise * (z + np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi))
        leaf_weight = sums[:, 0] / sums[:, -1]
        return np.sqrt(variance) / (means.treatment_variance * leaf_weight)

    @cached_property
    def oob_prediction(self) -> Floats:
        """Each row's estimate from the trees that did not sample it."""
        return self._estimate(self._out_of_bag.sums)

    @cached_property
    def oob_std_error(self) -> Floats:
        """Standard errors of a causal forest's `oob_prediction`."""
        return self._std_error(self._out_of_bag.sums, self._runner, None)

    @property
    def split_frequency(self) -> Floats:
        """Each column's share of the splits at depths 1 to 4, weighted by 1 / depth^2."""
        splits = self._out_of_bag.splits
        weight = np.arange(1.0, len(splits) + 1) ** -2
        return weight @ (splits / np.maximum(splits.sum(axis=1, keepdims=True), 1)) / weight.sum()

    def predict(self, X: ArrayLike, runner: Runner, std_error: bool = True) -> tuple[Floats, Floats]:
        """Estimates for new rows, and their standard errors: NaN if unwanted, or for a regression."""
        ranks = self.sample.rank(X)
        if ranks.shape[1] == 0:
            return np.empty(0), np.empty(0)
        sums = self._run(runner, ranks).sums
        if std_error and self.w is not None:
            return self._estimate(sums), self._std_error(sums, runner, ranks)
        return self._estimate(sums), np.full(len(sums), np.nan)


def grow(
    sample: Sample,
    y: ArrayLike,
    w: ArrayLike | None,
    settings: Settings,
    runner: Runner,
    label: str = "Forest",
) -> Forest:
    """Return a forest whose out-of-bag predictions `runner` has computed."""
    forest = Forest(sample, y, w, settings, runner)
    forest.label = label
    forest._out_of_bag = forest._run(runner)
    forest.oob_prediction = forest._estimate(forest._out_of_bag.sums)
    return forest


def variant_means(
    sample: Sample,
    y: Floats,
    w: Floats | None,
    dropped: Sequence[Sequence[int]],
    settings: Settings,
    runner: Runner,
    tau: Floats | None = None,
    new_ranks: NDArray[np.int32] | None = None,
    label: str = "Forests",
    read: Callable[[LeafMeans], Any] = lambda means: means,
) -> Iterator[Any]:
    """Yield the forest-weighted means of each variant, for rows out of bag or for some new ones.

    A cluster sends back only what `read` makes of them.
    """
    y = as_vector("y", y, len(sample.unit))
    w = None if w is None else as_vector("w", w, len(y))
    values = leaf_values(sample, y, w, tau)
    # Powers of two, which keep the differences within the range of single precision.
    units = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1])
    values /= units
    size = batch_size(sample, len(y if new_ranks is None else new_ranks.T), values.shape[1], runner.threads)
    with_first = not dropped[0]
    later = dropped[with_first:]
    count = max(-(-len(later) // size), 1)
    for k in range(count):
        batch = [(), *later[k * len(later) // count : (k + 1) * len(later) // count]]
        part = f" {k + 1}/{count}" if count > 1 else ""
        job = Job(sample, y, w, values, settings, batch, new_ranks, compared=bool(later))
        for first, *others in runner.run(job, label + part, partial(_read_each, read, settings.trees, units)):
            yield from [first, *others] if with_first else others
            with_first = False


def _read_each(read: Callable[[LeafMeans], Any], trees: int, units: Floats, total: Block) -> list[Any]:
    sums, ratios = total.sums.T.copy(), (units / units[0])[:, None]
    variants = (sums + differences.T[: len(sums)] for differences in total.differences)
    return [
        read(LeafMeans((sums * ratios).T, trees)),
        *(read(LeafMeans((own * ratios).T, trees, FLAT_IN_VARIANT)) for own in variants),
    ]

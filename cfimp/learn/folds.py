"""Folds for cross-fitting that keep a cluster whole, and what a forest grown on some folds needs."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Codes, Mask
from cfimp.base.seeds import Stream, derived_seed
from cfimp.base.weighted import unit_codes
from cfimp.forest import Settings
from cfimp.forest.settings import MIN_AUXILIARY_TREES
from cfimp.study.centred import Centred

# Causal trees share a half-sample in pairs, so out of bag they need twice the floor of other forests.
MIN_PAIRED_TREES = 2 * MIN_AUXILIARY_TREES
# Trying every column may cost this many times `mtry`. By default that holds up to 56 columns.
MAX_WIDENING = 2
# Each model sees 80% of the rows; ten folds would double the cost for little.
STACK_FOLDS = 5


class Split(NamedTuple):
    """The positions of the rows to ``train`` on, and of those that are ``held`` out."""

    train: NDArray[np.int32]
    held: NDArray[np.int32]

    @classmethod
    def of(cls, train: Mask, held: Mask) -> "Split":
        """Return the split with these masks."""
        return cls(np.flatnonzero(train).astype(np.int32), np.flatnonzero(held).astype(np.int32))


def splits_of(fold: np.ndarray) -> list[Split]:
    """Hold out each fold in turn."""
    return [Split.of(fold != k, fold == k) for k in range(fold.max() + 1)]


class _EveryColumn(Settings):
    """Settings under which every node tries every column, unless that would cost too much.

    With random candidates, a forest is worse without a column that it does not need: a node whose few
    candidates are all dropped becomes a leaf, and a proxy is a second chance to split on a modifier.
    Noise and proxies then look important.
    """

    def tries_every_column(self, columns: int, causal: bool) -> bool:
        return columns <= MAX_WIDENING * self.candidates(columns)


def fold_settings(
    settings: Settings, stream: Stream, fold: int, least: int = MIN_AUXILIARY_TREES
) -> Settings:
    """Return the settings of one fold's forests, which are compared with and without some columns.

    They only choose a direction, so fewer trees cost a little power and no validity.
    """
    trees = settings.auxiliary_trees(least)
    return _EveryColumn(
        **asdict(settings) | {"trees": trees, "seed": derived_seed(settings.seed, stream, fold)}
    )


def assign_folds(n: int, cluster: np.ndarray | None, count: int, seed: int, stream: Stream) -> np.ndarray:
    """Deal the units at random into `count` folds, or one fold each when there are fewer units."""
    units = unit_codes(n, cluster)
    order = np.random.default_rng([seed, stream]).permutation(units.max() + 1)
    return (order % count)[units]


def compared_folds(data: Centred, count: int, seed: int, stream: Stream) -> Codes:
    """Deal the units that have weight, so that no fold holds them all. The other rows join fold 0."""
    fold, rows = np.zeros(data.n, np.int64), data.compared
    fold[rows] = assign_folds(
        rows.sum(), None if data.cluster is None else data.cluster[rows], count, seed, stream
    )
    return fold


def can_grow(rows: np.ndarray, cluster: np.ndarray | None, settings: Settings) -> bool:
    """Say whether a tree on the masked `rows` would draw one unit for its splits and one for its leaves."""
    units = rows.sum() if cluster is None else len(np.unique(cluster[rows]))
    return bool(units * settings.sample_fraction >= 2)

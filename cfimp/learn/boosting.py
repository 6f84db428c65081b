"""Gradient boosting of small trees, with all folds in step, until their held-out rows stop gaining.

References
----------
Friedman (2001). Greedy function approximation: a gradient boosting machine. Annals of Statistics 29(5).
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Floats
from cfimp.base.seeds import derived_seed
from cfimp.forest.threads import Each
from cfimp.kernel._boost import SPLIT_FIELDS, Booster, predict
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import Split

# Small trees: boosting is there for steps and interactions that the smooth learner misses.
LEAVES = 8
LEARNING_RATE = 0.12
MAX_ROUNDS = 300
# Boosting ends when this many rounds have cut the held-out loss by less than this share.
PATIENCE, LEAST_GAIN = 16, 5e-4
# In rows of average weight. They tame leaves whose rows carry almost no weight, as under weak overlap.
RIDGE, LEAST_MASS = 10.0, 6.0
# Each tree sees these shares of the rows and of the columns, which is faster and fits less noise.
ROW_SHARE, COLUMN_SHARE = 0.6, 0.6
CELLS_AT_ONCE = 2**25  # times trees: the work between two chances for Ctrl-C


class Trees(NamedTuple):
    """Trees that add up, as ``splits[tree, node, field]`` and ``values[tree, leaf]``.

    A split's fields are its column, its left and right children, and 256 bits in eight words that send codes
    to the right. A child is a later node, or if negative, the leaf ``-1 - child``. Node 0 is the root.
    """

    splits: NDArray[np.int64]
    values: Floats

    @classmethod
    def none(cls) -> "Trees":
        """Return no trees."""
        return cls(np.empty((0, LEAVES - 1, SPLIT_FIELDS), np.int64), np.empty((0, LEAVES)))

    def predict(self, codes: NDArray[np.uint8]) -> Floats:
        """Evaluate the sum."""
        return predict(self.splits, self.values, codes)

    def reads(self) -> NDArray[np.int64]:
        """Return the columns of each tree's splits, with -1 for one that is unused."""
        return np.where(self.splits[..., 1] == self.splits[..., 2], -1, self.splits[..., 0])


def boost(
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    splits: Sequence[Split],
    starts: Sequence[Floats],
    seed: int,
    logistic: bool,
    each: Each,
) -> list[Trees]:
    """Return, for each split, the trees to add to its predictions in `starts`: of `y`, or of its log odds."""
    codes, encoding = covariates.inputs.codes, covariates.encoding
    weights, mean = weights / weights.mean(), np.average(y, weights=weights)
    curvature = max(mean * (1 - mean), 1 / len(y)) if logistic else 1
    make = partial(
        Booster,
        codes,
        encoding.n_codes,
        encoding.categorical.astype(np.uint8),
        np.ascontiguousarray(y),
        weights,
        logistic=logistic,
        leaves=LEAVES,
        rate=LEARNING_RATE,
        ridge=RIDGE * curvature,
        least_mass=LEAST_MASS * curvature,
        row_share=ROW_SHARE,
        column_share=COLUMN_SHARE,
    )
    boosters = [
        (make(split.train, start.copy(), seed=derived_seed(seed, k)), split.held)
        for k, (split, start) in enumerate(zip(splits, starts, strict=True))
    ]
    count = min(max(CELLS_AT_ONCE // codes.size, 1), PATIENCE // 2)
    losses, grown = [sum(booster.loss(held) for booster, held in boosters)], []
    while len(losses) <= MAX_ROUNDS and _gaining(losses):
        grown.append(each(lambda pair: pair[0].grow(count, pair[1]), boosters))
        losses += list(sum((part[2] for part in grown[-1]), np.zeros(count)))
    rounds = int(np.argmin(losses))
    return [
        Trees(*(np.concatenate([batch[k][part] for batch in grown])[:rounds] for part in (0, 1)))
        for k in range(len(splits))
    ]


def _gaining(losses: list[float]) -> bool:
    return len(losses) <= PATIENCE or min(losses) < (1 - LEAST_GAIN) * min(losses[:-PATIENCE])

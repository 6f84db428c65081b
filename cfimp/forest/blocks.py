"""The unit of work: a fixed block of trees that returns sums."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from cfimp._tree import Grower
from cfimp.base.arrays import Floats
from cfimp.forest.sample import Sample
from cfimp.forest.settings import Settings

# A small forest is still cut into about this many blocks, so that threads share it evenly.
BLOCKS = 16
# A block holds whole pairs of trees: enough to repay its sums' memory, and few enough for many workers.
MIN_PAIRS, MAX_PAIRS = 3, 25


class Job:
    """One forest's growth, for each set of `dropped` columns.

    Every target (a new row, or else each row out of bag) collects the leaf means of the columns of
    `values`. With `score`, it collects the little-bag moments of those means times its row of `score`.
    """

    def __init__(
        self,
        sample: Sample,
        y: Floats,
        w: Floats | None,
        values: Floats,
        settings: Settings,
        dropped: Sequence[Sequence[int]] = ((),),
        new_ranks: NDArray[np.int32] | None = None,
        score: Floats | None = None,
    ) -> None:
        self.sample, self.y, self.w, self.values = sample, y, w, values
        self.settings, self.new_ranks, self.score = settings, new_ranks, score
        self._narrow_new_ranks = None if new_ranks is None else sample.narrowed(new_ranks)
        self.vectors = os.environ.get("CFIMP_PORTABLE") != "1"
        columns = len(sample.ranks)
        self.dropped = np.zeros((columns, len(dropped)), np.uint8)
        for variant, lost in enumerate(dropped):
            self.dropped[list(lost), variant] = 1
        targets = len(y) if new_ranks is None else new_ranks.shape[1]
        self.block_bytes = targets * len(dropped) * values[0].nbytes
        self.candidate_cdf = pdtr(np.arange(columns + 1), settings.candidates(columns))
        if settings.tries_every_column(columns, causal=w is not None):
            self.candidate_cdf.fill(-1)

    @property
    def target_ranks(self) -> NDArray[np.int32]:
        """The ranks of the rows to predict."""
        return self.sample.ranks if self.new_ranks is None else self.new_ranks

    @property
    def narrow_target_ranks(self) -> NDArray[np.uint8]:
        """The same as bytes."""
        return self.sample.narrow_ranks if self._narrow_new_ranks is None else self._narrow_new_ranks

    def blocks(self) -> list[range]:
        """The trees of each block. They depend on the number of trees alone, so sums add in one order."""
        trees = self.settings.trees
        size = 2 * min(max(trees // (2 * BLOCKS), MIN_PAIRS), MAX_PAIRS)
        return [range(start, min(start + size, trees)) for start in range(0, trees, size)]


def run_block(job: Job, trees: range, stop: bytes | bytearray = b"\0") -> tuple[Floats, Floats]:
    """Return the targets' sums and the split counts of `trees`. Setting `stop[0]` abandons them."""
    grower = Grower(job, stop)
    if job.score is None:
        grower.grow(trees.start, len(trees))
        return grower.sums, np.asarray(grower.splits)
    moments = np.zeros((len(job.score), 3))
    for tree in trees:
        if stop[0]:
            break
        grower.grow(tree)
        sums = grower.sums
        psi = np.einsum("ij,ij->i", sums[:, 0, : job.score.shape[1]], job.score)
        reached = sums[:, 0, 0] > 0
        sums.fill(0)
        if tree % 2 == 0:
            first, first_reached = psi, reached
        else:
            both = reached & first_reached
            moments[:, 0] += both
            moments[:, 1] += both * ((first + psi) / 2) ** 2
            moments[:, 2] += both * ((first - psi) / 2) ** 2
    return moments, np.asarray(grower.splits)

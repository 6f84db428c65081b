"""The unit of work: a fixed block of trees that returns sums."""

import math
import operator
import os
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from cfimp._tree import SPLIT_DEPTHS, WIDEST, Grower
from cfimp.base.arrays import Floats
from cfimp.forest.sample import Sample
from cfimp.forest.settings import Settings
from cfimp.kernel._bounds import MOST_LANES
from cfimp.kernel._memory import aligned_zeros

# A small forest is still cut into about this many blocks, so that threads share it evenly.
BLOCKS = 16
# A block holds whole pairs of trees: enough to repay its sums' memory, and few enough for many workers.
MIN_PAIRS, MAX_PAIRS = 3, 25
# With more rows than this, several variants' sums cost as much to add or send as a few trees do to grow.
# Their blocks then have up to this many pairs, however few or many blocks that makes.
MANY_ROWS, BULKY_PAIRS = 20_000, 16
DIFFERENCE_BYTES = 4 * WIDEST  # for each target and later variant


class Block(NamedTuple):
    """Sums over some trees.

    Attributes
    ----------
    sums
        The first variant's leaf means, by target and value.
    differences
        What each later variant's exceed those by, in single precision.
    splits
        The first variant's splits, by depth and column.
    """

    sums: Floats
    differences: NDArray[np.float32]
    splits: Floats

    def plus(self, other: "Block", in_place: bool = False) -> "Block":
        """Return the sums over both blocks' trees."""
        return Block(*map(operator.iadd if in_place else operator.add, self, other))


def _zeros(kind: type, *shape: int) -> np.ndarray:
    return aligned_zeros(np.dtype(kind).itemsize * math.prod(shape)).view(kind).reshape(shape)


class Job:
    """One forest's growth, for each set of `dropped` columns.

    Every target (a new row, or else each row out of bag) collects the leaf means of the columns of
    `values`. With `score`, it collects the little-bag moments of those means times its row of `score`.
    `compared` says that there are several variants, in this job or in others.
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
        compared: bool = False,
    ) -> None:
        self._is_bulky = compared and len(y) > MANY_ROWS
        self.sample, self.y, self.w, self.values = sample, y, w, values
        self.settings, self.new_ranks, self.score = settings, new_ranks, score
        self._new_byte_ranks = None if new_ranks is None else sample.narrowed(new_ranks)
        self.lanes = 0 if os.environ.get("CFIMP_PORTABLE") == "1" else MOST_LANES
        columns = len(sample.ranks)
        self.dropped = np.zeros((columns, len(dropped)), np.uint8)
        for variant, lost in enumerate(dropped):
            self.dropped[list(lost), variant] = 1
        self.candidate_cdf = pdtr(np.arange(columns + 1), settings.candidates(columns))
        if settings.tries_every_column(columns, causal=w is not None):
            self.candidate_cdf.fill(-1)

    @property
    def block_bytes(self) -> int:
        """The size of a block's sums."""
        return self.target_ranks.shape[1] * (
            self.values[0].nbytes + DIFFERENCE_BYTES * (self.dropped.shape[1] - 1)
        )

    def empty_block(self) -> Block:
        """Return the block of no trees."""
        targets, (columns, variants) = self.target_ranks.shape[1], self.dropped.shape
        return Block(
            _zeros(float, targets, self.values.shape[1]),
            _zeros(np.float32, variants - 1, targets, WIDEST),
            np.zeros((SPLIT_DEPTHS, columns)),
        )

    @property
    def target_ranks(self) -> NDArray[np.int32]:
        """The ranks of the rows to predict."""
        return self.sample.ranks if self.new_ranks is None else self.new_ranks

    @property
    def target_byte_ranks(self) -> dict[int, NDArray[np.uint8]]:
        """Those that fit in bytes."""
        return self.sample.byte_ranks if self._new_byte_ranks is None else self._new_byte_ranks

    def blocks(self) -> list[range]:
        """The trees of each block. They do not depend on the machine, so sums add in one order.

        Saved fits regrow single forests bit for bit, so the size of those blocks must never change.
        """
        trees = self.settings.trees
        size = 2 * min(max(trees // (2 * BLOCKS), MIN_PAIRS), MAX_PAIRS)
        if self._is_bulky:  # an even number of blocks, all of about one size
            size = 2 * math.ceil(trees / (4 * math.ceil(trees / (4 * BULKY_PAIRS))))
        return [range(start, min(start + size, trees)) for start in range(0, trees, size)]

    def shares(self, threads: int) -> list["Job"]:
        """Divide the later variants among as many jobs as give each thread a block. That changes no sum."""
        jobs, later = [], self.dropped.shape[1] - 1
        for own in np.array_split(1 + np.arange(later), max(min(threads // len(self.blocks()), later), 1)):
            jobs.append(copy(self))
            jobs[-1].dropped = np.ascontiguousarray(self.dropped[:, [0, *own]])
        return jobs


class Growers:
    """Grows a job's blocks on any threads. It uses its memory again, since new memory is slow to touch.

    Setting ``stop[0]`` abandons the trees in hand.
    """

    def __init__(self, job: Job, stop: bytes | bytearray = b"\0") -> None:
        self.job, self.stop = job, stop
        self._idle: list[Grower] = []
        self._spare: list[Block] = []

    def __reduce__(self) -> tuple[type["Growers"], tuple[Job]]:
        return Growers, (self.job,)

    def grow(self, trees: range) -> Block:
        """Return the block of these trees."""
        try:
            grower = self._idle.pop()
        except IndexError:
            grower = Grower(self.job, self.stop)
        try:
            block = self._spare.pop()
        except IndexError:
            block = self.job.empty_block()
        else:
            for array in block:
                array.view(np.uint8).fill(0)
        if self.job.score is None:
            grower.grow(block, trees.start, len(trees))
        else:
            block = block._replace(sums=self._moments(grower, block, trees, self.job.score))
        self._idle.append(grower)
        return block

    def take_back(self, block: Block) -> None:
        """Take a block that has been read, as memory for another."""
        if self.job.score is None:
            self._spare.append(block)

    def _moments(self, grower: Grower, block: Block, trees: range, score: Floats) -> Floats:
        moments, sums = np.zeros((len(score), 3)), block.sums
        for tree in trees:
            if self.stop[0]:
                break
            grower.grow(block, tree)
            psi = np.einsum("ij,ij->i", sums[:, : score.shape[1]], score)
            reached = sums[:, 0] > 0
            sums.fill(0)
            if tree % 2 == 0:
                first, first_reached = psi, reached
            else:
                both = reached & first_reached
                moments[:, 0] += both
                moments[:, 1] += both * ((first + psi) / 2) ** 2
                moments[:, 2] += both * ((first - psi) / 2) ** 2
        return moments

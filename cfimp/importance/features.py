"""The simple functions of one column along which an effect may vary: slopes, bends, steps and levels.

Each column is cut into bins, and a feature gives each bin a value. So a sum along all features costs no more
than one pass over the table, and less where most rows of a column are alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from cfimp.base.arrays import Codes, Columns, Floats, Mask
from cfimp.base.memo import kept_with
from cfimp.base.weighted import by_group, coded
from cfimp.learn.levels import Levels, are_many

# The prior weights of a number's features. The verdict's power in benchmarks/weak.py shows their effect.
SLOPE, BEND, STEPS = 0.55, 0.1, 0.35
DECILES = np.arange(1, 10) / 10  # where the steps are
BINS = 100  # of a number with more values
MIN_ROWS = 5  # on each side of a step, in a level, or with a missing value
CELLS_AT_ONCE = 2**22
DENSE_SHARE = 0.2  # of a matrix's cells: with more, sparse products are slower
NEGLIGIBLE = 1e-13  # beside the largest value


class _Column(NamedTuple):
    """Each row's bin, ``shapes[bin, feature]``, the features' prior weights, and which are ``linear``."""

    codes: np.ndarray
    shapes: Floats
    prior: Floats
    linear: Mask


@dataclass(frozen=True, eq=False)
class Features:
    """The matrix ``bins @ shapes``, with a row for each row and a column for each feature.

    Attributes
    ----------
    owner, prior
        Each feature's variable, as a position; and its prior probability within that variable.
    linear
        The features of an ordinary regression: a number's normal scores, levels, and missingness.
    leading
        For each column that varies, the position of its first feature: its slope, or its commonest level.
    """

    bins: sparse.csc_array
    shapes: sparse.csc_array
    owner: Codes
    prior: Floats
    linear: Mask
    leading: Codes

    @classmethod
    def of(cls, X: Floats, categorical: Mask, variables: Mapping[str, Columns], copies: int = 1) -> Self:
        """Return those of some variables. `X` has the rows of each of some imputed `copies` in turn."""
        key = "features", categorical.tobytes(), tuple(variables.values()), copies
        make = partial(cls._of, X, categorical, variables, copies)
        return kept_with(X, key, make) if X.size <= CELLS_AT_ONCE else make()

    @classmethod
    def _of(cls, X: Floats, categorical: Mask, variables: Mapping[str, Columns], copies: int) -> Self:
        least, members, sizes, shapes, columns = min(MIN_ROWS * copies, len(X) // 2), [], [], [], []
        for owner, j in ((k, j) for k, own in enumerate(variables.values()) for j in own):
            codes, values, prior, linear = _column(X[:, j], categorical[j], least)
            counts = np.bincount(codes, minlength=len(values))
            # Each feature is shifted to 0 in the commonest bin, whose rows can then be left out.
            usual, order = counts.argmax(), np.argsort(codes, kind="stable").astype(np.int32)
            members.append(order[codes[order] != usual])
            sizes.append(np.delete(counts, usual))
            shapes.append(np.delete(values - values[usual], usual, axis=0))
            columns.append((np.full(len(prior), owner), prior, linear, np.arange(len(prior)) == 0))
        rows, starts = np.concatenate(members), np.cumsum(np.concatenate([[0], *sizes]))
        starts = starts.astype(np.int32 if len(rows) < 2**31 else np.int64)
        bins = sparse.csc_array((np.ones(len(rows)), rows, starts), shape=(len(X), len(starts) - 1))
        owners, prior, linear, first = map(np.concatenate, zip(*columns, strict=True))
        prior = prior / np.bincount(owners, prior)[owners]
        return cls(bins, _diagonal(shapes), owners, prior, linear, np.flatnonzero(first))

    @classmethod
    def given(cls, values: Floats) -> Self:
        """Return features of one variable from their ``values[row, feature]``."""
        count, first = values.shape[1], np.zeros(values.shape[1], np.int64)
        bins, shapes = sparse.eye_array(len(values), format="csc"), values
        return cls(bins, shapes, first, np.full(count, 1 / count), first > 0, first[:0])

    def rows(self, rows: slice) -> "Features":
        """Return the features of some rows."""
        return Features(self.bins[rows], self.shapes, self.owner, self.prior, self.linear, self.leading)

    def values(self, chosen: Sequence[int] | Codes | Mask) -> Floats:
        """Return some features as ``values[row, feature]``."""
        shapes = self.shapes[:, chosen]
        used = np.unique(shapes.indices)
        if shapes.nnz > DENSE_SHARE * len(used) * shapes.shape[1]:
            return self.bins[:, used] @ shapes[used].toarray()
        return self.thin(chosen).toarray()

    def thin(self, chosen: Sequence[int] | Codes | Mask) -> sparse.csc_array:
        """Return some features' values as a sparse matrix."""
        return self.bins @ self.shapes[:, chosen]

    def with_levels(self, variables: Sequence[int]) -> tuple[Floats, Levels | None]:
        """Return the values of some variables' features, but any factor's many levels as their codes."""
        chosen = np.concatenate(
            [np.arange(*np.searchsorted(self.owner, [k, k + 1])) for k in sorted(variables)]
        )
        if not are_many(len(chosen), 0):
            return self.values(chosen), None
        values = self.thin(chosen)
        own = (self.owner[chosen] == np.bincount(self.owner[chosen]).argmax()) & (
            values.min(axis=0).toarray().ravel() == 0
        )
        ones = values[:, own].tocsr()
        counts, number = np.diff(ones.indptr), int(own.sum())
        if not are_many(number, len(chosen) - number) or counts.max() > 1 or (ones.data != 1).any():
            return values.toarray(), None
        codes = np.full(len(counts), number)
        codes[counts > 0] = ones.indices
        return values[:, ~own].toarray(), Levels(codes, number, 1.0)

    def leading_of(self, variables: Sequence[int] | Codes) -> Codes:
        """Return the leading features of some variables."""
        return self.leading[np.isin(self.owner[self.leading], variables, kind="sort")]

    def products(self, variables: Sequence[int] | Codes, weights: Floats) -> tuple[Floats, Codes]:
        """Return the product of each two of some variables' centred leading features, and whose they are."""
        firsts = self.leading_of(variables)
        pairs = np.transpose(np.triu_indices(len(firsts), 1))
        values = self.values(firsts)
        values -= np.average(values, axis=0, weights=weights)
        return values[:, pairs[:, 0]] * values[:, pairs[:, 1]], self.owner[firsts[pairs]]

    def fitted(self, slopes: Floats) -> Floats:
        """Return each row's sum of the features times their `slopes`."""
        by_bin = self.shapes @ slopes
        used = np.flatnonzero(np.abs(by_bin) > NEGLIGIBLE * np.abs(by_bin).max(initial=0))
        return (
            self.bins @ by_bin if len(used) > DENSE_SHARE * len(by_bin) else self.bins[:, used] @ by_bin[used]
        )

    def sums(self, weights: Floats) -> Floats:
        """Return each feature's weighted sum."""
        return (weights @ self.bins) @ self.shapes

    def moment(self, weights: Floats, means: Floats, power: int) -> Floats:
        """Return the weighted sums of the squares or the cubes of the features less their `means`."""
        by_bin, total = weights @ self.bins, weights.sum()
        first, second = by_bin @ self.shapes, by_bin @ self._squares
        if power == 2:
            return second - 2 * means * first + means**2 * total
        return (
            by_bin @ (self._squares * self.shapes)
            - 3 * means * second
            + 3 * means**2 * first
            - means**3 * total
        )

    def sums_by(self, groups: Codes, weights: Floats, means: Floats) -> Floats:
        """Return the weighted sums of the features less their `means`, as ``sums[group, feature]``."""
        return _dense(self._by_bin(groups, weights) @ self.shapes) - np.outer(
            np.bincount(groups, weights), means
        )

    def squares_by(self, groups: Codes, weights: Floats, means: Floats) -> Floats:
        """Return the sum of the squares of those sums. There may be too many to hold at once."""
        by_bin, totals = self._by_bin(groups, weights), np.bincount(groups, weights)
        size, squares = max(CELLS_AT_ONCE // len(totals), 1), [np.empty(0)]
        for start in range(0, len(means), size):
            part = slice(start, start + size)
            sums = _dense(by_bin @ self.shapes[:, part]) - np.outer(totals, means[part])
            squares.append(np.einsum("ij,ij->j", sums, sums))
        return np.concatenate(squares)

    def _by_bin(self, groups: Codes, weights: Floats) -> sparse.csc_array:
        return by_group(groups, weights) @ self.bins

    @cached_property
    def _squares(self) -> sparse.csc_array:
        return self.shapes * self.shapes


def _diagonal(blocks: Sequence[Floats]) -> sparse.csc_array:
    """Return SciPy's block_diag without its zeros, and without its cost for each block."""
    corners, cells = (
        np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0),
        list(map(np.nonzero, blocks)),
    )
    values = np.concatenate([block[own] for block, own in zip(blocks, cells, strict=True)])
    places = np.hstack([corner[:, None] + own for corner, own in zip(corners, cells, strict=False)])
    return sparse.csc_array((values, places.astype(np.int32)), shape=tuple(corners[-1]))


def _dense(matrix: sparse.sparray | Floats) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _column(x: Floats, categorical: bool, least: int) -> _Column:
    """Return a column's features. The last bin has the rows that lack a value."""
    known = ~np.isnan(x)
    ranks, counts = coded(x[known])
    if not categorical and len(counts) > BINS:
        _, merged = np.unique((np.cumsum(counts) - counts) * BINS // len(ranks), return_inverse=True)
        ranks, counts = merged[ranks], np.bincount(merged, counts)
    codes, bins = np.full(len(x), len(counts), np.uint16), np.arange(len(counts) + 1)
    codes[known] = ranks
    features: list[tuple[np.ndarray, float, bool]] = []
    if categorical or len(counts) <= 2:
        common = np.argsort(-counts, kind="stable")[: 1 if len(counts) == 2 else None]
        features += [(bins == level, 1 / len(common), True) for level in common]
    else:
        below = np.cumsum(counts)
        scores = np.append(ndtri((below - counts / 2) / below[-1]), 0)
        cuts = np.unique(np.searchsorted(below, DECILES * below[-1]).clip(max=len(counts) - 2))
        features += [(scores, SLOPE, True), (scores**2, BEND, False)]
        features += [((bins > cut) & (bins < len(counts)), STEPS / len(cuts), False) for cut in cuts]
    features.append((bins == len(counts), 1 - known.mean(), True))
    sizes = np.append(counts, len(x) - len(ranks))
    features = [one for one in features if one[0].dtype != bool or least <= sizes @ one[0] <= len(x) - least]
    shapes, prior, linear = (
        np.array([one[k] for one in features], kind) for k, kind in enumerate((float, float, bool))
    )
    return _Column(codes, shapes.reshape(-1, len(bins)).T, prior, linear)

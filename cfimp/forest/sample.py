"""Covariates as the kernel reads them: ranked once, with the rows' weights and clusters."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError, WrongType
from cfimp.kernel._ranks import rerank
from cfimp.kernel._split import MAX_COUNTED_BINS, MAX_FACTOR_BINS, PADDING, RANK_SCALE, TWO_VALUES

MAX_MAGNITUDE = 1e60  # sums of products of four such values stay finite
QUICKLY_SEARCHED = 256  # among more values than this, others are found sooner if they are sorted first
COMMON_SHARE = 0.3  # a sorted column is searched faster without the rows of a value that this many have


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        if array.dtype == object:  # as nullable columns are, with pandas' own missing value
            array = np.where(pd.isna(array), np.nan, array)
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        kind = WrongType if isinstance(error, TypeError) else CfimpError
        raise kind(f"`{name}` must hold numbers ({error}). For text, use cfimp.fit.") from None


def as_matrix(X: ArrayLike) -> Floats:
    """Check a table of covariates. NaN is missing."""
    matrix = _numbers("X", X)
    # These are worded as scikit-learn words them, since its tools look for the phrases.
    if matrix.ndim != 2:
        raise CfimpError(f"`X` must have rows and columns; its shape is {matrix.shape}. Reshape your data.")
    if matrix.shape[1] == 0:
        raise CfimpError(f"`X` has 0 feature(s) (shape={matrix.shape}) while a minimum of 1 is required.")
    if np.isinf(matrix).any():
        row, column = np.argwhere(np.isinf(matrix))[0]
        raise CfimpError(f"`X` is infinite in row {row}, column {column}. Correct it, or make it NaN.")
    return matrix


def as_vector(name: str, values: ArrayLike, rows: int) -> Floats:
    """Check one finite number for each row, and return a copy, which the caller cannot change later."""
    vector = _numbers(name, values)
    if vector.shape != (rows,):
        raise CfimpError(
            f"`{name}` must have one value for each of {rows} rows; its shape is {vector.shape}."
        )
    bad = np.flatnonzero(~(np.abs(vector) < MAX_MAGNITUDE))
    if len(bad):
        raise CfimpError(
            f"`{name}` is missing, infinite or beyond {MAX_MAGNITUDE:g} in row {bad[0]}. "
            "Correct or rescale it, or leave the row out."
        )
    return vector.copy()


class Sample:
    """Ranked covariates. Rank 0 is missing, and a column's distinct values have ranks 1, 2, ..."""

    def __init__(
        self,
        X: ArrayLike,
        categorical: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> None:
        self.X = as_matrix(X)
        n, p = self.X.shape
        self.categorical = np.zeros(p, bool) if categorical is None else np.array(categorical, dtype=bool)
        if self.categorical.shape != (p,):
            raise CfimpError(f"`categorical` must have one true or false for each of {p} columns.")
        self.weights = None if weights is None else as_vector("weights", weights, n)
        if self.weights is not None and (self.weights <= 0).any():
            raise CfimpError("Weights must be positive. Leave out the rows with a weight of zero.")
        self.cluster = None if cluster is None else np.array(cluster)
        if self.cluster is not None and (self.cluster.shape != (n,) or pd.isna(self.cluster).any()):
            raise CfimpError(f"`cluster` must have one label, not missing, for each of {n} rows.")

        self.ranks, orders = np.zeros((p, n), np.int32), []
        for ranks, column in zip(self.ranks, self.X.T, strict=True):
            values = np.sort(column := np.ascontiguousarray(column))
            present = n - np.count_nonzero(np.isnan(values))
            is_new = np.ones(present, bool)
            is_new[1:] = values[1:present] != values[: max(present - 1, 0)]
            if np.count_nonzero(is_new) < MAX_COUNTED_BINS:
                ranks[:] = sum((column >= value for value in values[:present][is_new]), np.uint8(0))
                continue
            order = np.argsort(column)  # the order of ties changes no split
            ranks[order[:present]] = np.cumsum(is_new, dtype=np.int32)
            orders.append(np.concatenate([order[present:], order[:present]], dtype=np.int32))
        self._finish(orders)
        crowded = np.flatnonzero(self.categorical & (self.n_bins > MAX_FACTOR_BINS))
        if len(crowded):
            raise CfimpError(
                f"Column {crowded[0]} has more than {MAX_FACTOR_BINS - 1} levels. Merge its rare levels."
            )

    def _finish(self, orders: list[NDArray[np.int32]]) -> None:
        """Set what follows from the ranks, the clusters, and the rows' order in each sorted column."""
        n = self.ranks.shape[1]
        self.unit = (np.arange(n) if self.cluster is None else pd.factorize(self.cluster)[0]).astype(np.int32)
        self.n_units = int(self.unit.max(initial=-1)) + 1
        self.n_bins = self.ranks.max(axis=1, initial=0) + np.int32(1)
        self.order = np.zeros((len(orders), n + PADDING), np.int32)
        for padded, order in zip(self.order, orders, strict=True):
            padded[:n] = order

    @cached_property
    def distinct(self) -> list[Floats]:
        """Each column's values, in order. Only new rows need them."""
        return [np.unique(column[~np.isnan(column)]) for column in self.X.T]

    def narrowed(self, ranks: NDArray[np.int32]) -> dict[int, NDArray[np.uint8]]:
        """Return the ranks of the columns that have few enough, as padded bytes."""
        narrow = np.flatnonzero(self.n_bins <= 256).tolist()
        table = np.zeros((len(narrow), ranks.shape[1] + PADDING), np.uint8)
        for padded, j in zip(table, narrow, strict=True):
            padded[:-PADDING] = ranks[j]
        return dict(zip(narrow, table, strict=True))

    @cached_property
    def byte_ranks(self) -> dict[int, NDArray[np.uint8]]:
        """The sample's own ranks, `narrowed`."""
        return self.narrowed(self.ranks)

    @property
    def uncut(self) -> Mask:
        """The factors of more than two levels. Any other column's splits are those of a number."""
        return self.categorical & (self.n_bins > TWO_VALUES)

    @cached_property
    def counted(self) -> Counted:
        """The columns with few values, row by row."""
        return Counted.of(self.ranks, self.n_bins, self.uncut)

    @cached_property
    def common(self) -> NDArray[np.int32]:
        """By column: a very common rank or -1, where its rows start and stop in `order`, and the mode."""
        common = np.tile(np.array([-1, 0, 0, 0], np.int32), (len(self.ranks), 1))
        for j in np.flatnonzero(self.n_bins <= max(len(self.unit), MAX_COUNTED_BINS)):
            counts = np.bincount(self.ranks[j])
            common[j, 3] = rank = counts.argmax()
            if len(counts) > MAX_COUNTED_BINS and counts[rank] >= COMMON_SHARE * len(self.unit):
                common[j, :3] = rank, counts[:rank].sum(), counts[: rank + 1].sum()
        return common

    def reweighted(self, weights: Floats) -> Sample:
        """Return the same rows with other weights. Nothing is ranked again."""
        twin = copy(self)
        twin.weights = weights
        return twin

    def held_out(self, train: Mask, new: Mask) -> tuple[Sample, NDArray[np.int32]]:
        """Return the sample of the `train` rows, without values, and the `new` rows' ranks in that.

        They are as if ranked afresh, but nothing is sorted.
        """
        part, place = object.__new__(Sample), np.cumsum(train, dtype=np.int32) - np.int32(1)
        rows, others = (np.flatnonzero(mask).astype(np.int32) for mask in (train, new))
        part.weights, part.cluster = (
            None if each is None else each[rows] for each in (self.weights, self.cluster)
        )
        part.categorical = self.categorical
        part.ranks, new_ranks = rerank(self.ranks, self.n_bins, self.categorical.view(np.uint8), rows, others)
        is_sorted = part.ranks.max(axis=1, initial=0)[self.n_bins > MAX_COUNTED_BINS] >= MAX_COUNTED_BINS
        orders = compress(self.order[:, :-PADDING], is_sorted)
        part._finish([place.take(order.compress(train.take(order))) for order in orders])
        return part, new_ranks

    def ranks_only(self) -> Sample:
        """The part that grows trees, to send to workers: it has no covariate values."""
        light = copy(self)
        for name in ("X", "distinct"):
            vars(light).pop(name, None)
        return light

    def most_rows(self, units: int) -> int:
        """The most rows that this many sampling units can hold."""
        return units if self.cluster is None else int(np.sort(np.bincount(self.unit))[-units:].sum())

    def rank(self, X: ArrayLike) -> NDArray[np.int32]:
        """Ranks of new rows, by column. An unseen level of a factor counts as missing."""
        matrix = as_matrix(X)
        if matrix.shape[1] != len(self.distinct):
            raise CfimpError(f"`X` has {matrix.shape[1]} columns; give the {len(self.distinct)} of the fit.")
        ranks = np.zeros(matrix.shape[::-1], np.int32)
        for j, (distinct, column) in enumerate(zip(self.distinct, matrix.T, strict=True)):
            known = np.isin(column, distinct) if self.categorical[j] else ~np.isnan(column)
            rows = np.flatnonzero(known)
            if len(distinct) > QUICKLY_SEARCHED:
                rows = rows[np.argsort(column[rows])]
            ranks[j, rows] = np.minimum(np.searchsorted(distinct, column[rows]) + 1, len(distinct))
        return ranks


class Counted(NamedTuple):
    """A *cut* is one way to split a numeric column. Those of column j are ``starts[j]`` to ``starts[j + 1]``.

    A row of the ``table`` has a bit for each cut, which is 1 if the row goes left. Each 64 cuts fill eight
    bytes: first their lowest bits, then the next. From the byte ``offset`` on, the row has each column's
    rank, times `RANK_SCALE`.
    """

    table: NDArray[np.uint8]
    offset: int
    starts: NDArray[np.int32]

    @classmethod
    def of(cls, ranks: NDArray[np.int32], n_bins: NDArray[np.int32], categorical: Mask) -> Counted:
        """Lay out those columns of `ranks` that have few enough bins."""
        counted = {j: ranks[j].astype(np.uint8) for j in np.flatnonzero(n_bins <= MAX_COUNTED_BINS).tolist()}
        cuts = [
            (j, *cut) for j, own in counted.items() if not categorical[j] for cut in _cuts(own, n_bins[j])
        ]
        offset = 8 * -(-len(cuts) // 64)
        table = np.zeros((offset + len(counted), ranks.shape[1]), np.uint8)
        for at, (j, lowest, highest) in enumerate(cuts):
            left = counted[j] - np.uint8(lowest) <= highest - lowest  # a lower rank wraps round
            table[at // 64 * 8 + at % 8] |= left * np.uint8(1 << at % 64 // 8)
        for codes, own in zip(table[offset:], counted.values(), strict=True):
            codes[:] = RANK_SCALE * own
        starts = np.searchsorted([j for j, *_ in cuts], np.arange(len(ranks) + 1))
        return cls(np.ascontiguousarray(table.T), offset, starts.astype(np.int32))


def _cuts(ranks: NDArray[np.uint8], bins: int) -> list[tuple[int, int]]:
    """Return each cut's lowest and highest rank on the left. Missing values are tried on both sides."""
    return [(low, high) for low in ((1,) if ranks.all() else (0, 1)) for high in range(low, bins - 1)]

"""Covariates as the kernel reads them: ranked once, with the rows' weights and clusters."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError, WrongType
from cfimp.kernel._split import MAX_COUNTED_BINS, MAX_FACTOR_BINS, PADDING, RANK_SCALE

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
            order = np.argsort(column := np.ascontiguousarray(column))  # the order of ties changes no split
            present = n - np.count_nonzero(np.isnan(column))
            values, is_new = column[order[:present]], np.ones(present, bool)
            is_new[1:] = values[1:] != values[:-1]
            ranks[order[:present]] = np.cumsum(is_new, dtype=np.int32)
            if is_new.sum() >= MAX_COUNTED_BINS:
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
        return {
            j: np.pad(ranks[j].astype(np.uint8), (0, PADDING))
            for j, bins in enumerate(self.n_bins)
            if bins <= 256
        }

    @cached_property
    def byte_ranks(self) -> dict[int, NDArray[np.uint8]]:
        """The sample's own ranks, `narrowed`."""
        return self.narrowed(self.ranks)

    @cached_property
    def counted(self) -> Counted:
        """The columns with few values, row by row."""
        return Counted.of(self.ranks, self.n_bins, self.categorical)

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
        part, (rows, others) = object.__new__(Sample), map(np.flatnonzero, (train, new))
        part.categorical, place = self.categorical, np.cumsum(train, dtype=np.int32) - np.int32(1)
        part.weights, part.cluster = (
            None if each is None else each[rows] for each in (self.weights, self.cluster)
        )
        part.ranks, new_ranks = (np.empty((len(self.ranks), len(at)), np.int32) for at in (rows, others))
        orders, order_of = (
            [],
            dict(
                zip(
                    np.flatnonzero(self.n_bins > MAX_COUNTED_BINS).tolist(),
                    self.order[:, :-PADDING],
                    strict=True,
                )
            ),
        )
        for j, (ranks, bins) in enumerate(zip(self.ranks, self.n_bins, strict=True)):
            seen, own = np.zeros(bins, bool), ranks.take(rows)
            seen[own], seen[0] = True, False
            renamed = np.cumsum(seen, dtype=np.int32)
            part.ranks[j], count = renamed.take(own), renamed[-1]
            renamed[1:] = np.where(
                seen, renamed, 0 if self.categorical[j] else np.minimum(renamed + 1, count)
            )[1:]
            new_ranks[j] = renamed.take(ranks.take(others))
            if count >= MAX_COUNTED_BINS:
                orders.append(place.take(order_of[j].compress(train.take(order_of[j]))))
        part._finish(orders)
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
        counted = n_bins <= MAX_COUNTED_BINS
        cuts = {
            j: _sides(n_bins[j], not ranks[j].all()) for j in np.flatnonzero(counted & ~categorical).tolist()
        }
        sizes = [cuts[j].shape[1] if j in cuts else 0 for j in range(len(ranks))]
        starts = np.cumsum([0, *sizes], dtype=np.int32)
        offset = 8 * -(-int(starts[-1]) // 64)
        table = np.zeros((offset + counted.sum(), ranks.shape[1]), np.uint8)
        for j, sides in cuts.items():
            cut = np.arange(starts[j], starts[j + 1])
            bits, byte_of = sides << cut % 64 // 8, cut // 64 * 8 + cut % 8
            for byte in np.unique(byte_of):
                table[byte] |= bits[:, byte_of == byte].sum(axis=1, dtype=np.uint8).take(ranks[j])
        for codes, j in zip(table[offset:], np.flatnonzero(counted).tolist(), strict=True):
            codes[:] = RANK_SCALE * ranks[j]
        return cls(np.ascontiguousarray(table.T), offset, starts)


def _sides(bins: int, has_missing: bool) -> Mask:
    """Return, by rank and cut, whether that rank goes left. Missing values are tried on both sides."""
    rank = np.arange(bins)[:, None]
    within = rank <= np.arange(bins - 1)
    return np.hstack([within, within[:, 1:] & (rank > 0)]) if has_missing else within[:, 1:]

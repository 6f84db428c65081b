"""Exact Shapley values of a predictor's columns, for some rows.

A set of columns is worth the mean prediction when those are held at the row's values, and each of the others
is drawn by itself from a `Background`. These are the interventional SHAP values.

References
----------
Lundberg et al. (2020). From local explanations to global understanding with explainable AI for trees. Nature
    Machine Intelligence 2.
Owen (1972). Multilinear extensions of games. Management Science 18(5).
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import leggauss

from cfimp.base.arrays import Floats, Mask
from cfimp.kernel._terms import Shape
from cfimp.learn.background import Background
from cfimp.learn.boosting import Trees
from cfimp.learn.covariates import Encoding, Inputs
from cfimp.learn.predictor import Predictor
from cfimp.learn.terms import CHUNK_CELLS, Terms

CODES = 256


def shapley_values(
    predictor: Predictor, encoding: Encoding, background: Background, X: Floats
) -> tuple[float, Floats]:
    """Return the mean prediction over the background, and what each column adds to it in each row."""
    rows, others, values = encoding(X), encoding(background.points), np.zeros(X.shape)
    mean = _add_terms(predictor.terms, rows, others, background.shares, values)
    return mean + _add_trees(predictor.trees, rows, others, background.shares, values), values


def _add_terms(terms: Terms, rows: Inputs, others: Inputs, shares: Floats, values: Floats) -> float:
    """A term reads at most two columns, so there are at most two orders in which they can be learnt."""
    reads = np.where(terms.factors[..., 1] == Shape.CONSTANT, -1, terms.factors[..., 0]).astype(int)
    total = 0.0
    for pair in np.unique(np.sort(reads, axis=1), axis=0):
        alike = (np.sort(reads, axis=1) == pair).all(axis=1)
        part, (j, k) = Terms(*(array[alike] for array in terms)), pair
        part.factors[..., 0] = reads[alike] == k  # the second column is now 1, and any other 0

        def at(first: Floats, second: Floats, part: Terms = part) -> Floats:
            grid = np.array(np.broadcast_arrays(first, second))
            return part.predict(grid.reshape(2, -1)).reshape(grid.shape[1:])

        own, usual = rows.columns[[j, k]], others.columns[[j, k]]
        if j in (-1, k):
            mean = at(usual[1], usual[1]) @ shares[:, k]
            values[:, k] += (at(own[1], own[1]) - mean) * (k >= 0)
        else:
            mean = shares[:, j] @ at(usual[0][:, None], usual[1]) @ shares[:, k]
            first, second = (
                at(own[0][:, None], usual[1]) @ shares[:, k],
                at(usual[0], own[1][:, None]) @ shares[:, j],
            )
            both = at(*own)
            values[:, j] += (first - mean + both - second) / 2
            values[:, k] += (second - mean + both - first) / 2
        total += float(mean)
    return total


def _add_trees(trees: Trees, rows: Inputs, others: Inputs, shares: Floats, values: Floats) -> float:
    """By Owen's multilinear extension. Its integrand is a polynomial, so Gauss's quadrature is exact."""
    by_depth, total = defaultdict(list), 0.0
    for value, conditions in _leaves(trees):
        by_depth[len(conditions)].append((value, list(conditions), list(conditions.values())))
    for depth, leaves in by_depth.items():
        worth, columns, admits = (np.array(part) for part in zip(*leaves, strict=True))
        if not depth:
            total += worth.sum()
            continue
        chance = np.sum(
            np.take_along_axis(admits, others.codes.T[columns], axis=2) * shares.T[columns], axis=2
        )
        total += worth @ chance.prod(axis=1)
        nodes, weights = leggauss((depth + 1) // 2)
        for start in range(0, len(values), size := max(CHUNK_CELLS // columns.size, 1)):
            codes = rows.codes[start : start + size].T[columns]  # by leaf, condition and row
            gap = np.take_along_axis(admits, codes, axis=2) - chance[..., None]
            gains = np.zeros(gap.shape)
            for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
                factors = (chance[..., None] + node * gap).clip(1e-30)
                gains += weight * factors.prod(axis=1, keepdims=True) / factors
            gains *= gap * worth[:, None, None]
            for column in np.unique(columns):
                values[start : start + size, column] += gains[columns == column].sum(axis=0)
    return total


def _leaves(trees: Trees) -> Iterator[tuple[float, dict[int, Mask]]]:
    """Yield each leaf's value, and by column the codes that can reach it."""
    codes = np.arange(CODES)
    for splits, values in zip(*trees, strict=True):
        goes_right = (splits[:, 3:][:, codes >> 5] >> (codes & 31) & 1).astype(bool)
        pending: list[tuple[int, dict[int, Mask]]] = [(0, {})]
        while pending:
            node, conditions = pending.pop()
            if node < 0:
                yield values[~node], conditions
                continue
            column, left, right = splits[node, :3].tolist()
            if left == right:
                pending.append((left, conditions))
                continue
            for child, side in ((left, ~goes_right[node]), (right, goes_right[node])):
                pending.append((child, conditions | {column: conditions.get(column, True) & side}))

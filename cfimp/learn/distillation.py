"""Distillation: a predictor that imitates a costlier model, and no part of which rests on only a few rows.

The costlier model labels as many rows as are wanted, so the study's are joined by mixtures of them.

References
----------
Buciluă, Caruana and Niculescu-Mizil (2006). Model compression. Proceedings of KDD 2006.
"""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.process import one_blas_thread
from cfimp.kernel._boost import Booster, count_leaves
from cfimp.kernel._terms import Shape
from cfimp.learn.attribution import CODES
from cfimp.learn.boosting import LEAVES, Trees
from cfimp.learn.covariates import EXTRAPOLATION, Covariates, Encoding, Inputs
from cfimp.learn.linear import fit_linear
from cfimp.learn.predictor import Predictor
from cfimp.learn.smooth import fit_smooth
from cfimp.learn.terms import Terms, evaluate
from cfimp.study.ranges import LEAST_PEOPLE, Ranges, limits_of

MOST_REAL = 20_000  # rows of the study
MIXED_PER_ROW, FEWEST_MIXED, MOST_MIXED = 10, 6_000, 30_000
SWAPPED = 0.25  # the chance that a mixture takes a value from a second row
HELD_EVERY = 8  # one mixture in so many shows when to stop
SEARCHED_ROWS = 6_000  # for smooth terms
# With no noise to fit, boosting can be quick and greedy. It ends once a batch of trees gains too little.
RATE, BATCH, LEAST_GAIN = 0.35, 50, 0.02


class Lesson(NamedTuple):
    """The ``covariates`` of rows to learn from, of which the first are ``real`` and the others mixtures."""

    covariates: Covariates
    real: int


def with_mixtures(X: Floats, seed: int) -> tuple[Floats, int]:
    """Return rows to learn from, and how many of them are real."""
    rng = np.random.default_rng(seed)
    real = X[rng.permutation(len(X))[:MOST_REAL]]
    count = min(max(MIXED_PER_ROW * len(X), FEWEST_MIXED), MOST_MIXED)
    sources = np.where(
        rng.random((count, X.shape[1])) < SWAPPED,
        rng.integers(len(X), size=(count, X.shape[1])),
        rng.integers(len(X), size=(count, 1)),
    )
    return np.vstack([real, np.take_along_axis(X, sources, axis=0)]), len(real)


@one_blas_thread()
def distil(
    lesson: Lesson, target: Floats, start: Predictor, tolerance: float, most_trees: int, seed: int
) -> tuple[Predictor, float]:
    """Add to a `start` until it is within a `tolerance` of the `target`. Return it and its held-out error."""
    covariates, count = lesson.covariates, len(target)
    inputs, people = covariates.inputs, covariates.inputs.take(np.arange(lesson.real))
    held = np.arange(lesson.real, count, HELD_EVERY, dtype=np.int32)
    train = np.setdiff1d(np.arange(count, dtype=np.int32), held)
    parts = [Predictor(_common(_merged(start.terms), people), _pruned(start.trees, people))]
    left, shuffled = target - parts[0].predict(inputs), np.random.default_rng(seed).permutation(train)

    def add(part: Predictor) -> float:
        parts.append(part)
        left[:] -= part.predict(inputs)
        return float(np.sqrt(np.mean(left[held] ** 2)))

    error = add(Predictor(Terms.constant(left[train].mean()), Trees.none()))
    for fit, rows in ((fit_linear, shuffled), (fit_smooth, shuffled[:SEARCHED_ROWS])):
        if error > tolerance:
            terms = _common(fit(covariates, rows, left, np.ones(count), False), people)
            error = add(Predictor(terms, Trees.none()))
    for batch in range(most_trees // BATCH):
        if error <= tolerance:
            break
        trees, before = _boosted(lesson, left, train, held, seed + batch), error
        if (error := add(Predictor(Terms.constant(0), _pruned(trees, people)))) > (1 - LEAST_GAIN) * before:
            break
    whole = Predictor.mix((1.0, part) for part in parts)
    return Predictor(_merged(whole.terms), whole.trees), error


def _boosted(lesson: Lesson, y: Floats, train: np.ndarray, held: np.ndarray, seed: int) -> Trees:
    encoding, count = lesson.covariates.encoding, len(y)
    booster = Booster(
        lesson.covariates.inputs.codes,
        encoding.n_codes,
        encoding.categorical.astype(np.uint8),
        y,
        np.ones(count),
        train,
        np.zeros(count),
        logistic=False,
        leaves=LEAVES,
        rate=RATE,
        ridge=1.0,
        least_mass=0.7 * LEAST_PEOPLE * count / lesson.real,  # so that few leaves need pruning
        row_share=0.5,
        column_share=0.7,
        seed=seed,
    )
    return Trees(*booster.grow(BATCH, held)[:2])


def _pruned(trees: Trees, people: Inputs) -> Trees:
    """Send the rows of each small leaf down its sibling's branch, and erase the split that made it."""
    splits, values = trees.splits.copy(), trees.values.copy()
    pending = np.arange(len(splits))
    while len(pending):
        counts, children = count_leaves(splits[pending], people.codes), splits[pending, :, 1:3]
        sizes = np.take_along_axis(counts, (~children).clip(0).reshape(len(pending), -1), axis=1)
        is_leaf = (children < 0) & (children != children[..., ::-1])
        sizes = np.where(is_leaf.reshape(sizes.shape), sizes, LEAST_PEOPLE)
        small = sizes.min(axis=1) < LEAST_PEOPLE
        pending, (node, side) = pending[small], np.divmod(sizes.argmin(axis=1)[small], 2)
        leaf, sibling = splits[pending, node, 1 + side], splits[pending, node, 2 - side]
        values[pending, ~leaf], splits[pending, node] = 0, 0
        splits[pending, node, 1:3] = sibling[:, None]
        _shorten(splits, pending, node, sibling)
    return Trees(splits, values)


def _shorten(splits: np.ndarray, trees: np.ndarray, node: np.ndarray, sibling: np.ndarray) -> None:
    """Let the parent of each erased `node` lead straight to its `sibling`, which may then be found small."""
    children = splits[trees, :, 1:3]
    splits[trees, :, 1:3] = np.where(children == node[:, None, None], sibling[:, None, None], children)


def _common(terms: Terms, people: Inputs) -> Terms:
    """Return the terms that are constants or set enough rows apart, with limits that are nobody's own."""
    kept, limits = np.count_nonzero(terms.factors[..., 1], axis=1) == 0, terms.limits.copy()
    for at in np.flatnonzero(~kept):
        values = evaluate(terms.factors[at : at + 1], people.columns)[0]
        kept[at] = np.count_nonzero(values != np.median(values)) >= LEAST_PEOPLE
        limits[at] = np.where(np.isfinite(limits[at]), limits_of(values), limits[at])
    return Terms(terms.factors[kept], terms.coefficients[kept], limits[kept])


def _merged(terms: Terms) -> Terms:
    """Add up the coefficients of terms that are alike."""
    keys = np.column_stack([terms.factors.reshape(len(terms.limits), -1), terms.limits])
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    coefficients = np.bincount(same.ravel(), terms.coefficients).astype(float)
    return Terms(terms.factors[first], coefficients, terms.limits[first])


class Anonymous(NamedTuple):
    """The ``encoding``, and by column and code, the ``origins``: the exact encoding's code there."""

    encoding: Encoding
    origins: Codes

    @classmethod
    def of(cls, X: Floats, exact: Encoding, ranges: Ranges) -> "Anonymous":
        """Join the bins that have few rows, and move each edge from a person's value to a round one beside
        it.
        """
        scaling, marks, codes = exact.scaling.copy(), exact.marks.copy(), exact(X).codes
        origins = np.tile(np.arange(CODES), (X.shape[1], 1))
        for j in np.flatnonzero(~exact.categorical):
            low, high = ranges.low[j], ranges.high[j]
            scaling[j, :2], marks[j] = (
                np.array([low, high]) + EXTRAPOLATION * (high - low) * np.array([-1, 1]),
                np.inf,
            )
            if low == high:  # its mean and spread would be those of the few who differ
                scaling[j, 2:] = low, 1
            counts, start = np.bincount(codes[:, j], minlength=exact.n_codes[j]), 1
            ends = _ends(counts) if low < high else [len(counts) - 1]
            for code, end in enumerate(ends, 1):
                origins[j, code], start = start + counts[start : end + 1].argmax(), end + 1
                if end < len(counts) - 1:
                    edge = _between(X[codes[:, j] == end, j], X[codes[:, j] > end, j].min())
                    marks[j, code - 1] = (edge - scaling[j, 2]) / scaling[j, 3]
        return cls(Encoding(exact.categorical, scaling, marks), origins)

    def moved(self, predictor: Predictor) -> Predictor:
        """Return nearly the same predictor, for this encoding in place of the exact one."""
        factors, splits = predictor.terms.factors.copy(), predictor.trees.splits.copy()
        for factor in factors.reshape(-1, 3):
            if factor[1] in (Shape.STEP, Shape.ABOVE, Shape.BELOW):
                marks = self.encoding.marks[int(factor[0])]
                marks = marks[np.isfinite(marks)]
                factor[2] = marks[min(np.searchsorted(marks, factor[2]), len(marks) - 1)] if len(marks) else 0
        bits = np.unpackbits(splits[..., 3:].astype("<u4").view(np.uint8), axis=-1, bitorder="little")
        bits = np.take_along_axis(bits, self.origins.astype(np.uint8)[splits[..., 0].clip(0)], axis=-1)
        splits[..., 3:] = np.packbits(bits, axis=-1, bitorder="little").view("<u4")
        return Predictor(predictor.terms._replace(factors=factors), predictor.trees._replace(splits=splits))


def _ends(counts: Codes) -> list[int]:
    """Return the last code of each run of bins that has enough rows. Code 0 is that of a missing value."""
    ends, below, rows = [], np.cumsum(counts), counts[0]
    for code in range(1, len(counts) - 1):
        if min(below[code] - rows, below[-1] - below[code]) >= LEAST_PEOPLE:
            ends.append(code)
            rows = below[code]
    return [*ends, len(counts) - 1]


def _between(below: Floats, above: float) -> float:
    """Return an edge between the values `below` and the next one: their greatest if that is common."""
    if np.sum(below == (last := below.max())) >= LEAST_PEOPLE:
        return last
    step = 10 ** np.floor(np.log10((above - last) / 2))
    return np.round((last + above) / 2 / step) * step

"""An encoding of the modifiers that holds nobody's own value, and predictors moved over to it."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.kernel._terms import Shape
from cfimp.learn.attribution import CODES
from cfimp.learn.covariates import EXTRAPOLATION, Encoding
from cfimp.learn.predictor import Predictor
from cfimp.study.ranges import LEAST_PEOPLE, Ranges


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

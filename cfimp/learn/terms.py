"""Sums of products of simple functions of columns: what the smooth, linear and sparse learners fit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Floats
from cfimp.kernel._terms import Shape, add_terms, multiply

DEGREE = 2  # the factors of a term; the constant fills the places that it does not need
CONSTANT = (0, Shape.CONSTANT, 0)
CHUNK_CELLS = 2**18  # are evaluated at once, within the cache


class Terms(NamedTuple):
    """``factors[term, place]`` is a column, a `Shape` and a knot.

    A term's product is held within its two ``limits``, and multiplied by its one of the ``coefficients``.
    """

    factors: Floats
    coefficients: Floats
    limits: Floats

    @classmethod
    def of(
        cls, intercept: float, factors: Floats, coefficients: Floats, limits: Floats | None = None
    ) -> "Terms":
        """Return a constant plus multiples of products, or of single factors."""
        factors = factors[:, None] if factors.ndim == 2 else factors
        padded = np.zeros((len(factors) + 1, DEGREE, 3))
        padded[1:, : factors.shape[1]] = factors
        bounds = np.tile([-np.inf, np.inf], (len(padded), 1))
        if limits is not None:
            bounds[1:] = limits
        return cls(padded, np.append(intercept, coefficients), bounds)

    @classmethod
    def constant(cls, value: float) -> "Terms":
        """Return the same value for every row."""
        return cls.of(value, np.empty((0, 3)), np.empty(0))

    def predict(self, columns: Floats) -> Floats:
        """Evaluate the sum. Terms are added in order, so a row's result does not depend on the others."""
        total = np.zeros(columns.shape[1])
        add_terms(self.factors, self.coefficients, self.limits, columns, total)
        return total

    def reads(self) -> Floats:
        """Return the columns of each term's factors, with -1 for a constant."""
        return np.where(self.factors[..., 1] == Shape.CONSTANT, -1, self.factors[..., 0])


def evaluate(factors: Floats, columns: Floats, dtype: type = np.float64) -> NDArray[Any]:
    """Return a row of values for each product in `factors`, or for each single factor."""
    values: NDArray[Any] = np.ones((len(factors), columns.shape[1]), dtype)
    for place in [factors] if factors.ndim == 2 else factors.transpose(1, 0, 2):
        multiply(place, columns, values)
    return values

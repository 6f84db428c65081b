"""The link function of an outcome's mean, and the outcome as its conventional regression takes it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from cfimp.base.arrays import Floats, Mask

# A mean is kept at least this share of the study's mean distance from a bound, and on the log link's open
# side, within this multiple of the largest outcome.
NEAREST, FURTHEST = 0.02, 3.0


class Link(NamedTuple):
    """For a mean from ``low`` to ``high``: the logit if both are finite, the log if one is, or the identity.

    A risk that comes ``from_hazard`` has the complementary log-log. The link of a mean is its *index*, which
    is kept from ``least`` to ``most``.
    """

    low: float = -np.inf
    high: float = np.inf
    from_hazard: bool = False
    least: float = -np.inf
    most: float = np.inf

    def reaching(self, y: Floats, mean: float) -> Self:
        """Return the link with limits that suit some outcomes, whose `mean` is inside its bounds."""
        ends = [
            bound + NEAREST * (mean - bound) if np.isfinite(bound) else FURTHEST * extreme
            for bound, extreme in ((self.low, y.min()), (self.high, y.max()))
        ]
        least, most = self.index_of(np.array(ends)).tolist()
        return self._replace(least=least, most=most)

    @property
    def is_curved(self) -> bool:
        """Whether it is other than the identity."""
        return bool(np.isfinite([self.low, self.high]).any())

    def index_of(self, mean: Floats) -> Floats:
        """Return the link of some means."""
        low, high = self.low, self.high
        mean = self.within(mean)
        if self.from_hazard:
            return np.log(-np.log1p(-mean))
        if np.isfinite(high - low):
            return logit((mean - low) / (high - low))
        if np.isfinite(low):
            return np.log(mean - low)
        return -np.log(high - mean) if np.isfinite(high) else mean

    def mean(self, index: Floats) -> Floats:
        """Return the inverse of `index_of`."""
        low, high, index = self.low, self.high, index.clip(self.least, self.most)
        if self.from_hazard:
            return -np.expm1(-np.exp(index))
        if np.isfinite(high - low):
            return low + (high - low) * expit(index)
        if np.isfinite(low):
            return low + np.exp(index)
        return high - np.exp(-index) if np.isfinite(high) else index

    def within(self, mean: Floats) -> Floats:
        """Return the nearest means that an index can give."""
        return mean.clip(*self.mean(np.array([self.least, self.most])))

    def shapes(self, mean: Floats, logged: bool) -> tuple[Floats, Floats]:
        """Return some means, or if `logged` their logarithms, and how fast those change with their index."""
        slope = self.slope(mean)
        return (np.log(mean), slope / mean) if logged else (mean, slope)

    def slope(self, mean: Floats) -> Floats:
        """Return how fast each mean changes with its index: such as p (1 - p) for the logit."""
        if self.from_hazard:
            return (mean - 1) * np.log1p(-mean)
        gaps = [abs(mean - bound) for bound in (self.low, self.high) if np.isfinite(bound)]
        if len(gaps) == 2:
            return gaps[0] * gaps[1] / (self.high - self.low)
        return gaps[0] if gaps else np.ones(len(mean))


class RegressionFamily(NamedTuple):
    """A kind of regression: its ``name``, the ``measure`` that its coefficients give, and its ``link``."""

    name: str
    measure: str
    link: Link


LINEAR = RegressionFamily("linear regression", "difference", Link())
LOGISTIC = RegressionFamily("logistic regression", "odds ratio", Link(0.0, 1.0))
POISSON = RegressionFamily("Poisson regression", "rate ratio", Link(low=0.0))
LOG_LINEAR = POISSON._replace(measure="mean ratio")
COX = RegressionFamily("Cox regression", "hazard ratio", Link(low=0.0))
ORDINAL = RegressionFamily("proportional odds regression", "common odds ratio", Link(0.0, 1.0))


class Horizon(NamedTuple):
    """The ``time`` up to which events count, and the outcome that an event ``gives`` at each of some times.

    The rows with a ``competing`` event never have it, which is an infinite time.
    """

    time: float
    gives: Callable[[Floats], Floats]
    competing: Mask


class Response(NamedTuple):
    """Each row's outcome, count or event, ``y``, NaN if it is not known; and any ``time`` at risk."""

    family: RegressionFamily
    y: Floats
    time: Floats | None = None
    horizon: Horizon | None = None

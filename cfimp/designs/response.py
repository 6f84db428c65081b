"""An outcome as the conventional regression for its kind takes it."""

from collections.abc import Callable
from typing import NamedTuple

from cfimp.base.arrays import Floats, Mask
from cfimp.designs.links import Link


class Family(NamedTuple):
    """A kind of regression: its ``name``, the ``measure`` that its coefficients give, and its ``link``."""

    name: str
    measure: str
    link: Link


LINEAR = Family("linear regression", "difference", Link())
LOGISTIC = Family("logistic regression", "odds ratio", Link(0.0, 1.0))
POISSON = Family("Poisson regression", "rate ratio", Link(low=0.0))
LOG_LINEAR = POISSON._replace(measure="mean ratio")
COX = Family("Cox regression", "hazard ratio", Link(low=0.0))


class Horizon(NamedTuple):
    """The ``time`` up to which events count, and the outcome that an event ``gives`` at each of some times.

    The rows with a ``competing`` event never have it, which is an infinite time.
    """

    time: float
    gives: Callable[[Floats], Floats]
    competing: Mask


class Response(NamedTuple):
    """Each row's outcome, count or event, ``y``, NaN if it is not known; and any ``time`` at risk."""

    family: Family
    y: Floats
    time: Floats | None = None
    horizon: Horizon | None = None

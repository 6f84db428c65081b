"""Limits that several kinds of outcome and treatment share."""

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError

MIN_ARM_ROWS = 10  # a tree splits on a quarter of the rows, and needs both arms on both sides
MAX_ARMS = 20  # each costs a fit of its own; more values than this are amounts or labels
EXTREME_MAGNITUDE = 1e30  # with its inverse, keeps the fourth powers in variances within floating point


def check_magnitude(values: Floats, what: str) -> None:
    """Refuse numbers that are too large or too small to compute with."""
    if not 1 / EXTREME_MAGNITUDE <= (largest := np.abs(values).max()) <= EXTREME_MAGNITUDE:
        raise CfimpError(
            f"The {what} reaches {largest:g}, which is too extreme to compute with. Change its unit."
        )

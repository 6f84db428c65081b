"""Names for the types of array that every layer passes around, and a sign for them."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Codes = NDArray[np.int64]
#: Positions in the matrix of covariates.
Columns = tuple[int, ...]


def orientation(values: Floats) -> float:
    """Return 1 or -1, and the other for the values' negatives.

    Greedy steps break ties by order, so fitting minus an outcome need not give minus the fit. Fitting the
    values times this sign does, and the results then do not depend on which way an outcome is coded.
    """
    return 1.0 if values[np.argmax(values != values[0])] >= values[0] else -1.0

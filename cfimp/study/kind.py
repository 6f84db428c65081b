"""What the kinds of outcome and of treatment share: a key, and the data that only that kind has."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError

MIN_ARM_ROWS = 10  # a tree splits on a quarter of the rows, and needs both arms on both sides
MAX_ARMS = 20  # each costs a fit of its own; more values than this are amounts or labels
EXTREME_MAGNITUDE = 1e30  # with its inverse, keeps the fourth powers in variances within floating point


class Kind:
    """A kind with data of its own is a frozen dataclass, and lists here the fields that a saved fit keeps."""

    #: The key of this class in a saved fit.
    kind: ClassVar[str]
    #: The type of each plain field, in the terms of `cfimp.storage.schema.conform`.
    saved: ClassVar[Mapping[str, Any]] = {}
    #: Whether each field that has a value for every row holds ``float`` numbers or ``int`` codes.
    saved_arrays: ClassVar[Mapping[str, type]] = {}

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The `saved_arrays`, by name."""
        return {name: getattr(self, name) for name in self.saved_arrays}


def check_magnitude(values: Floats, what: str) -> None:
    """Refuse numbers that are too large or too small to compute with."""
    if not 1 / EXTREME_MAGNITUDE <= (largest := np.abs(values).max()) <= EXTREME_MAGNITUDE:
        raise CfimpError(
            f"The {what} reaches {largest:g}, which is too extreme to compute with. Change its unit."
        )

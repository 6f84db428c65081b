"""What the kinds of outcome and of treatment share: a key, and the data that only that kind has."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np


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

"""What a diagnostic returns."""

from dataclasses import dataclass, field
from typing import ClassVar


@dataclass(frozen=True)
class Fact:
    """A measured limit of a study, without words. `cfimp.text.caveats` words each subclass.

    ``code`` is the code of its caveat. A ``serious`` fact changes how results should be read, and its
    caveat is a warning; any other is a note.
    """

    code: ClassVar[str]
    serious: bool = field(default=False, kw_only=True)

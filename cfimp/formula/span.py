"""Places in a formula, and errors that point to them."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass

from cfimp.base.errors import CfimpError

EXCERPT_MARGIN = 45  # characters either side of a mistake, so that the caret's line fits a terminal


class FormulaError(CfimpError):
    """A mistake at a known place in a formula."""


@dataclass(frozen=True)
class Span:
    """The characters ``formula[start:end]``."""

    formula: str
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.end]

    def error(self, message: str) -> FormulaError:
        """Return an error that shows the formula with carets under this span."""
        first = max(0, self.start - EXCERPT_MARGIN)
        end = min(self.end, self.start + EXCERPT_MARGIN)
        last = end + EXCERPT_MARGIN
        before = ("..." if first else "") + self.formula[first : self.start]
        marked = self.formula[self.start : end]
        after = self.formula[end:last] + ("..." if last < len(self.formula) else "")
        line = "".join(c if c.isprintable() else " " for c in before + marked + after)
        return FormulaError(
            f"{message}\n\n    {line}\n    {' ' * _width(before)}{'^' * (_width(marked) or 1)}"
        )


def _width(text: str) -> int:
    """Return the terminal cells that the text takes."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))

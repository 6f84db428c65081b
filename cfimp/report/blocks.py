"""The tables and figures that a section hands to its template."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from cfimp.report.drawing import data_uri

#: What a section hands to its template, by name.
Content = dict[str, object]

_PLAIN_NUMBER = re.compile(r"[<>\N{MINUS SIGN}]?[\d,]+(\.\d+)?")
#: The width of a decimal point, in widths of a digit.
POINT_WIDTH = 0.5


@dataclass(frozen=True)
class Row:
    """Formatted cells, the first of which names the row. `style` is "", "heading" or "member"."""

    cells: Sequence[str]
    style: str = ""


@dataclass(frozen=True)
class Table:
    """A numbered table. The first `text_columns` columns hold words and the rest numbers."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    note: str = ""
    text_columns: int = 1

    def padded_rows(self) -> list[tuple[str, list[tuple[str, float]]]]:
        """Return each row's style and cells, with the right padding (in digits) that aligns decimals."""
        cells = [[*row.cells, *[""] * (len(self.header) - len(row.cells))] for row in self.rows]
        paddings = [_paddings(column) for column in zip(*cells, strict=True)]
        return [
            (row.style, [(text, paddings[j][i]) for j, text in enumerate(cells[i])])
            for i, row in enumerate(self.rows)
        ]


@dataclass(frozen=True)
class Picture:
    """A numbered figure: its image as a data URI, its caption, and text for those who cannot see it."""

    name: str
    uri: str
    title: str
    note: str
    alt: str

    @classmethod
    def of(cls, name: str, figure: Figure, *, title: str, note: str, alt: str) -> Picture:
        """Encode a Matplotlib figure."""
        return cls(name, data_uri(figure), title, note, alt)


def _paddings(column: Sequence[str]) -> list[float]:
    matches = [_PLAIN_NUMBER.fullmatch(text) for text in column]
    tails = [len(match[1]) - 1 + POINT_WIDTH if match and match[1] else 0.0 for match in matches]
    widest = max(tails)
    return [widest - tail if match else 0.0 for match, tail in zip(matches, tails, strict=True)]

"""The exhibits, tables and figures, that a section hands to its template."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

_PLAIN_NUMBER = re.compile(r"[<>\N{MINUS SIGN}]?[\d,]+(\.\d+)?")
#: The width of a decimal point, in widths of a digit.
POINT_WIDTH = 0.5
#: A longer word could push a table off the page, so the columns are then given their widths.
LONGEST_WORD = 20
#: Digits across a page, and the least for a row's name.
PAGE_DIGITS, NAME_DIGITS = 106, 24
#: A table of up to this many rows, about a quarter of a page, is kept on one page.
SHORT_ROWS = 10
#: About the characters in one line of a row's name.
LINE_LENGTH = 50


class Row(NamedTuple):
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

    @property
    def short(self) -> bool:
        """Whether the table is small enough to move to the next page whole."""
        return sum(1 + max(map(len, row.cells)) // LINE_LENGTH for row in self.rows) <= SHORT_ROWS

    def widths(self) -> list[int]:
        """Return each column's width in digits if a long word must be broken, and otherwise nothing.

        Letting the browser or WeasyPrint find the widths would mean measuring every letter of every name.
        """
        words = (
            word for row in self.rows for text in row.cells[: self.text_columns] for word in text.split()
        )
        if max(map(len, words), default=0) <= LONGEST_WORD:
            return []
        columns = zip_longest(*(row.cells for row in self.rows), fillvalue="")
        return [
            max([*map(len, cells), *(len(word) + 1 for word in heading.split(" "))])
            for heading, cells in zip_longest(self.header, columns, fillvalue="")
        ]

    def type_size(self) -> int:
        """Return the percentage of the usual size at which the `widths` leave room for the rows' names."""
        return min(
            100, 100 * PAGE_DIGITS // (NAME_DIGITS + sum(w + 2 for w in self.widths()[self.text_columns :]))
        )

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
    """A numbered figure: its caption, text for those who cannot see it, and a function that will ``draw`` it.

    One that is too tall to move to the next page whole also has ``strips``: a head, some parts between which
    a page may break, and a foot. It can also be drawn ``narrow``, for a phone.
    """

    name: str
    draw: Callable[[], str]
    title: str
    note: str
    alt: str
    strips: Sequence[str] = ()
    narrow: Callable[[], str] | None = None

    @cached_property
    def uri(self) -> str:
        """The whole image, as a data URI."""
        return self.draw()


def _paddings(column: Sequence[str]) -> list[float]:
    matches = [_PLAIN_NUMBER.fullmatch(text) for text in column]
    tails = [len(match[1]) - 1 + POINT_WIDTH if match and match[1] else 0.0 for match in matches]
    widest = max(tails)
    return [widest - tail if match else 0.0 for match, tail in zip(matches, tails, strict=True)]

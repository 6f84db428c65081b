"""Numbers as people and spreadsheets write them: 1,234.5, 1.234,5, 1 234,5, −3, (3), 12%, $5."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MARKS = (".", ",")
MAX_DIGITS = 15  # a float holds no more, so a longer whole number is an identifier
EXACT_INTEGERS = 2**53  # in a float

_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?(?:[iI]nf|[iI]nfinity)")
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}([{other} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (MARKS, MARKS[::-1])
}
_PADDED = re.compile(r"\n0[0-9]+(?:\.[0-9]+)?\n")
_LONG = re.compile(rf"\n[0-9]{{{MAX_DIGITS + 1},}}\n")
CODE_NAME = re.compile(r"(?<![a-z])(icd|dx|diag(nosis)?|code)(?![a-z])", re.IGNORECASE)
_CHOICES = re.compile(r"(?:[1-9]|[12][0-9])(?:,(?:[1-9]|[12][0-9]))*")
_PLAIN_LINES = re.compile(r"[-+.,0-9eE\n]+")
_ONE_THOUSANDS_MARK = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNIT = re.compile(r"\s*[%$€£¥]\s*")
_NEGATIVE = re.compile(r"\(([0-9.,' ]+)\)|([0-9.,' ]+)-")
_TO_PLAIN = {mark: str.maketrans(mark, ".", f"{other} '’") for mark, other in (MARKS, MARKS[::-1])}
_ASCII_FORMS = str.maketrans("−–\xa0\u202f\u2009", "--   ")


class Plain(NamedTuple):
    """A column of plain numbers, the decimal mark that it shows, and the words for missing in it."""

    values: NDArray[np.float64]
    marks: set[str]
    absent: frozenset[str]
    #: The first number, if all are like 1.234. The `values` take its mark, which proves nothing, as decimal.
    doubtful: str = ""

    def values_if(self, mark: str) -> NDArray[np.float64]:
        """Return the values of a `doubtful` column when `mark` is the decimal mark."""
        return self.values if mark in self.marks else np.rint(self.values * 1000)


def plain_column(name: str, cells: list[str], absent: frozenset[str], marks: Sequence[str]) -> Plain | None:
    """Read a column at once if it has only digits and one kind of mark.

    If that could be a thousands mark, every number must have it, so that one factor gives the other reading.
    """
    first = next((cell for cell in cells if cell not in absent), "")
    if not _PLAIN_LINES.fullmatch(first):
        return None
    gaps = absent.intersection(cells)
    words = [cell for cell in cells if cell not in gaps] if gaps else cells
    text = "\n".join(words)
    shown = {mark for mark in MARKS if mark in text}
    if not _PLAIN_LINES.fullmatch(text) or len(shown) > 1 or shown - {".", *marks} or are_codes(name, text):
        return None
    if "," in shown and could_be_choices(words):
        return None
    in_doubt = any(
        all(_ONE_THOUSANDS_MARK.fullmatch(word) for word in words if mark in word) for mark in shown
    )
    if in_doubt and sum(map(text.count, shown)) != len(words):
        return None
    values = np.full(len(cells), np.nan)
    lines = text.replace(",", ".").split("\n")
    if len(lines) != len(words):  # a cell has a line break
        return None
    try:
        values[[cell not in gaps for cell in cells] if gaps else ...] = list(map(float, lines))
    except ValueError:
        return None
    return Plain(values, shown, gaps, first if in_doubt else "")


def are_codes(name: str, lines: str, long: bool = True) -> bool:
    """Say whether a column's digits are codes and not quantities.

    They are if one is like 007 or 038.9; if `long`, if one has too many digits for a float; and if the column
    is named as a code, and has both 250.0 and 250.00.
    """
    if _PADDED.search(f"\n{lines}\n") or (long and _LONG.search(f"\n{lines}\n")):
        return True
    if not CODE_NAME.search(name):
        return False
    words = {word for word in lines.split("\n") if _PLAIN.fullmatch(word)}
    return len(set(map(float, words))) < len(words)


def could_be_choices(words: Sequence[str]) -> bool:
    """Say whether cells such as 1,3 could list the boxes that were ticked, and so have no decimal comma."""
    lists = (word.split(",") for word in words)
    return (
        all(map(_CHOICES.fullmatch, words))
        and all(len(set(ticked)) == len(ticked) for ticked in lists)
        and any("," in word for word in words)
    )


def shared_unit(words: list[str]) -> str:
    """Return the percent or currency sign that every word with a digit has, or an empty string."""
    units = set()
    for word in words:
        if any(map(str.isdigit, word)):
            if (found := _UNIT.search(word)) is None:
                return ""
            units.add(found[0].strip())
    return units.pop() if len(units) == 1 else ""


def parse(word: str, mark: str, unit: str = "") -> float | None:
    """Return the number that `word` is when `mark` is the decimal mark, or None."""
    if unit:
        value = parse(_UNIT.sub("", word, count=1), mark)
        return value / 100 if value is not None and unit == "%" else value
    if _PLAIN.fullmatch(word) and (mark == "." or "." not in word):
        return float(word)
    if not word.isascii():
        word = narrow(word).translate(_ASCII_FORMS)
    if negative := _NEGATIVE.fullmatch(word):
        word = "-" + (negative[1] or negative[2])
    if _WRITTEN[mark].fullmatch(word) and _PLAIN.fullmatch(plain := word.translate(_TO_PLAIN[mark])):
        return float(plain)
    return None


def narrow(word: str) -> str:
    """Replace the full-width letters and digits of East Asian keyboards, but not signs such as ²."""
    return "".join(
        unicodedata.normalize("NFKC", sign) if unicodedata.east_asian_width(sign) == "F" else sign
        for sign in word
    )

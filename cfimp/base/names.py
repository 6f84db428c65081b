"""Comparing, quoting and listing the names and levels that users write."""

import difflib
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

MAX_LISTED = 5  # examples in a message: enough to see the pattern
MAX_SHOWN_LENGTH = 60  # of one value in a message; free text can run to pages

TIME_UNITS = ("hours", "days", "weeks", "months", "years")
NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Controls other than tab and newline, overrides of the direction of writing, and code points that are no
# text.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_TYPED_FORMS = str.maketrans("‘’“”–—", "''\"\"--")


def fold(text: str) -> str:
    """Return the text without differences of case, spacing, typographic punctuation or composition."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().translate(_TYPED_FORMS).split())


def printable(text: str) -> str:
    """Spell out the characters that would steer a terminal, or that a document cannot hold.

    Examples
    --------
    >>> print(printable("red" + chr(27) + "[0m"))
    red\\x1b[0m
    """
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def listing(items: Sequence[object]) -> str:
    """Quote the first few items, and count the rest."""
    shown = ", ".join(
        repr(i[:MAX_SHOWN_LENGTH]) if isinstance(i, str) else str(i) for i in items[:MAX_LISTED]
    )
    return shown + (f" and {len(items) - MAX_LISTED:,} more" if len(items) > MAX_LISTED else "")


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def mentions(text: str, name: str) -> bool:
    """Say whether some of a formula has this name, and not only a longer one or a function's."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", text) is not None


def nearest(name: str, known: Iterable[str]) -> list[str]:
    """Return the few known names that are spelt much like this one."""
    by_key = {fold(k): k for k in known}
    return [by_key[key] for key in difflib.get_close_matches(fold(name[:MAX_SHOWN_LENGTH]), by_key, n=3)]


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the known names nearest to ``name``, or with the first few if none is near."""
    if near := nearest(name, known := list(known)):
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"Choose from {listing(list(dict.fromkeys(known)))}." if known else ""


def level_name(value: object) -> str:
    """Write a value as a level, so that 1 and 1.0 are the same."""
    if isinstance(value, float | np.floating):
        return str(value + 0.0).removesuffix(".0")
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


# The only (control, treated) pairs whose direction is not a guess. 1/2 is not among them: surveys often
# code yes as 1 and no as 2.
_NO_YES = (("0", "1"), ("false", "true"), ("no", "yes"), ("n", "y"))


def no_yes(levels: Sequence[str]) -> tuple[str, str] | None:
    """Return the levels as (yes, no), if that is what they say."""
    by_key = {fold(level): level for level in levels}
    return next(
        ((by_key[yes], by_key[no]) for no, yes in _NO_YES if set(by_key) == {no, yes}),
        None,
    )


def unit_in(label: str) -> str:
    """Return the short unit that a label ends in, as "kg" of "Weight change (kg)"; or else nothing."""
    match = re.fullmatch(r".+ (?:\(([^()]{1,12})\)|\[([^\[\]]{1,12})\])", label)
    return (match[1] or match[2]) if match else ""


def tell(message: str) -> None:
    """Print a message for the user, apart from the results."""
    print(printable(message), file=sys.stderr)

"""Lists, names and verdicts as they stand in a sentence."""

import re
import textwrap
from collections.abc import Sequence

from cfimp.text import numbers

#: The one wording of each verdict, from which every sentence that states it is built.
DETECTED = "there is evidence that the effect varies"
NOT_DETECTED = "no variation in the effect was detected"
NOT_TESTED = "variation in the effect could not be tested"
#: A value that only says yes, perhaps after a code that sorts it.
YES = re.compile(r"(\d+[\W_]+)?(yes|y|true)", re.IGNORECASE)
NO = re.compile(r"(\d+[\W_]+)?(no|n|false)", re.IGNORECASE)
#: Words in a label that still reads as a name.
LONGEST_NAME = 8


def capitalised(clause: str) -> str:
    """Start a sentence with a clause, and leave its other letters as they are."""
    return clause[:1].upper() + clause[1:]


def in_sentence(label: str) -> str:
    """Return a label as it was typed, quoted if it is a sentence itself.

    Examples
    --------
    >>> [in_sentence(label) for label in ("Karnofsky score", "Do you smoke?")]
    ['Karnofsky score', '“Do you smoke?”']
    """
    is_sentence = re.search(r"[?!;]|\w{4}\.( |$)", label) or len(label.split()) > LONGEST_NAME
    return f"“{label}”" if is_sentence else label


def joined(items: Sequence[str], most: int = 6, word: str = "and") -> str:
    """Join names as a sentence does, and count those beyond the first `most`."""
    if len(items) > most + 1:
        items = [*items[:most], numbers.count(len(items) - most, "other")]
    separator = "; " if any("," in item and not item.startswith("“") for item in items) else ", "
    return items[0] if len(items) == 1 else f"{separator.join(items[:-1])} {word} {items[-1]}"


def shortened(text: str, length: int) -> str:
    """Return as many whole sentences as fit in `length` characters, or else as many words."""
    if len(text) <= length:
        return text
    sentences, stop, _ = text[: length + 1].rpartition(". ")
    return f"{sentences}." if stop else textwrap.shorten(text, length, placeholder=" …")

"""Which installed fonts can draw a study's labels."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

#: The style sheet's text face, under its names on Linux, Windows and macOS. Matplotlib ships the last.
TEXT_FACES = ("Liberation Sans", "Arial", "Helvetica", "DejaVu Sans")
#: Enough characters to recognise the script.
CHARACTERS_NAMED = 12


def families_for(texts: Iterable[str]) -> list[str]:
    """Return the text face and the fallbacks that `texts` need. Warn of characters that no font has."""
    files: dict[str, str] = {}
    for font in sorted(font_manager.fontManager.ttflist, key=lambda f: (f.style != "normal", f.fname)):
        # Last Resort claims every character, and draws a box for each.
        if not font.name.lstrip(".").replace(" ", "").startswith("LastResort"):
            files.setdefault(font.name, font.fname)
    families = [name for name in TEXT_FACES if name in files]
    missing = {c for text in texts for c in text if unicodedata.category(c)[0] not in "CZ"}
    for name in [*families, *sorted(files.keys() - set(families))]:
        if not missing:
            break
        covered = {c for c in missing if ord(c) in _characters(files[name])}
        missing -= covered
        if covered and name not in families:
            families.append(name)
    if missing:
        warnings.warn(
            f"No installed font can draw {' '.join(sorted(missing)[:CHARACTERS_NAMED])}, so figures and the "
            "PDF show boxes in their place. Install a font for that script (such as Noto), then delete "
            "Matplotlib's font cache; or give other names with labels=.",
            stacklevel=3,
        )
    return families


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # Removed or damaged since Matplotlib listed it.
        return frozenset()

"""The report's text face, and the installed fonts that can draw what it lacks."""

from __future__ import annotations

import base64
import io
import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache
from pathlib import Path

import font_source_sans_pro
from fontTools import subset, ttLib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from cfimp.base.process import warn_user

#: The text face, which is installed with cfimp, and its first fallback, which Matplotlib ships.
TEXT_FACES = ("Source Sans Pro", "DejaVu Sans")
#: The text face's files, by (weight, style).
FILES = {("normal", "normal"): "Regular", ("bold", "normal"): "Semibold", ("normal", "italic"): "It"}
LAYOUT_TABLES = frozenset({"GSUB", "GPOS", "GDEF", "BASE"})
#: Enough characters to recognise the script.
CHARACTERS_NAMED = 12


def families_for(texts: Iterable[str]) -> list[str]:
    """Return the text face and the fallbacks that `texts` need. Warn of characters that no font has."""
    _register()
    files: dict[str, str] = {}
    for font in sorted(
        font_manager.fontManager.ttflist, key=lambda f: (f.style != "normal", f.weight != 400, f.fname)
    ):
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
        warn_user(
            f"No installed font can draw {' '.join(sorted(missing)[:CHARACTERS_NAMED])}, so figures and the "
            "PDF show boxes in their place. Install a font for that script (such as Noto), then delete "
            "Matplotlib's font cache; or give other names with labels=."
        )
    return families


def font_faces(page: str) -> str:
    """Return the style rules that embed the text face, cut down to the characters of a page."""
    return _font_faces(frozenset(map(ord, page)).union(range(32, 127)))


@lru_cache(4)
def _font_faces(characters: frozenset[int]) -> str:
    options = subset.Options(
        layout_features=[], hinting=False, name_IDs=[0, 1, 2, 4, 6, 13, 14], notdef_outline=True
    )
    rules = []
    for (weight, style), name in FILES.items():
        font, cutter, buffer = (
            ttLib.TTFont(_file(name), recalcTimestamp=False),
            subset.Subsetter(options),
            io.BytesIO(),
        )
        for table in LAYOUT_TABLES.intersection(font.keys()):
            del font[table]  # before anything reads it, which is slow
        cutter.populate(unicodes=characters)
        cutter.subset(font)
        font.save(buffer)
        source = f"url(data:font/ttf;base64,{base64.b64encode(buffer.getvalue()).decode('ascii')})"
        rules.append(
            f"@font-face {{ font-family: Report; font-weight: {weight}; font-style: {style}; src: {source} }}"
        )
    return "\n".join(rules)


def _file(name: str) -> Path:
    return Path(font_source_sans_pro.font_directory, f"SourceSansPro-{name}.ttf")


@cache
def _register() -> None:
    for name in ("Regular", "Bold"):
        font_manager.fontManager.addfont(_file(name))


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # Removed or damaged since Matplotlib listed it.
        return frozenset()

"""From the bytes of a text file to its characters."""

import codecs
import itertools
import re
from collections.abc import Iterable

from cfimp.base.names import listing
from cfimp.files.request import CHUNK_BYTES, Request

SAMPLED_LINES = 1000

_WORD = re.compile(rb'[^\s,;|"]+')
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e\u2060]")
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")


def encoding_of(lines: Iterable[bytes], request: Request) -> str:
    """Return the encoding of some lines or cells, with a note unless it is Unicode.

    The detector is shown the words that are not ASCII, since a table's digits would drown them.
    """
    import chardet

    accented = b"\n".join(itertools.islice((line for line in lines if not line.isascii()), SAMPLED_LINES))
    words = [word for word in dict.fromkeys(_WORD.findall(accented)) if not word.isascii()]
    sample = b"\n".join(words)
    sample += b" " * (-len(sample) % 4)  # or the mark of UTF-32 is taken for that of UTF-16
    found = chardet.detect(sample, encoding_era=chardet.EncodingEra.MODERN_WEB, prefer_superset=True)
    encoding = found["encoding"] or "utf-8"
    if not codecs.lookup(encoding).name.startswith("utf"):
        shown = listing([word.decode(encoding, "replace") for word in words])
        request.note(
            f"Its text is read as {encoding}, which gives {shown}. If those look wrong, give the encoding, "
            "such as cp1252 for Western European text."
        )
    return encoding


def decode(data: bytes, request: Request) -> str:
    """Return the text of a file's bytes."""
    encoding = request.encoding or encoding_of(() if data.isascii() else data.splitlines(), request)
    if _BINARY.search(data[:CHUNK_BYTES].decode(encoding, "replace")):
        raise request.error(
            "This is not a text file. Unpack it if it is packed, and give it the ending of its format, "
            "such as .xlsx."
        )
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise request.error(
            f"Line {line} is not valid in the encoding {encoding}. Correct it, or give another encoding."
        ) from error
    # DOS programs end a file with Ctrl-Z, and fixed-width exports pad with NUL.
    return visible(text.rstrip("\x1a").replace("\0", ""))


def visible(text: str) -> str:
    """Remove the marks without width that come with joined files and with text pasted from the web."""
    return text if text.isascii() else _INVISIBLE.sub("", text)

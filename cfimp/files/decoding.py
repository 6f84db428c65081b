"""From the bytes of a text file to its characters."""

import codecs
import re
from collections.abc import Sequence

from cfimp.base.names import listing
from cfimp.files.request import CHUNK_BYTES, Request

# UTF-32 first: its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
SNIFFED_BYTES = 64  # of the first line, whose column names are mostly ASCII

# What Western European text holds beyond ASCII. Another code page, read as cp1252, gives other signs, or
# runs of accented letters.
_LETTERS = "À-ÖØ-öø-ÿœŒ"
_NOT_WESTERN = re.compile(
    f"[^\x00-\x7f{_LETTERS}\xa0€£§°±²³µ·×½¼¾ºª«»¿¡©®´–—‘’“”„…•™]|[{_LETTERS}]{{4}}|[³¼½¾¿£][a-z]{{2}}"
)
_USUAL_ACCENTS = "áéíóúäöüÁÉÍÓÚÄÖÜ"  # most code pages agree on these
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e\u2060]")
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")


def decode(data: bytes, request: Request) -> str:
    """Return the text of a file's bytes."""
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = request.encoding or marked or _unmarked_utf16(data)
    if encoding is None and _BINARY.search(data[:CHUNK_BYTES].decode("latin-1")):
        raise request.error(
            "This is not a text file. Unpack it if it is packed, and give it the ending of its format, "
            "such as .xlsx."
        )
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise request.error(
                f"Line {line} is not valid in the encoding {encoding}. Correct it, or give another encoding."
            ) from error
        check_western([row for row in data.splitlines() if not row.isascii()], f"line {line}", request)
        text = data.decode("cp1252")
    # DOS programs end a file with Ctrl-Z, and fixed-width exports pad with NUL.
    return visible(text.rstrip("\x1a").replace("\0", ""))


def visible(text: str) -> str:
    """Remove the marks without width that come with joined files and with text pasted from the web."""
    return text if text.isascii() else _INVISIBLE.sub("", text)


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:SNIFFED_BYTES]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def check_western(accented: Sequence[bytes], place: str, request: Request) -> None:
    """Note that some lines or cells are read as Western European, if that gives plausible words.

    Otherwise refuse them. One that is not UTF-8 is at `place`.
    """
    in_utf8 = sum(row.decode(errors="ignore").encode() == row for row in accented)
    if in_utf8 >= len(accented) / 2:
        raise request.error(
            f"The file mixes encodings: it is UTF-8, but {place} is not. Retype the accents there."
        )
    joined = b"\n".join(accented)
    if not _NOT_WESTERN.search(text := joined.decode("cp1252", errors="replace")):
        # Another code page can give plausible letters, so the user is shown a word with each.
        by_sign = {
            sign: word
            for word in re.findall(r"[^\s,;|\"]+", text[:CHUNK_BYTES])[::-1]
            for sign in word
            if not sign.isascii()
        }
        words = list(
            dict.fromkeys(by_sign[sign] for sign in sorted(by_sign, key=lambda sign: sign in _USUAL_ACCENTS))
        )
        request.note(
            f"It is not UTF-8, and is read as Windows-1252, which gives {listing(words)}. If those look "
            "wrong, give the encoding, such as cp1250 for Central European text."
        )
        return

    from charset_normalizer import from_bytes

    guess = from_bytes(joined[:CHUNK_BYTES]).best()
    name = guess.encoding if guess else "cp1250"
    raise request.error(
        f"{place.capitalize()} is not UTF-8, and the file does not say which encoding it has. Save it as "
        f"UTF-8, or name its encoding, perhaps read(path, encoding={name!r}) or --encoding {name}."
    )

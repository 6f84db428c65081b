"""Files that are compressed, or packed in a ZIP archive."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from cfimp.base.names import listing
from cfimp.files.request import CHUNK_BYTES, Request, check_size

OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
ENDINGS = (".gz", ".bz2", ".xz", ".zip")
CATALOGUE = ".sas7bcat"


def unpacked(request: Request) -> bytes:
    """Return the file's bytes, decompressed. They are counted first, so that a refusal takes no memory."""
    data = request.path.read_bytes()
    for mark, opener in OPENERS.items():
        if data.startswith(mark):
            with opener(request.path) as stream:
                while stream.read(CHUNK_BYTES):
                    check_size(stream.tell(), request)
                stream.seek(0)
                return stream.read()
    return data


def unpack_into(folder: Path, request: Request, formats: Collection[str]) -> Request:
    """Write out the data file that is inside, and return the request to read it.

    It is taken as text unless its name ends in one of the `formats`.
    """
    with request.parsing("a packed file"):
        inner, content = Path(request.path.stem).suffix.lower(), b""
        if request.path.suffix.lower() != ".zip":
            content = unpacked(request)
        else:
            with zipfile.ZipFile(request.path) as archive:
                member, catalogues = _data_member(archive, request, formats)
                inner, content = _ending(member), _content(archive, member, request)
                for catalogue in catalogues[:1]:
                    (folder / f"data{CATALOGUE}").write_bytes(_content(archive, catalogue, request))
    path = folder / f"data{inner if inner in formats else '.txt'}"
    path.write_bytes(content)
    return replace(request, path=path, name=request.path.name)


def _data_member(
    archive: zipfile.ZipFile, request: Request, formats: Collection[str]
) -> tuple[zipfile.ZipInfo, list[zipfile.ZipInfo]]:
    """Return the only file that can be the data, and any SAS catalogues."""
    # macOS adds hidden files of its own.
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and PurePosixPath(member.filename).name[0] != "."
    ]
    catalogues = [member for member in files if _ending(member) == CATALOGUE]
    tables = [member for member in files if _ending(member) in formats]
    if len(tables) > 1:
        tables = [member for member in tables if "readme" not in member.filename.lower()]
    if len(tables := tables or files) != 1 or len(catalogues) > 1:
        raise request.error(f"It holds {len(files)} files. Unpack it, and give the one with the data.")
    if others := [member.filename for member in files if member not in (*tables, *catalogues)]:
        request.note(f"{tables[0].filename!r} is read, and not {listing(others)}.")
    return tables[0], catalogues


def _ending(member: zipfile.ZipInfo) -> str:
    return PurePosixPath(member.filename).suffix.lower()


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo, request: Request) -> bytes:
    check_size(member.file_size, request)
    with archive.open(member) as stream:
        return stream.read(member.file_size)

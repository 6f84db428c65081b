"""The container of a saved fit: a ZIP file of one JSON document, raw arrays, and their checksum."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.base.machine import memory_bytes
from cfimp.storage.migrations import FORMAT_VERSION

DOCUMENT_NAME, CHECKSUM, ARRAY_SUFFIX = "fit.json", "sha256", ".f8"
MAX_UNPACKED_BYTES = 16 * 2**30  # ten million rows of 200 covariates
MAX_DOCUMENT_BYTES = 2**29  # mostly row labels; parsed JSON takes many times its size in memory
MAX_MEMBERS = 300_000  # under 40 for each of at most 19 contrasts, in two populations and 200 imputed copies
LOADING_COPIES = 3  # the bytes, the arrays made of them, and the checks' temporaries


def pack(document: Mapping[str, Any], arrays: Mapping[str, np.ndarray], name: str) -> bytes:
    """Return the document, and each array as little-endian doubles in row order. Errors use `name`."""
    header = {"format": "cfimp", "version": FORMAT_VERSION}
    members = {DOCUMENT_NAME: json.dumps(header | dict(document), allow_nan=False).encode()}
    members |= {key + ARRAY_SUFFIX: array.astype("<f8").tobytes() for key, array in arrays.items()}
    _check_size(name, {key: len(content) for key, content in members.items()})
    members[CHECKSUM] = _digest(members)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for key, content in members.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same file.
            archive.writestr(zipfile.ZipInfo(key), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def unpack(source: Path | io.BytesIO, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the document and the flat arrays of an intact archive of a known version."""
    try:
        members = _members(source, name)
        document = json.loads(members[DOCUMENT_NAME], parse_constant=str)  # so NaN is no number
        if document["format"] != "cfimp" or type(version := document["version"]) is not int or version < 1:
            raise ValueError("it names no known format")
        if version > FORMAT_VERSION:
            raise CfimpError(
                f"{name} is in format {version}, and this cfimp reads up to {FORMAT_VERSION}. Upgrade cfimp."
            )
        if members.pop(CHECKSUM) != _digest(members):
            raise ValueError("its checksum does not match its contents")
        return document, {
            key.removesuffix(ARRAY_SUFFIX): np.frombuffer(content, "<f8").astype(float)
            for key, content in members.items()
            if key != DOCUMENT_NAME
        }
    except CfimpError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(name, error) from None
    except OSError as error:
        raise CfimpError(f"Cannot read {name}: {error.strerror or error}. Check the file.") from None


def damaged(name: str, cause: Exception) -> CfimpError:
    """Return the error for a file that `Fit.save` cannot have written."""
    reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause)
    return CfimpError(
        f"{name} is not a saved fit, or is damaged or altered ({reason[:200] or 'it ends early'}). "
        "Copy it again, or refit and save."
    )


def _members(source: Path | io.BytesIO, name: str) -> dict[str, bytes]:
    with zipfile.ZipFile(source) as archive:
        entries = archive.infolist()
        sizes = {entry.filename: entry.file_size for entry in entries}
        if not len(sizes) == len(entries) <= MAX_MEMBERS:
            raise ValueError("it has repeated or too many members")
        if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
            raise ValueError("its compression is not deflate")
        _check_size(name, sizes)
        if (needed := LOADING_COPIES * sum(sizes.values())) > memory_bytes():
            raise CfimpError(f"Loading {name} needs about {needed / 1e9:.1f} GB. Use a larger machine.")
        members = {}
        for entry in entries:
            with archive.open(entry) as stream:  # a bounded read, in case the stated size is false
                members[entry.filename] = stream.read(entry.file_size + 1)
        return members


def _check_size(name: str, sizes: Mapping[str, int]) -> None:
    for what, size, limit in (
        ("contents", sum(sizes.values()), MAX_UNPACKED_BYTES),
        ("names and row labels", sizes.get(DOCUMENT_NAME, 0), MAX_DOCUMENT_BYTES),
    ):
        if size > limit:
            raise CfimpError(
                f"The {what} of {name} take {size:,} bytes unpacked; the limit is {limit:,}. "
                "Save a fit with fewer rows or columns."
            )


def _digest(members: Mapping[str, bytes]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(members):
        digest.update(f"{name}\n{len(members[name])}\n".encode())
        digest.update(members[name])
    return digest.hexdigest().encode()

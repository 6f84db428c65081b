"""Writing a file so that it is either complete or untouched."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from cfimp.base.errors import CfimpError


def write_atomically(path: str | os.PathLike[str], data: bytes) -> Path:
    """Write `data` beside `path`, then move it into place, and return the path.

    Missing folders are made. A file that is replaced keeps its permissions, and its owner and group where the
    system allows. A link is written through.
    """
    path = Path(path).expanduser()
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise CfimpError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    draft = target.with_name(f".cfimp-{secrets.token_hex(8)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            if target.exists():
                _copy_owner(target, draft)
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise CfimpError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Close the file if another program has it open, or choose another place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return path


def _copy_owner(source: Path, copy: Path) -> None:
    """Only root may give a file away, but its owner may still pass it to a group of their own."""
    if hasattr(os, "chown"):
        status = source.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(copy, owner, group)

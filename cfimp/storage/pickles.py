"""A pickled fit holds the saved format, which names no module or class, so those are free to move.

The context is left behind, since it may hold functions, and so are the threads, which are this machine's.
"""

import importlib
from collections.abc import Callable
from typing import Any

from cfimp.storage.row_labels import survives
from cfimp.storage.saving import Saved, to_bytes


def pickled(fit: Saved) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return what ``__reduce__`` does. Row labels go beside the saved format, if it turns them into text."""
    index, saved = fit.contrasts[0].study.index, to_bytes(fit, "the pickled fit")
    return pickled_bytes(saved, None if survives(index) else index)


def pickled_bytes(saved: bytes, index: object = None) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return what ``__reduce__`` does, for the contents of a saved file."""
    return importlib.import_module("cfimp")._unpickle_fit, (saved, index)

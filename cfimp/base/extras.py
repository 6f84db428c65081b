"""Importing the libraries that only some users need."""

import importlib
from types import ModuleType

from cfimp.base.errors import CfimpError


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which of cfimp's extras brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CfimpError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'In the cfimp folder, run: pip install ".[{extra}]"'
        ) from error

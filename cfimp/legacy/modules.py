"""Lets pickles and programs find the modules that have moved.

A pickle names each class by its module. `install` makes the old modules importable again, as empty ones
that fetch each old name from its place today.
"""

import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from cfimp.legacy import releases


def _moved() -> dict[str, str | Mapping[str, str]]:
    return {module: place for release in releases() for module, place in release.moved.items()}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        place = _moved()[self.__name__]
        target = f"{place}:{name}" if isinstance(place, str) else place.get(name)
        if target is None or name.startswith("__"):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = target.partition(":")
        return getattr(importlib.import_module(module), attribute)


class _Importer:
    """The finder and loader of the old modules. It is asked last, so only about those that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("cfimp.") and name in _moved()
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """There is no code to run."""


_IMPORTER = _Importer()


def install() -> None:
    """Make the old modules importable."""
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.append(_IMPORTER)

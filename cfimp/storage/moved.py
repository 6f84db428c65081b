"""Lets pickles of the first release find the classes that have since moved or changed.

A pickle names each class by its module. `install` makes the old modules importable again, as empty ones
that fetch each old name from its place today.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CONVERTED = "cfimp.storage.old_pickles"

#: By old module and old name, where that class is now.
MOVED: dict[str, dict[str, str]] = {
    "cfimp.errors": {
        name: f"cfimp.base.errors:{name}"
        for name in ("CfimpError", "UnknownArm", "UnknownKeyword", "WrongType")
    },
    "cfimp.estimate": {},
    "cfimp.estimate.centering": {"Centering": "cfimp.learn.centering:Centering"},
    "cfimp.estimate.importance": {
        "Importances": "cfimp.importance.relearn:Importances",
        "Row": "cfimp.importance.relearn:Shares",
    },
    "cfimp.estimate.scores": {"Scores": f"{_CONVERTED}:OldScores"},
    "cfimp.estimate.sequential": {"Sequential": "cfimp.importance.sequential:Sequential"},
    "cfimp.inputs": {},
    "cfimp.inputs.record": {"Column": "cfimp.study.study:Column", "Study": f"{_CONVERTED}:OldStudy"},
    "cfimp.inputs.source": {"FormulaError": "cfimp.formula.span:FormulaError"},
    "cfimp.model.caveats": {"Caveat": "cfimp:Caveat"},
    "cfimp.model.fitted": {"Fit": "cfimp:Fit"},
    "cfimp.model.results": {"Results": "cfimp.results:Results"},
    "cfimp.model.summary": {"Summary": "cfimp.text.summary:Summary"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = MOVED[self.__name__][name].partition(":")
        return getattr(importlib.import_module(module), attribute)


class _Importer:
    """The finder and loader of the old modules."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """There is no code to run."""


_IMPORTER = _Importer()


def install() -> None:
    """Make the old modules importable."""
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.append(_IMPORTER)

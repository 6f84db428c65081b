"""Lets the pickles of releases 0.1.0 to 0.3.0 find the classes that they name, each by its module.

A class that users hold is found at its place today. Any other that has gone is stood in for by a bag of its
fields, which `cfimp.storage.old_pickles` reads. Those releases pickled named tuples by position, so one that
gains or loses a field must get a new name.
"""

import importlib
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

#: The modules that those pickles name, by folder.
MODULES = {
    "": "errors",
    "base.": "compatibility errors",
    "checks.": "adjustment censoring covariates inputs matching missing rows second_study strata",
    "designs.": "binary centred continuous design dose dose_shape given_propensity ipcw links rate scores "
    "several_arms shortfalls time_to_event two_arms",
    "designs.survival.": "checks life_table mistakes outcomes",
    "effects.": "baseline rules support targeting uncertainty",
    "estimate.": "centering importance scores sequential",
    "forest.": "counted estimators forest runner sample settings",
    "formula.": "span",
    "importance.": "relearn",
    "inputs.": "record source",
    "learn.": "centering",
    "model.": "caveats fitted policy results summary validation",
    "results.": "basis deferred results validated",
    "study.": "parts study",
    "text.": "caveats scales summary validation wording",
}
NAMED = {f"cfimp.{folder}{name}" for folder, names in MODULES.items() for name in names.split()}
#: Where each class that users hold is today.
HOMES = {
    **dict.fromkeys(("CfimpError", "UnknownArm", "UnknownKeyword", "WrongType"), "base.errors"),
    **dict.fromkeys(("CausalForest", "RegressionForest", "NotFitted"), "forest.estimators"),
    "Caveat": "text.caveats",
    "Centering": "learn.centering",
    "FormulaError": "formula.span",
    "Policy": "model.policy",
    "Scores": "study.scores",
    "Settings": "forest.settings",
    "Study": "study.study",
    "Summary": "text.summary",
    "Validation": "model.validation",
}


class Bag:
    """The fields of an object, or the items of a named tuple or of a call."""

    def __new__(cls, *items: Any) -> "Bag":
        bag = super().__new__(cls)
        vars(bag).update({"_items": items} if items else {})
        return bag

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self)["_items"])


class _Module(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "Fit":  # release 0.1.0 called it on its results
            return importlib.import_module("cfimp.model.pickles").fit_of_results
        if name in HOMES and self.__name__ != f"cfimp.{HOMES[name]}":
            return getattr(importlib.import_module(f"cfimp.{HOMES[name]}"), name)
        if name not in HOMES and (name[0].isupper() or name == "edition_of") and not self._is_loading():
            return type(name, (Bag,), {})
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def _is_loading(self) -> bool:
        return getattr(self.__spec__, "_initializing", False)


class _Source(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)


class _Finder:
    """Finds those modules: today's own code, if there is any, with the names that it has lost."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not (name.startswith("cfimp.") and any(f"{old}.".startswith(f"{name}.") for old in NAMED)):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # a folder that is left behind has no origin
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        if name in NAMED and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Source(name, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Module(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """There is no code to run."""


def install() -> None:
    """Make the modules importable."""
    sys.meta_path.insert(0, _Finder())

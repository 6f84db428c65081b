"""The hooks through which `cfimp.legacy` keeps what users saved, and what they wrote, working.

A fit has an `Edition`, which may replace any function that is marked `replaceable`. A `Lasting` class asks
for the members that it has lost, and for its fields if it was pickled with others. No code that uses these
knows what any release did.
"""

import functools
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from cfimp.version import __version__

P = ParamSpec("P")
R = TypeVar("R")

STAMP = "_pickled_by"  # the key of the version in a pickled object's state
#: The qualified name of each function that is `replaceable`.
REPLACEABLE: set[str] = set()


@dataclass(frozen=True, eq=False)
class Edition:
    """The ``version`` that made a fit, and by name the functions that it computed in another way."""

    version: str
    replacements: Mapping[str, Callable[..., Any]]

    def __reduce__(self) -> tuple[Callable[[str], "Edition"], tuple[str]]:
        return edition_of, (self.version,)


CURRENT = Edition(__version__, {})


def edition_of(version: str) -> Edition:
    """Return the edition of the fits that a version of the package made."""
    return CURRENT if version == __version__ else Edition(version, _legacy().replacements(version))


def replaceable(function: Callable[P, R]) -> Callable[P, R]:
    """Let a fit's edition replace a function. One argument must be an `Edition`, or have an ``edition``."""
    name = function.__qualname__
    REPLACEABLE.add(name)

    @functools.wraps(function)
    def dispatch(*arguments: P.args, **options: P.kwargs) -> R:
        candidates = (getattr(given, "edition", given) for given in (*arguments, *options.values()))
        edition = next(found for found in candidates if isinstance(found, Edition))
        return edition.replacements.get(name, function)(*arguments, **options)

    return dispatch


class Lasting:
    """A class that users' pickles, programs or templates can hold. Its members are free to change."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {STAMP: __version__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_current = state.pop(STAMP, None) == __version__
        vars(self).update(state if is_current else _legacy().current_state(self, state))

    if not TYPE_CHECKING:  # which should still find a misspelt or a former name

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and (member := _legacy().former_member(self, name)):
                return member(self)
            return object.__getattribute__(self, name)  # raises the usual error


def with_former_names(**variables: Any) -> dict[str, Any]:
    """Return a template's variables, also under any names that they have had."""
    return variables | {old: variables[new] for old, new in _legacy().template_names().items()}


def _legacy() -> ModuleType:
    return importlib.import_module("cfimp.legacy")

"""What a release's file declares."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
#: A function from the fields of one release to those of the next.
Upgrade = Callable[[dict[str, Any]], dict[str, Any]]


@dataclass
class Release:
    """The ways in which one release differs from the next.

    Attributes
    ----------
    version, format
        The release, and the format of the fits that it saved.
    moved
        By module that is gone, the module that took its place; or else, by name, a ``"module:name"``.
    migration
        From its saved document to one of the next format.
    template_names
        Today's name for each variable that its templates knew by another.
    replacements, members, pickles
        Filled by the three decorators.
    """

    version: str
    format: int
    moved: Mapping[str, str | Mapping[str, str]]
    migration: Upgrade | None = None
    template_names: Mapping[str, str] = field(default_factory=dict)
    replacements: dict[str, Callable[..., Any]] = field(default_factory=dict)
    members: dict[tuple[str, str], Callable[[Any], Any]] = field(default_factory=dict)
    pickles: dict[str, Upgrade] = field(default_factory=dict)

    def replaces(self, *names: str) -> Callable[[F], F]:
        """Use a function, for this release's fits, in place of the replaceable ones with these names."""
        return _filing(self.replacements, lambda _: names)

    def member_of(self, kind: str) -> Callable[[F], F]:
        """Offer a function as a property of a class that had one of its name."""
        return _filing(self.members, lambda function: [(kind, function.__name__)])

    def unpickles(self, kind: str) -> Callable[[F], F]:
        """Pass the pickled fields of a class through a function, which leaves later releases' alone."""
        return _filing(self.pickles, lambda _: [kind])


def version_key(version: str) -> tuple[int, ...]:
    """Return what versions are sorted by."""
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def _filing(table: dict[Any, Any], keys: Callable[[Any], Any]) -> Callable[[F], F]:
    def file(function: F) -> F:
        table.update(dict.fromkeys(keys(function), function))
        return function

    return file

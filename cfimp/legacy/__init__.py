"""All that exists only for earlier releases: a file for each, and here the look-ups across those files.

The files are loaded only when something asks for what is not in today's package.
"""

import importlib
import pkgutil
import re
from collections.abc import Callable
from functools import cache
from typing import Any

from cfimp.legacy.release import Release, version_key


@cache
def releases() -> list[Release]:
    """Return the ``release`` of each file here that is named after a version, oldest first."""
    names = [module.name for module in pkgutil.iter_modules(__path__) if re.match(r"v\d", module.name)]
    found = [importlib.import_module(f"{__name__}.{name}").release for name in names]
    return sorted(found, key=lambda release: version_key(release.version))


def replacements(version: str) -> dict[str, Callable[..., Any]]:
    """Return the functions that have changed since a version, each as it was before its first change."""
    since = [release for release in releases() if version_key(release.version) >= version_key(version)]
    return {name: old for release in reversed(since) for name, old in release.replacements.items()}


def former_member(thing: object, name: str) -> Callable[[Any], Any] | None:
    """Return the function that gives a member which an object's class has lost, if there is one."""
    keys = [(kind.__name__, name) for kind in type(thing).__mro__]
    return next((r.members[key] for key in keys for r in reversed(releases()) if key in r.members), None)


def template_names() -> dict[str, str]:
    """Return today's name for each variable of the templates that has been renamed."""
    return {old: new for release in releases() for old, new in release.template_names.items()}


def current_state(thing: object, state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of an object that any release pickled, as its class has them today."""
    for release in releases():
        for kind in type(thing).__mro__:
            if upgrade := release.pickles.get(kind.__name__):
                state = upgrade(state)
    return state


def current_document(document: dict[str, Any]) -> dict[str, Any]:
    """Return the document of a saved fit in today's format."""
    for release in releases():
        if release.migration is not None and document["version"] == release.format:
            document = release.migration(document) | {"version": release.format + 1}
    return document

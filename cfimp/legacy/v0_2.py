"""Release 0.2.0: its saved format and pickles, and what its programs and templates read."""

from typing import Any

from cfimp.base.compatibility import edition_of
from cfimp.legacy.release import Release

BASE = ("arrays", "atomic", "blas", "errors", "extras", "fact", "garbage", "machine", "names", "seeds")


def _version(state: dict[str, Any]) -> str:
    """It marked the fits of the release before it with a flag."""
    return "0.1.0" if state["first_release"] else release.version


def _to_format_3(document: dict[str, Any]) -> dict[str, Any]:
    return document | {"edition": _version(document["study"])}


release = Release(
    "0.2.0",
    format=2,
    migration=_to_format_3,
    moved={
        **{f"cfimp.{name}": f"cfimp.base.{name}" for name in BASE},
        **{f"cfimp.{name}": f"cfimp.cli.{name}" for name in ("arguments", "commands", "export")},
    },
)


@release.unpickles("Study")
@release.unpickles("Centred")
def _with_edition(state: dict[str, Any]) -> dict[str, Any]:
    if "first_release" not in state:
        return state
    rest = {name: value for name, value in state.items() if name != "first_release"}
    return rest | {"edition": edition_of(_version(state))}


@release.member_of("Study")
@release.member_of("Centred")
def first_release(holder: Any) -> bool:
    return holder.edition.version == "0.1.0"

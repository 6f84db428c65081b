"""The table that gives each kind of fact its words."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from cfimp.base.fact import Fact
from cfimp.text.caveats.voice import Voice

Say = TypeVar("Say", bound=Callable[[Any, Voice], str])


class Phrasing(NamedTuple):
    """A fact's ``title`` in the report, the function that will ``say`` it, and a ``brief`` for page one."""

    title: str
    say: Callable[[Any, Voice], str]
    brief: str


PHRASINGS: dict[type[Fact], Phrasing] = {}


def wording_of(kind: type[Fact], title: str, brief: str = "") -> Callable[[Say], Say]:
    """Register the decorated function as the wording of a kind of fact.

    Give a `brief` if the full wording needs terms that page one of the report has not explained. In it,
    ``{participants}`` stands for the rows.
    """

    def register(say: Say) -> Say:
        PHRASINGS[kind] = Phrasing(title, say, brief)
        return say

    return register

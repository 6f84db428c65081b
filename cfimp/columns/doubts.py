"""Doubts: the data can be read in ways that give different results, and only the user knows which is meant.

They are gathered while a study is read. One error then lists them all, with the call for each reading.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.formula.span import Span

Arguments = Mapping[str, Any]


class Reading(NamedTuple):
    """What the data may mean, and how a call says so: by other ``text`` for a ``span``, and by ``arguments``.

    The span is of the formula or of the subset.
    """

    meaning: str
    span: Span | None = None
    text: str = ""
    arguments: Arguments = {}

    def changes(self, given: Arguments) -> dict[str, Any]:
        """Return the arguments that differ from those `given`. A subset, and codes, are added to those."""
        changes, span = dict(self.arguments), self.span
        for name in ("formula", "subset"):
            if span and given.get(name) == span.formula:
                changes[name] = span.formula[: span.start] + self.text + span.formula[span.end :]
                changes.pop("missing", None)  # which says the same where the formula cannot be changed
        if "subset" in self.arguments and given.get("subset"):
            changes["subset"] = f"({given['subset']}) & {changes['subset']}"
        if "missing" in changes and (codes := given.get("missing")) is not None:
            by_column = codes if isinstance(codes, Mapping) else {"": codes}
            ((name, more),) = changes["missing"].items()
            changes["missing"] = {**by_column, name: [*np.ravel(by_column.get(name, [])).tolist(), *more]}
        return changes


class Doubt(NamedTuple):
    """A ``finding`` in the data, and its ``readings``."""

    finding: str
    readings: Sequence[Reading]


class Doubtful(CfimpError):
    """The error that lists some ``doubts``."""

    def __init__(self, message: str, doubts: Sequence[Doubt] = ()) -> None:
        super().__init__(message)
        self.doubts = doubts

    @classmethod
    def of(
        cls, doubts: Sequence[Doubt], write: Callable[[Reading], str] = lambda one: one.text
    ) -> "Doubtful":
        """Return the error. `write` gives the call for a reading, or nothing if there can be none."""
        passages = []
        for k, (finding, readings) in enumerate(doubts, 1):
            calls = [f"\n  If {one.meaning}:\n    {call}" for one in readings if (call := write(one))]
            passages.append((f"{k}. " if len(doubts) > 1 else "") + finding + "".join(calls))
        opening = (
            [f"The data leave {len(doubts)} doubts. Make one of the changes for each."]
            if len(doubts) > 1
            else []
        )
        return cls("\n".join(opening + passages), doubts)


def as_numbers(meaning: str, span: Span, name: str = "") -> Reading:
    """Return the reading that declares plain numbers: those of a `span`, or a column that its dot holds."""
    return Reading(meaning, span, f"numeric({name}) + ." if span.text == "." else f"numeric({span.text})")

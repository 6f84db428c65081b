"""The two audiences of a caveat, and the table that gives each kind of fact its words."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from cfimp.base.fact import Fact
from cfimp.study.study import Study
from cfimp.text import numbers
from cfimp.text.wording import Wording

MAX_NAMED = 5  # enough to act on, and short enough to read

Say = TypeVar("Say", bound=Callable[[Any, "Voice"], str])


@dataclass(frozen=True)
class Voice:
    """Speaks to the analyst, with column names and calls; or to the report's ``reader``, with labels."""

    words: Wording
    reader: bool

    @property
    def study(self) -> Study:
        """The study that is spoken of."""
        return self.words.study

    @property
    def rows(self) -> str:
        """The rows, in the plural."""
        return self.either("rows", self.words.participants)

    def count(self, rows: int) -> str:
        """Count rows."""
        return self.either(numbers.count(rows, "row"), self.words.people(rows))

    def where(self, level: str) -> str:
        """Say which arm some rows are in, after a space; nothing if `level` is empty."""
        return level and " " + self.either(f"where {self.treatment} is {level}", self.words.with_arm(level))

    def level(self, column: str, level: str) -> str:
        """Name a value of a covariate."""
        return self.either(level, self.words.level(column, level))

    def either(self, to_analyst: str, to_reader: str = "") -> str:
        """Choose between two wordings of a passage."""
        return to_reader if self.reader else to_analyst

    def name(self, name: str) -> str:
        """Name a column or a term."""
        return self.either(name, self.words.name(name))

    def names(self, names: Iterable[str]) -> list[str]:
        """Name several, which will stand in one sentence."""
        return self.words.names(names) if self.reader else list(names)

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.either(self.study.outcome, self.words.outcome)

    @property
    def treatment(self) -> str:
        """The treatment's name."""
        return self.name(self.study.treatment)

    def signed(self, value: float) -> str:
        """Write a number that may be negative."""
        return self.either(f"{value:z.2f}", numbers.number(value))

    def p(self, value: float) -> str:
        """Write a p-value."""
        return numbers.p_clause(value, self.either(" ", numbers.NO_BREAK))


def first_few(items: Iterable[str], separator: str = ", ") -> str:
    """List the first items, and count the rest."""
    items = list(items)
    rest = len(items) - MAX_NAMED
    return separator.join(items[:MAX_NAMED]) + (f"{separator}and {rest:,} more" if rest > 0 else "")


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

"""The two audiences of a caveat."""

from collections.abc import Iterable
from dataclasses import dataclass

from cfimp.study.study import Study
from cfimp.text import numbers
from cfimp.text.wording import Wording

MAX_NAMED = 5  # enough to act on, and short enough to read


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

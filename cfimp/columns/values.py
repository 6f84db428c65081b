"""A column in the one form that the rest of the package uses: numbers, or codes with levels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import NUMBER, fold, level_name, listing
from cfimp.columns.doubts import Doubt, Doubtful, Reading

BOOLEAN = ("False", "True")
_SAME_LEVEL = {"false": "0", "true": "1"}

MAX_DISCRETE_VALUES = 20  # a number with more values than this is close enough to continuous


@dataclass
class Remarks:
    """What the user must be told about their input, or asked: each thing once, in order."""

    notes: dict[str, None] = field(default_factory=dict)
    doubts: dict[str, Doubt] = field(default_factory=dict)
    #: The columns whose dates became days.
    dates: set[str] = field(default_factory=set)

    def note(self, message: str) -> None:
        self.notes[message] = None

    def doubt(self, finding: str, *readings: Reading, about: str = "") -> None:
        """Record a doubt, unless there is one already `about` the same thing."""
        self.doubts.setdefault(about or finding, Doubt(finding, readings))

    def raise_doubts(self, settled: Callable[[Doubt], bool] = lambda doubt: False) -> None:
        """Stop if there are any, but for those that are `settled`."""
        if doubts := [doubt for doubt in self.doubts.values() if not settled(doubt)]:
            raise Doubtful.of(doubts) from None


@dataclass(frozen=True, eq=False)
class Values:
    """Numbers, or codes into ``levels``. NaN is missing; infinity marks a result that is undefined.

    An ``ordered`` factor may have been ``declared`` with more levels than these. A whole entry's values
    know how it was ``written`` in the formula, so that a remedy can quote it.
    """

    data: Floats
    levels: tuple[str, ...] | None = None
    ordered: bool = False
    declared: tuple[str, ...] = ()
    written: str = ""

    @property
    def order(self) -> tuple[str, ...]:
        """An ordered factor's levels from the lowest, with those that no row has."""
        return (self.declared or self.levels or ()) if self.ordered else ()

    @property
    def missing(self) -> NDArray[np.bool_]:
        return np.isnan(self.data)

    def has_many_numbers(self) -> bool:
        """Say whether these are numbers with more than two distinct values."""
        return self.levels is None and len(np.unique(self.data[~self.missing])) > 2

    def recode(self, targets: Sequence[float]) -> Floats:
        """Replace each level's code by that level's target."""
        result = self.data.copy()
        known = np.isfinite(result)
        result[known] = np.asarray(targets, dtype=float)[result[known].astype(np.intp)]
        return result

    def numbers(self) -> Floats | None:
        """Return the values as numbers, or None if they are text."""
        if self.levels is None:
            return self.data
        words = [_SAME_LEVEL.get(fold(level), level) for level in self.levels]
        return self.recode([float(w) for w in words]) if all(map(NUMBER.fullmatch, words)) else None

    def as_factor(self) -> Values:
        """Return a factor of the levels that occur."""
        known = np.isfinite(self.data)
        present, codes = np.unique(self.data[known], return_inverse=True)
        data = self.data.copy()
        data[known] = codes
        levels = (level_name(v) if self.levels is None else self.levels[int(v)] for v in present)
        return Values(data, tuple(levels), self.ordered, self.order)


def find_levels(wanted: Sequence[str], levels: Sequence[str]) -> list[int | None]:
    """Return each name's position in ``levels``: the exact one, or else the only one that is alike."""
    exact = {level: at for at, level in enumerate(levels)}
    alike: dict[str, int | None] = {}
    for at, level in enumerate(levels):
        key = _key(level)
        alike[key] = None if key in alike else at
    return [exact[name] if name in exact else alike.get(_key(name)) for name in wanted]


def _key(level: str) -> str:
    key = fold(level)
    return _SAME_LEVEL.get(key, key.removesuffix(".0"))


def rows_phrase(index: pd.Index, where: NDArray[np.bool_]) -> str:
    """Count the rows at ``where`` and give the first few of their index labels."""
    labels = index[where].tolist()
    return f"{len(labels):,} row{'' if len(labels) == 1 else 's'} (index {listing(labels)})"


def require_finite(data: Floats, name: str, index: pd.Index) -> None:
    """Refuse infinite values."""
    if np.isinf(data).any():
        raise CfimpError(
            f"Column {name!r} is infinite in {rows_phrase(index, np.isinf(data))}. "
            "Correct these values or set them to missing."
        )


@dataclass(frozen=True)
class Column:
    """One column of the covariate matrix.

    Attributes
    ----------
    name
        The data's column, or the expression as written in the formula.
    variable
        The variable that it is dropped with: ``x`` for ``log(x)``.
    levels
        A factor's levels, in the order of their codes; None for a number.
    ordered
        Whether that order means something.
    """

    name: str
    variable: str
    levels: tuple[str, ...] | None = None
    ordered: bool = False

    def is_discrete(self, values: Floats) -> bool:
        """Say whether this column, with these values, is a factor or a number with few values."""
        return self.levels is not None or len(np.unique(values[~np.isnan(values)])) <= MAX_DISCRETE_VALUES

    def subgroups(self, values: Floats) -> Iterator[tuple[str | float | None, Mask]]:
        """Yield None with the rows that lack a value, and each value of a discrete column with its rows."""
        yield None, np.isnan(values)
        if self.is_discrete(values):
            for value in np.unique(values[~np.isnan(values)]):
                yield self.levels[int(value)] if self.levels else float(value), values == value

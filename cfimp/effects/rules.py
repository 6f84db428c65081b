"""A policy tree, or rule for whom to treat: a small tree of conditions on the modifiers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.names import level_name, quoted
from cfimp.columns.cleaning import iso_date
from cfimp.formula.parser import parse_formula
from cfimp.formula.shapes import with_arguments
from cfimp.study.study import Study


class Condition(NamedTuple):
    """A ``column`` is at most ``cut``, or has one of the ``codes``, or if ``missing``, has no value."""

    column: int
    cut: float = -np.inf
    codes: tuple[float, ...] = ()
    missing: bool = False

    def holds(self, values: Floats) -> Mask:
        """Say which of the column's values meet the condition."""
        return (values <= self.cut) | np.isin(values, self.codes) | (np.isnan(values) & self.missing)


#: The conditions on the way to a leaf, each with whether it must hold.
Path = tuple[tuple[Condition, bool], ...]


class Rule(NamedTuple):
    """A leaf that gives one ``arm``; or a ``condition``, with the rules for when it holds and when not."""

    arm: int = 0
    condition: Condition | None = None
    branches: tuple[Rule, ...] = ()

    @classmethod
    def split(cls, condition: Condition, yes: Rule, no: Rule) -> Rule:
        """Return a rule with two branches, unless they are the same."""
        return yes if yes == no else cls(0, condition, (yes, no))

    def leaves(self, path: Path = ()) -> Iterator[tuple[Path, int]]:
        """Yield each leaf's conditions and arm."""
        if self.condition is None:
            yield path, self.arm
            return
        for branch, holds in zip(self.branches, (True, False), strict=True):
            yield from branch.leaves((*path, (self.condition, holds)))

    @property
    def columns(self) -> set[int]:
        """The columns that it asks about."""
        return {condition.column for path, _ in self.leaves() for condition, _ in path}

    def arms(self, X: Floats) -> Codes:
        """Return the arm for each row."""
        chosen = np.zeros(len(X), np.int64)
        for path, arm in self.leaves():
            chosen[rows_on(path, X)] = arm
        return chosen


def rows_on(path: Path, X: Floats) -> Mask:
    """Return the rows that take a path."""
    rows = np.ones(len(X), bool)
    for condition, holds in path:
        rows &= condition.holds(X[:, condition.column]) == holds
    return rows


def describe(
    path: Path,
    study: Study,
    name: Callable[[str], str] = str,
    level: Callable[[str, str], str] = lambda column, level: level,
    amount: Callable[[str, str], str] = lambda column, number: number,
    joints: tuple[str, str] = (" is ", ", and "),
) -> str:
    """Write a path in words, with each column once.

    The functions give display names, and add a unit. The `joints` follow a name, and a clause.
    """
    clauses = []
    for j in dict.fromkeys(condition.column for condition, _ in path):
        steps, column = [step for step in path if step[0].column == j], study.names.columns[j]
        values = np.unique(study.X[:, j])  # NaN, if any, comes last
        allowed = values[np.all([condition.holds(values) == holds for condition, holds in steps], axis=0)]
        known, spell = (
            allowed[~np.isnan(allowed)],
            iso_date if column.name in study.names.dates else level_name,
        )
        if column.levels is not None or len(known) <= 1:
            parts = [level(column.name, column.levels[int(v)] if column.levels else spell(v)) for v in known]
        else:
            low = max((condition.cut for condition, holds in steps if not holds), default=-np.inf)
            high = min((condition.cut for condition, holds in steps if holds), default=np.inf)
            limits = [
                f"{word} {spell(cut)}"
                for word, cut in (("above", low), ("at most", high))
                if np.isfinite(cut)
            ]
            parts = [amount(column.name, " and ".join(limits)) if limits else "known"]
        parts += ["missing"] if len(known) < len(allowed) else []
        clauses.append(name(column.name) + joints[0] + " or ".join(dict.fromkeys(parts)))
    return joints[1].join(clauses) or "everyone"


def as_expression(path: Path, study: Study) -> str:
    """Write a path in the language of formulas. It is true or false in every row, and never missing."""
    parsed, clauses = parse_formula(study.formula), []
    entries = (entry for term in (*parsed.modifiers, *parsed.adjust_only) for entry in with_arguments(term))
    expressions = {entry.name for entry in entries if entry.expression is not None}
    for condition, holds in path:
        column, values = study.names.columns[condition.column], study.X[:, condition.column]
        name = f"({column.name})" if column.name in expressions else quoted(column.name)
        known = np.unique(values[~np.isnan(values)])
        if column.levels is None and np.isfinite(condition.cut):
            cut = (
                repr(iso_date(condition.cut))
                if column.name in study.names.dates
                else level_name(condition.cut)
            )
            test = f"{name} {'<=' if holds else '>'} {cut}"
        else:
            allowed = known[condition.holds(known) == holds]
            written = [repr(column.levels[int(v)]) if column.levels else level_name(v) for v in allowed]
            test = (
                f"{name} == {written[0]}"
                if len(written) == 1
                else (f"{name} in [{', '.join(written)}]" if written else "")
            )
        if np.isnan(values).any():
            if condition.missing == holds:
                test = f"({test} | isna({name}))" if test else f"isna({name})"
            else:
                test = f"{test} & !isna({name})"
        clauses.append(test)
    return " & ".join(clauses)

"""Which covariates a formula means: their matrix, and the rows of the importance table that they make."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing, quoted, suggestion
from cfimp.columns.evaluation import Evaluator, sources
from cfimp.columns.expansion import expand, variables_of
from cfimp.columns.factors import MAX_LEVELS
from cfimp.columns.scope import Scope
from cfimp.columns.values import Column
from cfimp.formula.parser import Formula
from cfimp.formula.part import Entry
from cfimp.formula.specials import read_surv

MAX_COLUMNS = 10_000  # importance needs a forest for each, so real studies stop in the hundreds

Terms = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Covariate:
    """An entry, the columns that it is computed from, and the variable that it belongs to."""

    entry: Entry
    sources: tuple[str, ...]
    variable: str


@dataclass(frozen=True)
class Layout:
    """The covariates, each once, and the rows of the importance table."""

    modifiers: tuple[Covariate, ...]
    adjust_only: tuple[Covariate, ...]
    terms: Terms
    groups: Terms


def lay_out(formula: Formula, scope: Scope, named_groups: Mapping[str, Sequence[str]] | None) -> Layout:
    """Expand the dot, apply removals, and form the terms. The design's columns must already be required."""
    roles = {
        "outcome": _covariate(formula.outcome, scope),
        "treatment": _covariate(formula.treatment, scope),
    }
    if roles["outcome"].variable == roles["treatment"].variable:
        raise formula.treatment.span.error("The outcome and the treatment are the same column.")
    if surv := read_surv(formula.outcome, scope.context):
        for name, part in zip(("time", "status", "competing event"), surv[:3], strict=True):
            if part is not None:
                roles[f"outcome's {name}"] = taken = _covariate(part, scope)
                if taken.variable == roles["treatment"].variable:
                    raise part.span.error(f"The treatment cannot be the outcome's {name} too.")
    _require_markers(formula, scope, roles)
    reserved = set(scope.spellings)
    for entry in (*formula.modifiers, *formula.adjust_only):
        for variable in () if entry.is_dot else variables_of(entry, scope):
            _check_role(_covariate(variable, scope), roles)
    modifiers, adjusted = (
        [_covariate(entry, scope) for entry in part] for part in expand(formula, scope, reserved)
    )
    if not modifiers:
        raise formula.modifier_part.span.error("No column is left to be a modifier. Name at least one.")
    if (count := len(modifiers) + len(adjusted)) > MAX_COLUMNS:
        raise CfimpError(f"The formula has {count:,} covariates; the limit is {MAX_COLUMNS:,}. Use fewer.")
    terms, groups = _terms(modifiers)
    _add_named_groups(named_groups, {c.variable for c in modifiers}, terms, groups)
    _check_distinct([*modifiers, *adjusted])
    return Layout(_once(modifiers), _adjust_only(adjusted, modifiers, scope), terms, groups)


def _covariate(entry: Entry, scope: Scope) -> Covariate:
    columns = sources(entry, scope)
    return Covariate(entry, columns, columns[0] if len(columns) == 1 else entry.name)


def _require_markers(formula: Formula, scope: Scope, roles: dict[str, Covariate]) -> None:
    """Record the columns of the markers as used, which keeps them out of the dot."""
    for marker, columns in formula.marked.items():
        for column in columns:
            sources(column, scope)
            for role, taken in roles.items():
                if column.name == taken.entry.name:
                    raise column.span.error(
                        f"{column.name!r} is the {role}, so it cannot be in {marker}() too."
                    )


def _check_role(covariate: Covariate, roles: dict[str, Covariate]) -> None:
    """Refuse the outcome or treatment as a covariate. The baseline of I(after - before) is a fair one."""
    for role, taken in roles.items():
        if not covariate.entry.removed and taken.variable in (
            covariate.variable,
            *covariate.sources,
        ):
            raise covariate.entry.span.error(
                f"{taken.variable!r} is the {role}, so it cannot be a covariate too."
            )


def _check_distinct(covariates: Iterable[Covariate]) -> None:
    computed: dict[str, bool] = {}
    for entry in (covariate.entry for covariate in covariates):
        if computed.setdefault(entry.name, entry.expression is None) != (entry.expression is None):
            raise entry.span.error(f"{entry.name!r} is both a column and an expression. Rename the column.")


def _once(covariates: Iterable[Covariate]) -> tuple[Covariate, ...]:
    return tuple({covariate.entry.name: covariate for covariate in covariates}.values())


def _adjust_only(
    adjusted: list[Covariate], modifiers: list[Covariate], scope: Scope
) -> tuple[Covariate, ...]:
    names = {c.entry.name for c in modifiers}
    variables = {c.variable for c in modifiers}
    if twice := [c.entry.name for c in _once(adjusted) if c.entry.name in names]:
        scope.remarks.note(
            f"Modifiers are adjusted for already, so the third part need not list {listing(twice)}."
        )
    if any(c.entry.groups for c in adjusted):
        scope.remarks.note(
            "Parentheses make no group among adjust-only covariates, which have no importance."
        )
    return _once(
        replace(c, variable=c.entry.name) if c.variable in variables else c
        for c in adjusted
        if c.entry.name not in names
    )


def _terms(modifiers: list[Covariate]) -> tuple[Terms, Terms]:
    rows: dict[int | str, dict[str, None]] = {}
    for covariate in modifiers:
        keys: Sequence[int | str] = covariate.entry.groups or (covariate.variable,)
        for key in keys:
            rows.setdefault(key, {})[covariate.variable] = None
    distinct: dict[frozenset[str], tuple[str, ...]] = {}
    for row in rows.values():
        distinct.setdefault(frozenset(row), tuple(row))
    terms = {(m[0] if len(m) == 1 else group_name(m)): m for m in distinct.values()}
    return terms, {label: members for label, members in terms.items() if len(members) > 1}


def _add_named_groups(
    named: Mapping[str, Sequence[str]] | None,
    variables: set[str],
    terms: Terms,
    groups: Terms,
) -> None:
    """Add a row for each named group. One with the members of a group in the formula takes its place."""
    if named is None:
        return
    if not isinstance(named, Mapping):
        raise CfimpError(
            "groups must be 'auto' or a dict such as {'Smoking': ['smokeyrs', 'smokeintensity']}."
        )
    unnamed = {frozenset(members): label for label, members in groups.items()}
    for label, given in named.items():
        if not isinstance(label, str) or not label.strip() or label in variables or label in terms:
            raise CfimpError(f"The group name {label!r} must be text that no variable or other term has.")
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        members = (
            tuple(dict.fromkeys(map(str, sorted(given) if isinstance(given, set) else given)))
            if listed
            else ()
        )
        if not members:
            raise CfimpError(f"The group {label!r} must be a list of one or more modifiers.")
        for member in members:
            if member not in variables:
                raise CfimpError(
                    f"The group {label!r} lists {member!r}, which is not a modifier in the formula. "
                    + suggestion(member, sorted(variables))
                )
        if (replaced := unnamed.pop(frozenset(members), None)) is not None:
            del terms[replaced], groups[replaced]
        terms[label] = groups[label] = members


def group_name(members: Iterable[str]) -> str:
    """Return the name of a group that the user did not name, as a formula writes it: ``(a + b)``."""
    return f"({' + '.join(members)})"


def encode(layout: Layout, evaluator: Evaluator) -> tuple[Floats, tuple[Column, ...]]:
    """Return the matrix of modifiers and adjust-only covariates, and its columns."""
    covariates = (*layout.modifiers, *layout.adjust_only)
    matrix = np.empty((len(evaluator.scope.rows), len(covariates)), order="F")  # it is read column by column
    columns = []
    flat = []
    for at, covariate in enumerate(covariates):
        name = covariate.entry.name
        values = evaluator.evaluate(covariate.entry)
        if values.levels is not None:
            values = values.as_factor()
        if (count := len(values.levels or ())) > MAX_LEVELS:
            raise _too_many_levels(covariate, count, rows=int((~values.missing).sum()))
        matrix[:, at] = values.data
        columns.append(
            Column(
                name,
                covariate.variable,
                values.levels or None,
                values.ordered and count > 0,
            )
        )
        if values.missing.all() or (values.data == values.data[0]).all():
            flat.append(name)
    if {covariate.entry.name for covariate in layout.modifiers} <= set(flat):
        raise CfimpError(
            f"No modifier varies: the rows used all have the same value, or none, in {listing(flat)}. "
            "Name a modifier that differs between rows."
        )
    if flat:
        evaluator.scope.remarks.note(
            f"The rows used all have the same value, or none, in {listing(flat)}. Such a covariate explains "
            "nothing."
        )
    return matrix, tuple(columns)


def _too_many_levels(covariate: Covariate, count: int, rows: int) -> CfimpError:
    entry = covariate.entry
    swept_in = entry.span.text == "."
    without = f"(. - {quoted(entry.name)})" if entry.crossed else f". - {quoted(entry.name)}"
    leave_out = f"write {without} in place of the dot" if swept_in else "delete it from the formula"
    if count > rows / 2:
        return entry.span.error(
            f"{entry.name!r} looks like an identifier or free text: it has {count:,} different values in "
            f"{rows:,} rows, and a factor may have {MAX_LEVELS:,}. To leave it out, {leave_out}."
        )
    return entry.span.error(
        f"{entry.name!r} has {count:,} levels; the limit is {MAX_LEVELS:,}. Merge its rare levels, or "
        f"{leave_out}. If it identifies people or sites with several rows each, give it as the "
        "cluster instead."
    )


def variable_columns(covariates: Sequence[Covariate], start: int = 0) -> dict[str, tuple[int, ...]]:
    """Return each variable's own columns, followed by those computed from it and other variables."""
    columns: dict[str, list[int]] = {}
    for at, covariate in enumerate(covariates, start):
        columns.setdefault(covariate.variable, []).append(at)
    for at, covariate in enumerate(covariates, start):
        for source in covariate.sources:
            if source != covariate.variable and source in columns:
                columns[source].append(at)
    return {variable: tuple(positions) for variable, positions in columns.items()}

"""From the terms as written to the entries that they stand for: the dot, removals, curves and intercepts."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from cfimp.base.names import listing, quoted
from cfimp.columns.evaluation import is_column, sources
from cfimp.columns.identifiers import is_identifier
from cfimp.columns.scope import Scope
from cfimp.formula.algebra import remaining
from cfimp.formula.parser import Formula
from cfimp.formula.part import NESTINGS, Entry, Part, as_call
from cfimp.formula.shapes import JOINT_CURVES, as_shape, curve_arguments, relevelled
from cfimp.formula.tokens import INTERCEPTS


def is_intercept(entry: Entry, scope: Scope) -> bool:
    """Say whether an entry is a 0 or a 1 that names no column."""
    return entry.span.text in INTERCEPTS and not scope.has(entry.name)


def variables_of(entry: Entry, scope: Scope) -> list[Entry]:
    """Return what a forest takes from an entry: ``x`` from ``ns(x, 3)``, and nothing from an intercept."""
    return [] if is_intercept(entry, scope) else _unshaped(entry, scope)


def _unshaped(entry: Entry, scope: Scope) -> list[Entry]:
    if (call := as_shape(entry, scope.context)) is None:
        return [entry]
    if call.name == "relevel":
        inner = [relevelled(call)]
    else:
        first, *others = curve_arguments(call)
        if call.name not in JOINT_CURVES:
            for other in others:
                if other.expression is None and scope.has(other.name):
                    raise other.span.error(f"{call.name}() takes one column. Add this one with +.")
            others = []
        others += [call.options["by"]] if "by" in call.options else []
        inner = [first, *(other for other in others if _uses_a_column(other, scope))]
    return [
        replace(
            variable,
            groups=entry.groups,
            removed=entry.removed,
            crossed=entry.crossed,
            reference=entry.reference or variable.reference,
        )
        for argument in inner
        for variable in _unshaped(argument, scope)
    ]


def _uses_a_column(entry: Entry, scope: Scope) -> bool:
    names = [entry.name] if entry.expression is None else [str(a.value) for a in entry.expression.names()]
    return any(is_column(name, scope) for name in names)


def expand(formula: Formula, scope: Scope, reserved: Collection[str]) -> tuple[list[Entry], list[Entry]]:
    """Return the modifiers and the adjust-only covariates. The dot has none of the ``reserved`` columns."""
    written = (*formula.modifiers, *formula.adjust_only)
    dots = [entry for entry in written if entry.is_dot]
    if len(dots) > 1:
        raise dots[1].span.error("The . stands for all other columns, so it can be used only once.")
    parts = (formula.modifier_part, formula.adjust_part)
    free = [scope.spellings.get(column, column) for column in scope.positions if column not in reserved]
    kept: dict[int, list[Entry]] = {}
    # The part with the dot goes last, because the dot leaves out what the other part names.
    for at in (1, 0) if any(entry.is_dot for entry in formula.modifiers) else (0, 1):
        kept[at] = _without_identifiers(_expand_part(parts[at], formula, scope, free), scope)
        named = _columns([*kept[at], *_removed_alone(parts[at])], scope)
        free = [column for column in free if column not in named]
    _note_what_was_passed_over(formula, scope)
    references = _references([*kept[0], *kept[1]])
    modifiers, adjusted = (
        [replace(e, reference=references[e.name].reference) if e.name in references else e for e in kept[at]]
        for at in (0, 1)
    )
    return modifiers, adjusted


def _expand_part(part: Part, formula: Formula, scope: Scope, free: Sequence[str]) -> list[Entry]:
    """Return a part's variables. Removals act on the terms as written, with every free column in the dot."""
    check_removals([entry for entry in part.entries if not is_intercept(entry, scope)])
    removed = _columns(_removed_alone(part), scope)

    def members(entry: Entry) -> list[Entry]:
        if entry.is_dot:
            return [replace(entry, name=name) for name in free if entry.crossed or name not in removed]
        return [] if formula.is_marker(entry) or is_intercept(entry, scope) else [entry]

    kept = remaining(part, members)
    crossed = {entry.name for entry in kept if entry.crossed}
    if staying := list(dict.fromkeys(e.name for e in _removed_alone(part) if e.name in crossed)):
        scope.remarks.note(
            f"The minus sign does not leave out {listing(staying)}, which an interaction still uses, as in "
            f"R. To leave a variable out, remove it before crossing, as in (. - {quoted(staying[0])})^2."
        )
    named = _columns(kept, scope)
    return [
        variable
        for entry in kept
        if not (entry.is_dot and entry.name in named)
        for variable in variables_of(entry, scope)
    ]


def _without_identifiers(entries: Sequence[Entry], scope: Scope) -> list[Entry]:
    if labels := [e.name for e in entries if e.is_dot and is_identifier(e.name, scope.stored(e.name))]:
        scope.remarks.note(
            f"The dot leaves out identifiers: {listing(labels)}. To use one, name it in the formula."
        )
    return [entry for entry in entries if not (entry.is_dot and entry.name in labels)]


def _removed_alone(part: Part) -> list[Entry]:
    return [entry for entry in part.entries if entry.removed and not entry.crossed]


def _columns(entries: Iterable[Entry], scope: Scope) -> set[str]:
    """Return the columns that are named in these entries."""
    variables = (variable for e in entries if not e.is_dot for variable in variables_of(e, scope))
    return {column for variable in variables for column in sources(variable, scope)}


def check_removals(entries: Sequence[Entry]) -> None:
    """Refuse to remove what is not there, within the same group: the minus sign is usually arithmetic."""
    present = {(e.name, e.groups[:n]) for e in entries if not e.removed for n in range(len(e.groups) + 1)}
    has_dot = any(entry.is_dot for entry in entries)
    for entry in entries:
        if (entry.name, entry.groups) not in present and not (has_dot and entry.expression is None):
            raise entry.span.error(
                f"{entry.name!r} is not among these terms, so it cannot be removed. "
                "For a difference, write I(a - b)."
            )


def _references(entries: Iterable[Entry]) -> dict[str, Entry]:
    """Return the entries that have a reference level, by name."""
    found: dict[str, Entry] = {}
    levels: dict[str, list[object]] = {}
    for entry in entries:
        if entry.reference is not None:
            level: list[object] = [atom.value for atom in entry.reference.atoms.values()]
            if levels.setdefault(entry.name, level) != level:
                raise entry.span.error(f"{entry.name!r} is given two reference levels. Keep one relevel().")
            found[entry.name] = entry
    return found


def _note_what_was_passed_over(formula: Formula, scope: Scope) -> None:
    """Say, in one note, which of a regression's terms a forest has no use for."""
    written = (*formula.modifiers, *formula.adjust_only)
    crossings = (*formula.modifier_part.crossings, *formula.adjust_part.crossings)
    shapes = [call for entry in written if (call := as_shape(entry, scope.context))]
    passed = [call.span for call in shapes] + [operator.span for operator in crossings if operator.power]
    sentences = []
    if passed or formula.intercepts or any(is_intercept(entry, scope) for entry in written):
        texts = list(dict.fromkeys(span.text for span in passed))
        sentences.append(
            "Forests find shapes and interactions themselves, and need no intercept, so the variables are "
            f"used as they are{f', in place of {listing(texts)}' if texts else ''}."
        )
    elif any(operator.symbol not in NESTINGS for operator in crossings):
        sentences.append("a*b and a:b are taken as a + b: forests find interactions themselves.")
    if any(operator.symbol in NESTINGS for operator in crossings):
        sentences.append("a/b and b %in% a nest terms, and are taken as a + b. For a ratio, write I(a / b).")
    if any(call.name == "relevel" for call in shapes):
        sentences.append("relevel() sets the level that projections compare with.")
    if sentences:
        scope.remarks.note(" ".join(sentences))
    if as_call(formula.treatment, ("relevel",), scope.context):
        scope.remarks.note("relevel() does not choose the control arm. contrast=(treated, control) does.")

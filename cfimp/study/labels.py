"""The display names that a user gives to columns and to their levels."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name, listing
from cfimp.base.process import warn_user
from cfimp.columns.values import find_levels
from cfimp.formula.expression import Expression, function_name, parse_expression
from cfimp.formula.span import Span
from cfimp.formula.specials import PLAIN_FACTORS
from cfimp.study.study import Study

LevelLabels = dict[str, dict[str, str]]
#: Calls that change neither what a column means nor its unit.
WRAPPERS = ("I", "relevel", "ordered", "numeric", "as.numeric", "as.integer", *PLAIN_FACTORS)


def checked_labels(given: Any) -> dict[str, str]:
    """Return the argument ``labels`` as text by name."""
    if not isinstance(given, Mapping | None):
        raise CfimpError(f"labels must be a dict of display names by column, not {given!r}.")
    for name, label in (given or {}).items():
        if isinstance(label, Mapping):
            raise CfimpError(
                f"The label of {name!r} is a dict, but a label is the column's own name. To name its values, "
                f"use level_labels={{{name!r}: ...}}."
            )
        if label is not None and not np.isscalar(label):
            raise CfimpError(f"The label of {name!r} must be text, not {type(label).__name__}.")
    return {str(name): str(label) if label else "" for name, label in (given or {}).items()}


def checked_level_labels(given: Any) -> LevelLabels:
    """Return the argument ``level_labels`` as text by level, by name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(shown, Mapping) and all(map(np.isscalar, shown.values())) for shown in given.values()
    ):
        raise CfimpError(
            "level_labels must be a dict with, for each column, a dict of display names by value, such as "
            "{'arm': {0: 'Placebo', 1: 'Aspirin'}}."
        )
    for name, shown in given.items():
        if len(set(map(str, shown.values()))) < len(shown):
            raise CfimpError(f"level_labels gives two values of {name!r} the same name. Give each its own.")
    return {str(name): {level_name(k): str(v) for k, v in shown.items()} for name, shown in given.items()}


def merged_levels(earlier: LevelLabels, later: LevelLabels) -> LevelLabels:
    """Return both, with the later name of any level that has two."""
    return earlier | {name: earlier.get(name, {}) | shown for name, shown in later.items()}


def unmatched_levels(study: Study, given: LevelLabels) -> list[str]:
    """Say which columns of ``level_labels`` have none of the values that it names."""
    levels = {study.treatment: study.design.treatment.levels or study.contrast or ()}
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        if column.name in given:
            levels[column.name] = column.levels or tuple(map(level_name, np.unique(values)))
    return [
        f"level_labels names {listing(list(shown))} for {name!r}, but its values are {listing(levels[name])}."
        for name, shown in given.items()
        if levels.get(name) and all(at is None for at in find_levels(list(shown), levels[name]))
    ]


def relabelled(study: Study, labels: Any, level_labels: Any) -> Study:
    """Return a study with further labels, which replace any that it had for the same names."""
    labels, level_labels = checked_labels(labels), checked_level_labels(level_labels)
    names = [
        study.outcome,
        study.treatment,
        *([study.uptake.name] if study.uptake else []),
        *study.design.outcome.expressions,
        *(c.name for c in study.names.columns),
    ]
    known = {
        *names,
        *study.labels,
        *study.terms,
        *study.variables,
        *study.names.adjust_only,
        *study.strata_names,
    }
    known |= {str(study.sampling.weights_name), str(study.sampling.cluster_name)} | {
        derived.column for name in names if (derived := derivation(name))
    }
    remarks = unmatched_levels(study, level_labels)
    if unknown := [name for name in (*labels, *level_labels) if name not in known]:
        remarks.append(f"The labels for {listing(unknown)} match nothing in this fit, and are not used.")
    for remark in remarks:
        warn_user(remark)
    renamed = replace(
        study.names,
        labels={name: label for name, label in (study.labels | labels).items() if label},
        level_labels=merged_levels(study.names.level_labels, level_labels),
    )
    return replace(study, names=renamed)


class Derivation(NamedTuple):
    """An expression of one ``column``, as the ``pieces`` of text between that column's mentions.

    ``equals`` is the value that it is compared with, if the expression is no more than that.
    """

    column: str
    pieces: tuple[str, ...]
    equals: str | None

    @property
    def is_column(self) -> bool:
        """Whether the expression only wraps the column."""
        return self.pieces == ("", "")


@lru_cache(4096)
def derivation(text: str) -> Derivation | None:
    """Take apart an expression of one column. Return None for a plain name, or for any other text.

    Examples
    --------
    >>> derivation("I(2 * log(age))").pieces
    ('2 * log(', ')')
    """
    if not text.strip():
        return None
    try:
        expression = parse_expression(Span(text, 0, len(text)))
    except CfimpError:
        return None
    mentions = [
        atom for atom in expression.names() if str(atom.value) not in ("TRUE", "FALSE", "True", "False")
    ]
    if len({atom.value for atom in mentions}) != 1 or isinstance(expression.tree, ast.Name):
        return None
    node = _unwrapped(expression)
    span = expression.span(node)
    inside = [atom.span for atom in mentions if span.start <= atom.span.start < span.end]
    edges = [span.start, *(edge for mention in inside for edge in (mention.start, mention.end)), span.end]
    pieces = tuple(text[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True))
    match node:
        case ast.Compare(ast.Name(), [ast.Eq()], [ast.Name(id=key)]) if not expression.atoms[key].is_name:
            return Derivation(str(mentions[0].value), pieces, level_name(expression.atoms[key].value))
    return Derivation(str(mentions[0].value), pieces, None)


def _unwrapped(expression: Expression) -> ast.expr:
    node = expression.tree
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args:
        if function_name(str(expression.atoms[node.func.id].value)) not in WRAPPERS:
            break
        node = node.args[0]
    return node

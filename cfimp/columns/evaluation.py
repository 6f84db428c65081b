"""Evaluation of a formula's entries on a table, by walking their trees. Python's eval is never used."""

from __future__ import annotations

import ast
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import MAX_LISTED, fold, nearest, suggestion
from cfimp.columns import functions as fn
from cfimp.columns.cleaning import Parsing, clean, iso_days
from cfimp.columns.doubts import Reading
from cfimp.columns.factors import FACTORS, CallContext, Side, compare, relevel
from cfimp.columns.functions import Misuse, Operand
from cfimp.columns.scope import Scope
from cfimp.columns.values import BOOLEAN, Values, find_levels, rows_phrase
from cfimp.formula.expression import Atom, Expression, function_name, parse_expression
from cfimp.formula.part import Entry, expression_entry, user_function
from cfimp.formula.shapes import CURVES
from cfimp.formula.span import FormulaError, Span
from cfimp.formula.specials import MARKERS

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_ORDER: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

_EXAMPLE = 'such as "age >= 50" or "site == \'north\' & eligible == 1"'


def sources(entry: Entry, scope: Scope) -> tuple[str, ...]:
    """Return the columns that an entry is computed from, and refuse names that mean nothing."""
    if entry.expression is None:
        scope.require(entry.name, entry.span)
        if entry.span.text and not (entry.is_dot or entry.removed):
            scope.refuse_repeated(entry.name, entry.span)
        return (entry.name,)
    atoms = [atom for atom in entry.expression.names() if is_column(str(atom.value), scope)]
    for atom in atoms:
        scope.require(str(atom.value), atom.span)
        scope.refuse_repeated(str(atom.value), atom.span)
    if not atoms:
        raise entry.span.error("This expression uses no column, so it is the same in every row.")
    return tuple(dict.fromkeys(str(atom.value) for atom in atoms))


def is_column(name: str, scope: Scope) -> bool:
    """Say whether a name in an expression must be a column, being no constant and no value from context."""
    if name in scope.positions or name in scope.context:
        return scope.has(name)
    return name not in fn.CONSTANTS


class Evaluator:
    """Evaluates entries on the table's rows in use.

    Without ``scalings`` it is fitting, and learns them. With them it treats new rows as the fit did.
    """

    def __init__(
        self,
        scope: Scope,
        scalings: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.scope = scope
        self.fitting = scalings is None
        self.scalings = dict(scalings or {})

    def evaluate(self, entry: Entry, parsing: Parsing = "infer") -> Values:
        """Return an entry's value in each row."""
        values = self.with_reference(entry, self._entry(entry, "factor" if entry.reference else parsing))
        return replace(values, written=entry.span.text)

    def with_reference(self, entry: Entry, values: Values) -> Values:
        """Put first the level that ``relevel`` named for this entry, if it named one."""
        if (reference := entry.reference) is None:
            return values
        try:
            return relevel(self._call_context(entry.name), values, self._node(reference, reference.tree))
        except Misuse as misuse:
            raise reference.span(reference.tree).error(str(misuse)) from None

    def constants(self, entry: Entry) -> np.ndarray:
        """Return the number, or the list of numbers, that an option such as ``knots = c(40, 60)`` gives."""
        expression = entry.expression or parse_expression(entry.span)
        value = self._node(expression, expression.tree)
        items = value if isinstance(value, list) else [value]
        found = [item.numbers() if isinstance(item, Values) else None for item in items]
        if not found or any(one is None or len(one) != 1 or not np.isfinite(one[0]) for one in found):
            raise entry.span.error("This must be a number, or a list of them such as c(40, 60).")
        return np.array(found).ravel()

    def _call_context(self, text: str) -> CallContext:
        return CallContext(text, self.scope, self.scalings, self.fitting)

    def _entry(self, entry: Entry, parsing: Parsing) -> Values:
        if entry.expression is None:
            return self.scope.read(entry.name, entry.span, parsing)
        with np.errstate(all="ignore"):
            result = self._node(entry.expression, entry.expression.tree)
        if not isinstance(result, Values) or result.data.shape != self.scope.rows.shape:
            raise entry.span.error("This expression does not give one value for each row.")
        if (undefined := np.isinf(result.data)).any():
            raise entry.span.error(
                f"{entry.name} is infinite or undefined in {rows_phrase(self.scope.index, undefined)}. Look "
                "for a division by zero, or the logarithm or root of a value that is too small."
            )
        return result

    def _node(self, expression: Expression, node: ast.expr, parsing: Parsing = "infer") -> Operand:
        visit = functools.partial(self._node, expression)
        try:
            match node:
                case ast.Name():
                    return self._atom(expression.atoms[node.id], parsing)
                case ast.UnaryOp(op=ast.Not()):
                    return fn.negate(visit(node.operand))
                case ast.UnaryOp(operand=ast.Name(id=key)) if expression.atoms[key].value == np.inf:
                    return fn.number(_ARITHMETIC[type(node.op)](np.inf))  # a break of cut() keeps its sign
                case ast.UnaryOp():
                    return fn.apply(_ARITHMETIC[type(node.op)], visit(node.operand))
                case ast.BinOp():
                    return fn.apply(_ARITHMETIC[type(node.op)], visit(node.left), visit(node.right))
                case ast.BoolOp():
                    join = fn.both if isinstance(node.op, ast.And) else fn.either
                    return functools.reduce(join, map(visit, node.values))
                case ast.Compare():
                    return self._comparison(expression, node)
                case ast.Call(func=ast.Name(id=key)):
                    return self._call(expression, node, expression.atoms[key])
                case _:
                    return [visit(item) for item in ast.iter_child_nodes(node) if isinstance(item, ast.expr)]
        except Misuse as misuse:
            raise expression.span(node).error(str(misuse)) from misuse.__cause__

    def _atom(self, atom: Atom, parsing: Parsing) -> Operand:
        if not atom.is_name:
            return _operand(atom.value)
        name = str(atom.value)
        if is_column(name, self.scope):
            return self.scope.read(name, atom.span, parsing)
        return _operand(self.scope.context[name]) if name in self.scope.context else fn.CONSTANTS[name]

    def _comparison(self, expression: Expression, node: ast.Compare) -> Values:
        nodes = [node.left, *node.comparators]
        # A column that is matched against text is text, even when most of its cells are numbers.
        literals = [expression.atoms[n.id] for n in ast.walk(node) if isinstance(n, ast.Name)]
        words = [a.value for a in literals if not a.is_name and isinstance(a.value, str)]
        as_text = any(iso_days(word) is None for word in words)
        texts = [expression.span(side).text for side in nodes]
        contexts = [self._call_context(f"The comparison of {a} with {b}") for a, b in pairwise(texts)]
        as_text |= any(context.remembered() for context in contexts)
        sides = [self._node(expression, side, "factor" if as_text else "infer") for side in nodes]
        results = []
        for at, (operator, (left, right)) in enumerate(zip(node.ops, pairwise(sides), strict=True)):
            if type(operator) in _ORDER:
                pair = Side(left, texts[at]), Side(right, texts[at + 1])
                results.append(compare(contexts[at], _ORDER[type(operator)], *pair))
                continue
            self._check_levels(left, right, expression)
            self._check_levels(right, left, expression)
            same = (fn.member if isinstance(operator, ast.In | ast.NotIn) else fn.equal)(left, right)
            results.append(fn.negate(same) if isinstance(operator, ast.NotEq | ast.NotIn) else same)
        return functools.reduce(fn.both, results)

    def _check_levels(self, column: Operand, other: Operand, expression: Expression) -> None:
        """Doubt a comparison with a level that no row has, unless it is one of a list and like none."""
        if not (self.fitting and isinstance(column, Values) and column.levels is not None):
            return
        words = [word for word in (other if isinstance(other, list) else [other]) if isinstance(word, str)]
        absent = [
            word for word, at in zip(words, find_levels(words, column.levels), strict=True) if at is None
        ]
        for word in absent:
            names = (str(atom.value) for atom in expression.names())
            if any(self.scope.ever_has(name, word) for name in names):
                continue
            near = nearest(word, column.levels)
            if not near and len(absent) < len(words):
                self.scope.remarks.note(f"No row has the level {word!r}.")
                continue
            spans = [
                atom.span for atom in expression.atoms.values() if atom.value == word and not atom.is_name
            ]
            levels = near or column.levels[:MAX_LISTED]
            self.scope.remarks.doubt(
                f"No row has the level {word!r}. {suggestion(word, column.levels)}",
                *(
                    Reading(f"{level!r} is meant", span, repr(level))
                    for span in spans[:1]
                    for level in levels
                ),
            )

    def _call(self, expression: Expression, node: ast.Call, callee: Atom) -> Operand:
        written = str(callee.value)
        custom = user_function(written, self.scope.context)
        bare = function_name(written)
        name = "" if custom else fn.ALIASES.get(bare, bare.removeprefix("np."))
        if not custom and name not in (*fn.FUNCTIONS, *FACTORS, *fn.SCALINGS):
            raise callee.span.error(_no_function(written, name))
        nodes = {str(expression.atoms[str(k.arg)].value): k.value for k in node.keywords}
        parsing: Parsing = "factor" if name in ("C", "ordered", "relevel") else "infer"
        if name == "C" and "exact" in nodes:
            parsing = "exact" if fn.as_numbers(self._node(expression, nodes.pop("exact"))).any() else parsing
        options = {key: self._node(expression, value, parsing) for key, value in nodes.items()}
        arguments = [self._node(expression, argument, parsing) for argument in node.args]
        if custom:
            return self._custom(written, custom, arguments, options)
        text = expression.span(node).text
        function = fn.FUNCTIONS.get(name) or (lambda x: self._scaled(name, text, x))
        if name in FACTORS:
            function = functools.partial(FACTORS[name], self._call_context(text))
        options = {key.replace(".", "_"): value for key, value in options.items()}
        signature = inspect.signature(function)
        try:
            signature.bind(*arguments, **options)
        except TypeError:
            raise Misuse(f"Wrong arguments. Write {written}({', '.join(signature.parameters)}).") from None
        return function(*arguments, **options)

    def _scaled(self, name: str, key: str, operand: Operand) -> Values:
        data = fn.as_numbers(operand)
        if key not in self.scalings:
            known = data[np.isfinite(data)]
            if not self.fitting or known.size < 2:
                raise Misuse(f"{name}() needs at least two values from the fitted rows.")
            centre = np.median(known) if name == "median" else known.mean()
            self.scalings[key] = (float(centre), float(known.std(ddof=1)))
        return fn.apply(lambda x: fn.SCALINGS[name](x, *self.scalings[key]), Values(data))

    def _custom(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: list[Operand],
        options: dict[str, Operand],
    ) -> Values:
        """Call a function from the caller's context with NumPy arrays."""
        n = len(self.scope.rows)
        try:
            result = function(
                *(_plain(a, n) for a in arguments),
                **{k: _plain(v, n) for k, v in options.items()},
            )
            series = pd.Series(result).set_axis(self.scope.index)
        except Exception as error:
            raise Misuse(f"{name}() from context= did not give one value for each row: {error}") from error
        return clean(series, f"{name}()", self.scope.remarks)


def _no_function(written: str, name: str) -> str:
    """Say why a call cannot be evaluated."""
    if name == "offset":
        return "offset() is not a value. Add it as a term of its own, as in y ~ w | x + offset(log(years))."
    if name in MARKERS:
        return f"{name}() is not a value. Add it as a term of its own, as in y ~ w + {name}(site) | x."
    if name == "Surv":
        return "Surv() can only be the whole outcome, as in Surv(time, status) ~ w | x."
    if name in CURVES:
        return (
            f"{name}() can only be a whole term among the covariates, where forests find curves themselves. "
            "Here, use the column as it is, or pass your own function in context=."
        )
    hint = suggestion(
        written, [*fn.FUNCTIONS, *FACTORS, *fn.SCALINGS, *fn.ALIASES, *CURVES, *MARKERS, "Surv"]
    )
    return f"Unknown function {written!r}. {hint} Pass your own in context=."


def _operand(value: object) -> Operand:
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Real | np.bool_):
        return fn.number(float(value))
    if isinstance(value, list | tuple | set | frozenset | range):
        return [_operand(item) for item in value]
    raise Misuse(
        f"A value from context= must be a number, text, a list or an array, not {type(value).__name__}."
    )


def _plain(operand: Operand, n: int) -> Any:
    if isinstance(operand, list):
        return [_plain(item, n) for item in operand]
    if isinstance(operand, str):
        return operand
    if (data := operand.numbers()) is None:
        codes = np.where(np.isfinite(operand.data), operand.data, -1).astype(np.intp)
        return np.array([*(operand.levels or ()), None], dtype=object)[codes]
    if len(data) == n:
        return data.copy()
    return int(data[0]) if data[0].is_integer() else float(data[0])


def rows_meeting(text: str, scope: Scope) -> Values:
    """Return 1 for each of ``scope.rows`` that meets a condition, 0 if it does not, and NaN if unknown.

    The columns that the condition uses are not recorded as used, so the dot still has them.

    Raises
    ------
    CfimpError
        If ``text`` is not a true-or-false expression of the data's columns.
    """
    if not isinstance(text, str) or not text.strip():
        given = "empty" if isinstance(text, str) else f"of type {type(text).__name__}"
        raise CfimpError(f"subset must be a condition written as text, {_EXAMPLE}, but it is {given}.")
    spellings, scope.spellings = scope.spellings, {}
    try:
        return _condition(Span(text, 0, len(text)), scope)
    except FormulaError as error:
        raise FormulaError(f"subset cannot be used. {error}") from error.__cause__
    finally:
        scope.spellings = spellings


def _condition(span: Span, scope: Scope) -> Values:
    entry = expression_entry(span)
    sources(entry, scope)
    if (truth := as_truth(Evaluator(scope).evaluate(entry))) is None:
        raise span.error(f"This is not true or false in each row. Write a comparison, {_EXAMPLE}.")
    return Values(truth, BOOLEAN)


def as_truth(values: Values) -> Floats | None:
    """Return 1 for true, 0 for false and NaN for missing; or None, if the values are of another kind."""
    if values.levels is None or not set(map(fold, values.levels)) <= set(map(fold, BOOLEAN)):
        return None
    return values.recode([fold(level) == "true" for level in values.levels])

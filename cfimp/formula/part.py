"""One part of a formula, between its ~ and | signs: the entries, and the operators that join them."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cfimp.formula.expression import QUOTED, Expression, function_name, parse_expression
from cfimp.formula.span import Span
from cfimp.formula.tokens import BACKTICKS, Token, span_of

POWERS = ("^", "**")
NESTINGS = ("/", "%in%")
_CROSSINGS = (("*", "/"), ("%in%",), (":",))  # from the loosest to the tightest, as in R


@dataclass(frozen=True)
class Entry:
    """One column, expression or dot.

    ``groups`` has the positions of the grouping parentheses around it, outermost first. For an entry that is
    ``removed`` by a minus sign, they are the parentheses around that sign. A ``crossed`` entry is part of an
    interaction. ``reference`` is the level that ``relevel`` puts first.
    """

    span: Span
    name: str
    expression: Expression | None = None
    groups: tuple[int, ...] = ()
    removed: bool = False
    crossed: bool = False
    reference: Expression | None = None

    @property
    def is_dot(self) -> bool:
        return self.span.text == "."


@dataclass(frozen=True)
class Operator:
    """An operator between two sets of terms, or a ``power`` of one."""

    span: Span
    symbol: str
    power: int = 0


@dataclass(frozen=True)
class Part:
    """A part's entries and operators, each operator after its operands.

    An intercept with a sign of its own, as in ``-1 + x``, is an operand with no terms, held as its span.
    """

    span: Span
    steps: tuple[Entry | Operator | Span, ...] = ()

    @property
    def entries(self) -> tuple[Entry, ...]:
        return tuple(step for step in self.steps if isinstance(step, Entry))

    @property
    def crossings(self) -> tuple[Operator, ...]:
        """The operators that make interactions."""
        return tuple(s for s in self.steps if isinstance(s, Operator) and s.symbol not in ("+", "-"))

    @property
    def intercepts(self) -> tuple[Span, ...]:
        return tuple(step for step in self.steps if isinstance(step, Span))


@dataclass(frozen=True)
class Call:
    """An entry that is one call of a function, with each argument as an entry."""

    span: Span
    name: str
    arguments: tuple[Entry, ...]
    options: dict[str, Entry]


def as_call(entry: Entry, names: Sequence[str], context: Mapping[str, Any]) -> Call | None:
    """Take an entry apart if it calls one of these functions, and ``context`` has none of that name."""
    expression = entry.expression
    if expression is None or not isinstance(call := expression.tree, ast.Call):
        return None
    written = str(expression.atoms[call.func.id].value) if isinstance(call.func, ast.Name) else ""
    if function_name(written) not in names or user_function(written, context):
        return None

    def argument(node: ast.expr) -> Entry:
        if isinstance(node, ast.Name) and (atom := expression.atoms[node.id]).is_name:
            return Entry(atom.span, str(atom.value))
        return expression_entry(expression.span(node))

    options = {str(expression.atoms[str(k.arg)].value): argument(k.value) for k in call.keywords}
    return Call(entry.span, function_name(written), tuple(map(argument, call.args)), options)


def user_function(written: str, context: Mapping[str, Any]) -> Callable[..., Any] | None:
    """Return the caller's function of this name, if there is one."""
    function = context.get(written, context.get(function_name(written)))
    return function if callable(function) else None


def expression_entry(span: Span) -> Entry:
    """Return the entry of an expression, named as it is written."""
    return Entry(span, re.sub(r"\s*\n\s*", " ", span.text), parse_expression(span))


def token_entry(token: Token) -> Entry:
    """Return the entry of a name or an expression."""
    text = token.span.text
    if token.kind == "expression":
        return expression_entry(token.span)
    if re.fullmatch("`[^`]+`", text):
        return Entry(token.span, text[1:-1])
    if re.search(QUOTED, text):
        raise token.span.error(f"This is not a column name. {BACKTICKS}")
    return Entry(token.span, text)


def read_part(tokens: Sequence[Token]) -> Part:
    """Read tokens whose sequence has been checked."""
    reader = _Reader(tokens)
    reader.read_sum((), removed=False)
    return Part(span_of(tokens), tuple(reader.steps))


class _Reader:
    """Recursive descent. Chains of operators are loops, so only parentheses deepen the stack."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.steps: list[Entry | Operator | Span] = []
        self._tokens = tokens
        self._at = 0

    def read_sum(self, groups: tuple[int, ...], removed: bool) -> None:
        self._crossing(0, groups, removed)
        while self._symbol(self._at) in ("+", "-"):
            sign = self._take()
            if removed and sign.symbol == "-":
                raise _not_removable(self._tokens[self._at].span)
            self._crossing(0, groups, removed or sign.symbol == "-")
            self.steps.append(Operator(sign.span, sign.symbol))

    def _crossing(self, level: int, groups: tuple[int, ...], removed: bool) -> None:
        if level == len(_CROSSINGS):
            self._power(groups, removed)
            return
        first = len(self.steps)
        self._crossing(level + 1, groups, removed)
        alone = len(self.steps)
        while self._symbol(self._at) in _CROSSINGS[level]:
            operator = self._take()
            self._crossing(level + 1, groups, removed)
            self.steps.append(Operator(operator.span, operator.symbol))
        if len(self.steps) > alone:
            self._change(first, lambda entry: replace(entry, crossed=True))

    def _power(self, groups: tuple[int, ...], removed: bool) -> None:
        first = len(self.steps)
        self._operand(groups, removed)
        if self._symbol(self._at) not in POWERS:
            return
        operator, exponent = self._take(), self._take()
        base = self.steps[first:]
        if len(base) == 1 and not (isinstance(base[0], Entry) and base[0].is_dot):
            raise operator.span.error(
                f"In a formula, {operator.symbol} crosses terms, as in (a + b)^2. A power goes in I(...), as "
                "in I(x^2)."
            )
        if not re.fullmatch("[1-9][0-9]{0,5}", exponent.span.text) or self._symbol(self._at) in POWERS:
            raise exponent.span.error(
                "Terms are crossed to one whole number from 1 up, as in (a + b)^2. Arithmetic goes in I(...)."
            )
        self._change(first, lambda entry: replace(entry, crossed=True))
        self.steps.append(Operator(span_of([operator, exponent]), "^", int(exponent.span.text)))

    def _operand(self, groups: tuple[int, ...], removed: bool) -> None:
        before, token = self._symbol(self._at - 1), self._take()
        if token.symbol == "-":
            self.steps.append(span_of([token, self._take()]))
        elif token.symbol == "(":
            first = len(self.steps)
            self.read_sum(groups if removed else (*groups, token.span.start), removed)
            self._take()
            if not removed and (before in NESTINGS or self._symbol(self._at) in (*POWERS, *NESTINGS)):
                # These parentheses only say what the operator acts on.
                self._change(first, lambda e: replace(e, groups=groups + e.groups[len(groups) + 1 :]))
        elif removed and token.span.text == ".":
            raise _not_removable(token.span)
        else:
            self.steps.append(replace(token_entry(token), groups=groups, removed=removed))

    def _change(self, first: int, change: Callable[[Entry], Entry]) -> None:
        self.steps[first:] = [change(s) if isinstance(s, Entry) else s for s in self.steps[first:]]

    def _symbol(self, at: int) -> str:
        return self._tokens[at].symbol if 0 <= at < len(self._tokens) else ""

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]


def _not_removable(span: Span) -> Exception:
    return span.error("This cannot be removed. After a minus sign, name the columns to leave out.")

"""The structure of a formula: its parts, groups and removals. No data is needed, and nothing is evaluated."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cfimp.base.errors import CfimpError
from cfimp.formula.part import Entry, Part, as_call, read_part, token_entry
from cfimp.formula.span import Span
from cfimp.formula.specials import MARKERS, NO_RANDOM_EFFECTS, marked_columns
from cfimp.formula.tokens import (
    BACKTICKS,
    INTERCEPTS,
    Token,
    check_sequence,
    read_tokens,
    span_of,
    with_depth,
)

MAX_FORMULA_LENGTH = 100_000  # room to name several thousand columns

_SHAPE = "Write: outcome ~ treatment | modifiers, and optionally | adjust-only covariates."
_CONDITION_SYMBOLS = ("=", "<", ">", "!", "&", "%in%")


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    ``markers`` are the ``strata()``, ``cluster()`` and ``offset()`` terms of all parts.
    ``intercepts`` are the 0 and 1
    that can be nothing else; among the covariates, a column may have such a name.
    """

    outcome: Entry
    treatment: Entry
    modifier_part: Part
    adjust_part: Part
    markers: tuple[Entry, ...]
    intercepts: tuple[Span, ...]

    @property
    def modifiers(self) -> tuple[Entry, ...]:
        return tuple(entry for entry in self.modifier_part.entries if not self.is_marker(entry))

    @property
    def adjust_only(self) -> tuple[Entry, ...]:
        return tuple(entry for entry in self.adjust_part.entries if not self.is_marker(entry))

    @property
    def has_interactions(self) -> bool:
        return bool(self.modifier_part.crossings or self.adjust_part.crossings)

    @property
    def strata(self) -> tuple[str, ...]:
        """The columns named in ``strata()``."""
        return tuple(column.name for column in self.marked["strata"])

    @property
    def cluster(self) -> str | None:
        """The column named in ``cluster()``."""
        return next((column.name for column in self.marked["cluster"]), None)

    @property
    def offset(self) -> Entry | None:
        """The argument of ``offset()``."""
        return next(iter(self.marked["offset"]), None)

    @cached_property
    def marked(self) -> dict[str, tuple[Entry, ...]]:
        """The columns of each kind of marker.

        They are checked here, not in parsing, because a saved formula is parsed without its context, which
        may have had a function called ``cluster``.
        """
        return marked_columns(self.markers)

    def is_marker(self, entry: Entry) -> bool:
        return entry.span in self._marker_spans

    @cached_property
    def _marker_spans(self) -> set[Span]:
        return {marker.span for marker in self.markers}


def parse_formula(formula: str, context: Mapping[str, Any] | None = None) -> Formula:
    """Parse ``outcome ~ treatment | modifiers | adjust-only covariates``.

    A function called ``strata``, ``cluster`` or ``offset`` in ``context`` makes such terms ordinary
    expressions.

    Raises
    ------
    CfimpError
        With a caret under the first mistake.
    """
    if not isinstance(formula, str) or not formula.strip():
        raise CfimpError(f"The formula must be text, and not empty. {_SHAPE}")
    if len(formula) > MAX_FORMULA_LENGTH:
        raise CfimpError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Use . to stand for all other columns."
        )
    context = context if isinstance(context, Mapping) else {}
    tokens = list(read_tokens(formula))
    _refuse_random_effects(tokens)
    tokens = _with_conditions(tokens)
    check_sequence(tokens)
    left, right, modifiers, *rest = map(read_part, _parts(formula, tokens))
    adjust_only = rest[0] if rest else Part(Span(formula, len(formula), len(formula)))
    outcome, treatment = _single(left, "outcome", context), _single(right, "treatment", context)
    beside = [e for e in (*left.entries, *right.entries) if e is not outcome and e is not treatment]
    entries = (*beside, *modifiers.entries, *adjust_only.entries)
    return Formula(
        outcome,
        treatment,
        modifiers,
        adjust_only,
        markers=tuple(entry for entry in entries if as_call(entry, MARKERS, context)),
        intercepts=(
            *(entry.span for entry in beside if entry.span.text in INTERCEPTS),
            *(span for part in (left, right, modifiers, adjust_only) for span in part.intercepts),
        ),
    )


def _refuse_random_effects(tokens: Sequence[Token]) -> None:
    """Refuse a bar in parentheses after the ~, as in ``(1 | site)``, unless it joins comparisons."""
    opened: list[int] = []
    last_comparison, after_tilde = -1, False
    for at, token in enumerate(tokens):
        after_tilde |= token.symbol == "~"
        if token.symbol in _CONDITION_SYMBOLS:
            last_comparison = at
        elif token.symbol == "(":
            opened.append(at)
        elif token.symbol == ")":
            opened.pop()
        elif token.symbol == "|" and opened and after_tilde and last_comparison < opened[-1]:
            close = next(end for end in range(at, len(tokens)) if tokens[end].symbol == ")")
            unit = next((t.span.text for t in tokens[at:close] if t.kind == "name"), "site")
            if tokens[opened[-1] - 1].symbol != "~" or tokens[opened[-1] + 1].span.text in INTERCEPTS:
                raise span_of(tokens[opened[-1] : close + 1]).error(NO_RANDOM_EFFECTS.format(unit))


def _with_conditions(tokens: list[Token]) -> list[Token]:
    """Make one expression of an outcome or a treatment that is a comparison, as in ``y > 3 ~ dose > 0``."""
    ends = [at for at, (t, depth) in enumerate(with_depth(tokens)) if t.symbol in ("~", "|") and not depth]
    tilde, bar = (*ends, len(tokens), len(tokens))[:2]
    return [
        *_condition(tokens[:tilde], "outcome"),
        *tokens[tilde : tilde + 1],
        *_condition(tokens[tilde + 1 : bar], "treatment"),
        *tokens[bar:],
    ]


def _condition(tokens: list[Token], role: str) -> list[Token]:
    """Join a part's tokens if they are a comparison. Markers that are added before or after it stay apart."""
    if not any(token.symbol in _CONDITION_SYMBOLS for token in tokens):
        return tokens

    def is_added(term: Token, sign: Token) -> bool:
        is_call = sign.symbol == "+" and term.kind == "expression"
        return is_call and as_call(token_entry(term), MARKERS, {}) is not None

    first, end = 0, len(tokens)
    while end - first > 2 and is_added(tokens[first], tokens[first + 1]):
        first += 2
    while end - first > 2 and is_added(tokens[end - 1], tokens[end - 2]):
        end -= 2
    joined = Token(span_of(tokens[first:end]), "expression")
    expression = token_entry(joined).expression
    match expression and expression.tree:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return [*tokens[:first], joined, *tokens[end:]]
    raise _not_single(joined.span, role)


def _parts(formula: str, tokens: list[Token]) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token, depth in with_depth(tokens):
        if token.symbol not in ("~", "|"):
            parts[-1].append(token)
        elif depth or token.symbol != {1: "~", 2: "|", 3: "|"}.get(len(parts)):
            raise token.span.error(f"This {token.symbol} is out of place. {_SHAPE}")
        else:
            parts.append([])
    if len(parts) < 3:
        lacking = "~" if len(parts) == 1 else "| between the treatment and the modifiers"
        end = len(formula.rstrip())
        raise Span(formula, end, end).error(f"The formula has no {lacking}. {_SHAPE}")
    return parts


def _single(part: Part, role: str, context: Mapping[str, Any]) -> Entry:
    """Return the one entry of the outcome's or the treatment's part that is no marker and no intercept."""
    entries = list(part.entries)
    if len(entries) > 1:
        entries = [entry for entry in entries if not as_call(entry, MARKERS, context)]
    # In y - 1 ~ w, the 1 is arithmetic. Only the right of the ~ can have an intercept.
    if len(entries) > 1 and role == "treatment":
        entries = [entry for entry in entries if entry.span.text not in INTERCEPTS]
    if role == "treatment" and len(entries) == 2 and part.crossings:
        first, second = (entry.span.text for entry in entries)
        raise part.span.error(
            f"A fit has one treatment. In a factorial trial, make the other a modifier, as in ~ {first} | "
            f"{second} + age, and then fit again the other way round."
        )
    if len(entries) != 1 or entries[0].is_dot or entries[0].removed or part.crossings:
        raise _not_single(part.span, role)
    if part.intercepts and role == "outcome":
        raise _not_single(part.span, role)
    return entries[0]


def _not_single(span: Span, role: str) -> Exception:
    return span.error(
        f"The {role} must be one column, one comparison or one expression, such as I(after - before). "
        f"{BACKTICKS}"
    )

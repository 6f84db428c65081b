"""Parsing of an expression such as ``I(wt / ht^2)`` into a tree of permitted nodes.

Names and literals are swapped for placeholders, and R's operators for Python's, so Python's parser
supplies the precedence and sees none of the user's text. The tree is never compiled.
"""

from __future__ import annotations

import ast
import bisect
import math
import re
import unicodedata
from dataclasses import dataclass

from cfimp.formula.span import Span

MAX_EXPRESSION_TOKENS = 400  # a sum of nearly 200 questionnaire items
MAX_EXPRESSION_DEPTH = 200  # evaluation recurses, and must stay well within Python's stack
MAX_RANGE = 1000  # a range such as 1:5 lists levels or breaks, and a factor has no more than this

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED})"
    r"|(?P<range>[0-9]+ *: *[0-9]+(?![\w.]))"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))"
    r"|(?P<operator>%in%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/%^<>=!~&|(),\[\]]|(?:and|or|not|in)(?![\w.]))"
    r"|(?P<name>[\w.]+(?:::[\w.]+)?)"
    r"|(?P<other>\S)"
)
# As words, & and | bind more loosely than comparisons, as they do in R.
_PYTHON = {
    "^": "**",
    "%%": "%",
    "%in%": "in",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
}
_NAMED = re.compile(r"(`[^`]*`|[\w.]+)\s*=(?!=)")
_PACKAGE = re.compile("^(?:base|stats|splines|survival|rms|mgcv|gam)::")
# Columns are often called T, F or inf, so these words are constants only where no column can be meant.
_FLAGS = {"T": 1.0, "F": 0.0}
_FLAG_OPTIONS = ("right", "include.lowest", "include_lowest", "ordered", "ordered_result", "labels")
_INFINITIES = dict.fromkeys(("Inf", "inf", "np.inf"), math.inf)
_PERMITTED = (
    ast.Name,
    ast.Call,
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
)


@dataclass(frozen=True)
class Atom:
    """A name, or else a literal number, string or range."""

    span: Span
    value: str | float | range
    is_name: bool


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Each ``ast.Name`` and keyword in ``tree`` is a key of ``atoms``."""

    tree: ast.expr
    atoms: dict[str, Atom]
    offsets: tuple[int, ...]
    spans: tuple[Span, ...]

    def span(self, node: ast.expr) -> Span:
        """Return the place of a node in the formula."""
        first = self.spans[bisect.bisect_right(self.offsets, node.col_offset) - 1]
        last = self.spans[bisect.bisect_left(self.offsets, node.end_col_offset or 0) - 1]
        return Span(first.formula, first.start, last.end)

    def names(self) -> list[Atom]:
        """Return the names used as values, rather than as functions, from left to right."""
        nodes = list(ast.walk(self.tree))
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        used -= {n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)}
        return [atom for key, atom in self.atoms.items() if key in used and atom.is_name]


def parse_expression(span: Span) -> Expression:
    """Parse the expression at ``span``, or raise an error with a caret under its first mistake."""
    source = ""
    atoms: dict[str, Atom] = {}
    offsets: list[int] = []
    spans: list[Span] = []
    lettered = "".join("_" if unicodedata.category(c)[0] == "M" else c for c in span.text)
    is_list, depth = re.match(r"cbind\s*\(", lettered), 0
    for match in _TOKEN.finditer(lettered):
        here = Span(span.formula, span.start + match.start(), span.start + match.end())
        if match.lastgroup == "other":
            raise here.error(f"{here.text!r} is not allowed in an expression.")
        if len(spans) == MAX_EXPRESSION_TOKENS:
            raise here.error(
                f"This expression is too long; the limit is {MAX_EXPRESSION_TOKENS} names and symbols. "
                "Compute it as a column first."
            )
        if match.lastgroup == "operator":
            word = _PYTHON.get(here.text, here.text)
        else:
            word = f"_{len(atoms)}"
            atoms[word] = _atom(here, match.lastgroup)
        if is_list and depth == 1 and spans[-1].text == "," and not _NAMED.match(lettered, match.start()):
            source += "*"  # with which Python lets an argument without a name follow one with a name
        depth += (here.text in ("(", "[")) - (here.text in (")", "]"))
        offsets.append(len(source))
        spans.append(here)
        source += word + " "
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        at = max(0, bisect.bisect_right(offsets, (error.offset or 1) - 1) - 1)
        if "follows keyword" in error.msg:
            raise spans[at].error(
                "An argument without a name follows one with a name. Put it first. To compare, write ==."
            ) from None
        hint = " To compare, write ==." if any(s.text == "=" for s in spans) else ""
        raise spans[at].error(f"The expression cannot be read here: check its operators.{hint}") from None
    except (MemoryError, RecursionError):
        raise span.error("This expression is nested too deeply. Compute it as a column first.") from None
    for call in (node for node in ast.walk(tree) if is_list and isinstance(node, ast.Call)):
        call.args = [node.value if isinstance(node, ast.Starred) else node for node in call.args]
    expression = Expression(tree, atoms, tuple(offsets), tuple(spans))
    _check(expression, tree, 0)
    _settle_constants(expression)
    return expression


def function_name(written: str) -> str:
    """Return a function's name without its R package: ``ns`` for ``splines::ns``."""
    return _PACKAGE.sub("", written)


def _settle_constants(expression: Expression) -> None:
    """Make literals of ``Inf`` among the breaks of ``cut``, and of ``T`` and ``F`` as options."""
    atoms = expression.atoms

    def settle(node: ast.AST, constants: dict[str, float]) -> None:
        if isinstance(node, ast.Name) and (word := atoms[node.id].span.text) in constants:
            atoms[node.id] = Atom(atoms[node.id].span, constants[word], is_name=False)

    for call in ast.walk(expression.tree):
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            continue
        name = function_name(str(atoms[call.func.id].value))
        options = {str(atoms[str(keyword.arg)].value): keyword.value for keyword in call.keywords}
        if name in ("cut", "factor", "C"):
            for option in options.keys() & _FLAG_OPTIONS:
                settle(options[option], _FLAGS)
        if name == "cut":
            for breaks in [options["breaks"]] if "breaks" in options else call.args[1:2]:
                for node in ast.walk(breaks):
                    settle(node, _INFINITIES)


def _atom(span: Span, kind: str | None) -> Atom:
    if kind == "number":
        return Atom(span, float(span.text), is_name=False)
    if kind == "range":
        first, last = map(float, span.text.split(":"))
        if not abs(last - first) < MAX_RANGE:
            raise span.error(f"This range is too long; the limit is {MAX_RANGE:,} numbers.")
        step = 1 if first <= last else -1
        return Atom(span, range(int(first), int(last) + step, step), is_name=False)
    if kind == "quoted":
        return Atom(span, span.text[1:-1], is_name=span.text[0] == "`")
    return Atom(span, span.text, is_name=True)


def _check(expression: Expression, node: ast.expr, depth: int) -> None:
    if depth > MAX_EXPRESSION_DEPTH:
        raise expression.span(node).error(
            f"This expression is nested too deeply; the limit is {MAX_EXPRESSION_DEPTH} operations."
        )
    children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    permitted = isinstance(node, _PERMITTED)
    if isinstance(node, ast.Call):
        permitted = isinstance(node.func, ast.Name) and all(keyword.arg for keyword in node.keywords)
        children += [keyword.value for keyword in node.keywords]
    if not permitted:
        raise expression.span(node).error(
            "This is not allowed. An expression may use columns, literals, operators and named functions."
        )
    for child in children:
        _check(expression, child, depth + 1)

"""Terms that give a variable a shape in a regression, such as ``ns(x, 3)``. A forest takes the variable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from cfimp.base.names import quoted, suggestion
from cfimp.formula.expression import parse_expression
from cfimp.formula.part import Call, Entry, as_call
from cfimp.formula.specials import NO_RANDOM_EFFECTS

_SPLINE = ("df", "knots", "intercept", "Boundary.knots", "lower_bound", "upper_bound")
_SMOOTH = ("k", "bs", "by", "fx", "m", "sp", "xt", "id", "pc")
#: Each function's options, in R and in patsy. Only ``by`` is read.
CURVES = {
    "poly": ("degree", "raw", "coefs", "simple"),
    "ns": _SPLINE,
    "bs": (*_SPLINE, "degree", "include_intercept", "warn.outside"),
    "cr": (*_SPLINE, "constraints"),
    "rcs": ("parms", "nk", "knots"),
    "s": (*_SMOOTH, "df", "spar"),
    "te": (*_SMOOTH, "d", "np"),
}
#: These may take several variables. What follows the first argument of the others is a setting.
JOINT_CURVES = ("poly", "s", "te")


def as_shape(entry: Entry, context: Mapping[str, Any]) -> Call | None:
    """Take an entry apart if it is a curve or a ``relevel``."""
    return as_call(entry, (*CURVES, "relevel"), context)


def curve_arguments(call: Call) -> tuple[Entry, ...]:
    """Return a curve's variable, followed by its other arguments that have no keyword."""
    for option, value in call.options.items():
        if option != "x" and option not in CURVES[call.name]:
            raise value.span.error(
                f"{call.name}() has no option {option!r}. {suggestion(option, CURVES[call.name])}"
            )
    arguments = (call.options["x"], *call.arguments) if "x" in call.options else call.arguments
    if not arguments:
        raise call.span.error(f"{call.name}() needs a column, as in {call.name}(age).")
    if "bs" in call.options and call.options["bs"].name in ('"re"', "'re'"):
        raise call.span.error(NO_RANDOM_EFFECTS.format(quoted(arguments[0].name)))
    return arguments


def relevelled(call: Call) -> Entry:
    """Return the variable of a ``relevel``, with its reference level."""
    given = dict(
        zip((name for name in ("x", "ref") if name not in call.options), call.arguments, strict=False)
    )
    given |= call.options
    if given.keys() != {"x", "ref"} or len(call.arguments) + len(call.options) != 2:
        raise call.span.error('relevel() takes a column and one level, as in relevel(site, ref = "north").')
    return replace(given["x"], reference=parse_expression(given["ref"].span))


def with_arguments(entry: Entry) -> Iterator[Entry]:
    """Yield an entry, and whatever in it may have been taken as a variable."""
    yield entry
    if call := as_shape(entry, {}):
        for argument in (*call.arguments, *call.options.values()):
            yield from with_arguments(argument)

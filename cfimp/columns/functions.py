"""The operators and functions that an expression may use.

A missing input gives a missing result. An undefined result, such as log(-1), is marked as infinite and
stays so, so that it is reported unless `where` discards it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.names import listing
from cfimp.columns.cleaning import iso_days
from cfimp.columns.values import BOOLEAN, Values, find_levels

# A column or number, a string, or a list of these. A lone number is a `Values` of length one.
Operand = Values | str | list


class Misuse(Exception):
    """An operand of the wrong kind. The evaluator adds its place in the formula."""


def number(value: float, levels: tuple[str, ...] | None = None) -> Values:
    return Values(np.array([value], dtype=float), levels)


def as_values(operand: Operand) -> Values:
    if isinstance(operand, list):
        raise Misuse("A list can only follow 'in', or give breaks, levels or labels.")
    return number(0, (operand,)) if isinstance(operand, str) else operand


def as_numbers(operand: Operand) -> Floats:
    if isinstance(operand, str) and (days := iso_days(operand)) is not None:
        return np.array([days])
    values = as_values(operand)
    if (numbers := values.numbers()) is None:
        raise Misuse(f"This needs numbers, but was given text: {listing(values.levels or ())}.")
    return numbers


def apply(
    function: Callable[..., Any],
    *operands: Operand,
    levels: tuple[str, ...] | None = None,
) -> Values:
    """Apply a NumPy function row by row."""
    inputs = np.broadcast_arrays(*map(as_numbers, operands))
    result = np.array(function(*inputs), dtype=float)
    result[np.isnan(result) | np.isinf(inputs).any(axis=0)] = np.inf
    result[np.isnan(inputs).any(axis=0)] = np.nan
    return Values(result, levels)


def equal(left: Operand, right: Operand) -> Values:
    """Compare text as levels, whatever its case and spacing, and anything else as numbers."""
    first, second = as_values(left), as_values(right)
    if first.missing.all() or second.missing.all():  # an empty column has no type to disagree with
        return Values(first.data + second.data, BOOLEAN)
    both_have_levels = first.levels is not None and second.levels is not None
    if both_have_levels and (first.numbers() is None or second.numbers() is None):
        if isinstance(left, str):
            first, second = second, first
        codes = [-1 if at is None else at for at in find_levels(second.levels or (), first.levels or ())]
        return apply(np.equal, Values(first.data), Values(second.recode(codes)), levels=BOOLEAN)
    return apply(np.equal, left, right, levels=BOOLEAN)


def negate(operand: Operand) -> Values:
    return apply(np.logical_not, operand, levels=BOOLEAN)


def either(left: Operand, right: Operand) -> Values:
    """True if one side is, even when the other is missing."""
    result = apply(np.logical_or, left, right, levels=BOOLEAN)
    for side in map(as_numbers, (left, right)):
        result.data[np.broadcast_to(np.isfinite(side) & (side != 0), result.data.shape)] = 1
    return result


def both(left: Operand, right: Operand) -> Values:
    return negate(either(negate(left), negate(right)))


def member(operand: Operand, choices: Operand) -> Values:
    if not isinstance(choices, list) or not choices:
        raise Misuse("'in' needs a list of values, such as [1, 2].")
    return functools.reduce(either, (equal(operand, choice) for choice in choices))


def where(condition: Operand, yes: Operand, no: Operand) -> Values:
    test = as_numbers(condition)
    first, second = as_values(yes), as_values(no)
    levels = None
    if first.numbers() is None or second.numbers() is None:
        first, second = first.as_factor(), second.as_factor()
        code = {level: at for at, level in enumerate(sorted({*(first.levels or ()), *(second.levels or ())}))}
        sides = [side.recode([code[level] for level in side.levels or ()]) for side in (first, second)]
        levels = tuple(code)
    else:
        sides = [as_numbers(first), as_numbers(second)]
    return Values(
        np.where(np.isfinite(test), np.where(test != 0, sides[0], sides[1]), test),
        levels,
    )


def _log(x: Operand, base: Operand | None = None) -> Values:
    return apply(np.log, x) if base is None else apply(np.divide, _log(x), _log(base))


def _round(x: Operand, digits: Operand | None = None) -> Values:
    return apply(
        lambda v, d: np.round(v * 10**d) / 10**d,
        x,
        number(0) if digits is None else digits,
    )


def _unary(function: Callable[..., Any]) -> Callable[[Operand], Values]:
    return lambda x: apply(function, x)


FUNCTIONS: dict[str, Callable[..., Operand]] = {
    **{n: _unary(getattr(np, n)) for n in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil")},
    "I": lambda x: x,
    "c": lambda *items: list(items),
    "log": _log,
    "round": _round,
    "minimum": lambda x, y: apply(np.minimum, x, y),
    "maximum": lambda x, y: apply(np.maximum, x, y),
    "clip": lambda x, low, high: apply(np.clip, x, low, high),
    "where": where,
    "isna": lambda x: Values(as_values(x).missing.astype(float), BOOLEAN),
    "numeric": lambda x: Values(as_numbers(x)),
}

# Functions of a column and of the centre and spread that it had in the fitted rows.
SCALINGS: dict[str, Callable[[Floats, float, float], Floats]] = {
    "scale": lambda x, centre, spread: (x - centre) / spread,
    "center": lambda x, centre, spread: x - centre,
    "mean": lambda x, centre, spread: np.full_like(x, centre),
    "median": lambda x, centre, spread: np.full_like(x, centre),
}

ALIASES = {
    "factor": "C",
    "as.factor": "C",
    "as.numeric": "numeric",
    "ceiling": "ceil",
    "ifelse": "where",
    "is.na": "isna",
    "pmin": "minimum",
    "pmax": "maximum",
}

CONSTANTS = {
    **dict.fromkeys(("True", "TRUE"), number(1, BOOLEAN)),
    **dict.fromkeys(("False", "FALSE"), number(0, BOOLEAN)),
    "NA": number(np.nan),
    "pi": number(np.pi),
}

"""Comparisons such as ``severity >= "moderate"``, which go by an ordered factor's levels."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.names import listing, suggestion
from cfimp.study.cleaning import iso_days
from cfimp.study.factors import CallContext
from cfimp.study.functions import Misuse, Operand, apply, as_values
from cfimp.study.values import BOOLEAN, Values, find_levels


class Side(NamedTuple):
    """One side of a comparison, and its ``text`` in the formula."""

    operand: Operand
    text: str

    @property
    def values(self) -> Values:
        return as_values(self.operand)

    @property
    def is_numeric(self) -> bool:
        is_date = isinstance(self.operand, str) and iso_days(self.operand) is not None
        return is_date or self.values.numbers() is not None


def compare(context: CallContext, operator: Callable[..., Any], left: Side, right: Side) -> Values:
    """Compare by an ordered factor's levels, or else as numbers. New rows get the order that the fit had."""
    if context.fitting:
        context.remember(_order_of(left, right))
    if order := context.remembered():
        return apply(operator, _ranks(context, left, order), _ranks(context, right, order), levels=BOOLEAN)
    return apply(operator, left.operand, right.operand, levels=BOOLEAN)


def _order_of(left: Side, right: Side) -> tuple[str, ...]:
    """Return the levels by which two sides are compared, from the lowest; none if they are numbers."""
    sides = (left, right)
    factors = sorted(
        (side for side in sides if side.values.ordered), key=lambda side: -len(side.values.order)
    )
    if left.is_numeric and right.is_numeric:
        return _order_of_numbers(factors[0], sides) if factors else ()
    if not factors:
        if not (left.is_numeric or right.is_numeric):
            raise Misuse(_has_no_order(right if isinstance(left.operand, str) else left))
        return ()
    order, other = factors[0].values.order, factors[-1].values.order
    places = [at for at in find_levels(other, order) if at is not None]
    if len(places) < len(other) or places != sorted(places):
        raise Misuse(
            f"The two factors have different orders: {listing(order)}, and {listing(other)}. Give both the "
            "same, with factor(x, levels = c(...), ordered = TRUE)."
        )
    return order


def _order_of_numbers(factor: Side, sides: Sequence[Side]) -> tuple[str, ...]:
    """Levels that spell numbers are compared as numbers. If the order agrees, it also serves for a "3+"."""
    levels, order = factor.values.levels or (), factor.values.order
    numbers = Values(np.arange(len(levels), dtype=float), levels).numbers()
    if numbers is not None and (np.diff(numbers) < 0).any():
        raise Misuse(
            f"The levels of {factor.text} are numbers, but their order is {listing(order)}. To compare them "
            f"as numbers, write numeric({factor.text}). Or list those that you mean after %in%."
        )
    are_levels = all(None not in find_levels(side.values.as_factor().levels or (), order) for side in sides)
    return order if are_levels and Values(np.empty(0), order).numbers() is None else ()


def _has_no_order(side: Side) -> str:
    """The remedy leaves the order open: the alphabet's would run, and give a wrong answer."""
    return (
        f"{side.text} is text or a factor with no order, so no level is above another. Give its levels an "
        f"order, as in factor({side.text}, levels = c(...), ordered = TRUE), where the dots are "
        f"{listing(side.values.levels or ())}, put from lowest to highest. Or list those that you mean "
        "after %in%."
    )


def _ranks(context: CallContext, side: Side, order: Sequence[str]) -> Values:
    """Return each value's place in the order. In new rows, one that has no place is missing."""
    values = side.values.as_factor()
    levels = values.levels or ()
    places = find_levels(levels, order)
    ranks = Values(values.recode([np.nan if at is None else at for at in places]))
    if unknown := [level for level, at in zip(levels, places, strict=True) if at is None]:
        if context.fitting or isinstance(side.operand, str):
            raise Misuse(
                f"{unknown[0]!r} is not a level of the ordered factor, so it has no place in its order. "
                f"{suggestion(unknown[0], order)}"
            )
        context.note(
            ranks.missing & ~values.missing,
            f"levels unseen in the fit, {listing(unknown)},",
            "They are taken as missing.",
        )
    return ranks

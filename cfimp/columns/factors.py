"""The functions that make factors, such as ``cut``, and comparisons that go by the order of their levels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.names import level_name, listing, nearest, suggestion
from cfimp.columns.cleaning import iso_days
from cfimp.columns.functions import Misuse, Operand, apply, as_numbers, as_values
from cfimp.columns.scope import Scope
from cfimp.columns.values import BOOLEAN, Values, find_levels, rows_phrase

MAX_LEVELS = 1000  # enough for hospitals or districts; beyond it a factor is an identifier or free text
RANGE_MARGIN = 0.001  # R widens the range by this share at each end, so that the extremes lie inside
LABEL_DIGITS = 3  # R's default for learnt breaks; more are added until they can be told apart
MAX_DIGITS = 17  # these tell any two numbers apart


@dataclass(frozen=True)
class CallContext:
    """One call, as ``text``: the rows that it acts on, and what the fit has ``learnt``, which is saved."""

    text: str
    scope: Scope
    learnt: dict[str, tuple[float, float]]
    fitting: bool

    def note(self, rows: Mask, finding: str, consequence: str) -> None:
        """Note a finding in some rows, if there are any."""
        if rows.any() and rows.shape == self.scope.rows.shape:
            where = rows_phrase(self.scope.index, rows)
            self.scope.remarks.note(f"{self.text} has {finding} in {where}. {consequence}")

    def remember(self, levels: Sequence[str]) -> None:
        """Keep some levels, in their order, for new rows."""
        if not self.remembered():
            self.learnt.update(
                {f"{self.text} level {level}": (float(at), 0.0) for at, level in enumerate(levels)}
            )

    def remembered(self) -> list[str]:
        """Return the levels that were kept."""
        prefix = f"{self.text} level "
        keys = sorted((key for key in self.learnt if key.startswith(prefix)), key=self.learnt.__getitem__)
        return [key.removeprefix(prefix) for key in keys]


def factor(
    call_context: CallContext,
    x: Operand,
    levels: Operand | None = None,
    labels: Operand | None = None,
    ordered: Operand | None = None,
) -> Values:
    """Make a factor with these levels, in this order, under these labels. Equal labels make one level."""
    values = as_values(x).as_factor()
    present = values.levels or ()
    is_ordered = _flag(ordered, "ordered", values.ordered)
    if levels is None and labels is None:
        return Values(values.data, present, is_ordered, values.declared)
    wanted = _fitted_levels(call_context, present) if levels is None else _words(levels, "levels")
    if len(set(wanted)) < len(wanted):
        raise Misuse("levels names a level twice. To merge levels, give them the same label.")
    names = wanted if labels is None else _words(labels, "labels")
    if len(names) != len(wanted):
        raise Misuse(
            f"There are {len(names)} labels for {len(wanted)} levels: {listing(wanted)}. Give levels= and "
            "labels= the same length."
        )
    positions = find_levels(present, wanted)
    result = _labelled(values.recode([np.nan if at is None else at for at in positions]), names, is_ordered)
    unlisted = [level for level, at in zip(present, positions, strict=True) if at is None]
    if call_context.fitting and unlisted:
        for word in (
            word for word, at in zip(wanted, find_levels(wanted, present), strict=True) if at is None
        ):
            if nearest(word, unlisted):
                raise Misuse(f"No row has the level {word!r}. {suggestion(word, unlisted)}")
    call_context.note(
        result.missing & ~values.missing,
        "values that are not among its levels",
        "They are taken as missing. To keep them, list them in levels=.",
    )
    return result


def _fitted_levels(call_context: CallContext, present: Sequence[str]) -> list[str]:
    """Return the levels that the fitted rows had, so that new rows get the same labels."""
    if call_context.fitting:
        call_context.remember(present)
    return call_context.remembered()


def relevel(call_context: CallContext, x: Operand, ref: Operand) -> Values:
    """Put one level first. The levels then have no order."""
    values = as_values(x).as_factor()
    levels = values.levels or ()
    if not call_context.fitting:  # new rows are matched to the fit's levels by name, and may lack this one
        return Values(values.data, levels)
    first = _reference(call_context, levels, ref)
    codes = [0 if at == first else at + (at < first) for at in range(len(levels))]
    return Values(values.recode(codes), (levels[first], *levels[:first], *levels[first + 1 :]))


def _reference(call_context: CallContext, levels: Sequence[str], ref: Operand) -> int:
    """Return the position of the reference level. As in R, a number counts the levels from 1."""
    words = _words(ref, "ref")
    if len(words) != 1:
        raise Misuse('ref must be one level, as in ref = "north".')
    (word,) = words
    (named,) = find_levels(words, levels)
    if named is None:  # bands are written both as (40,60] and as (40, 60]
        (named,) = find_levels([word.replace(" ", "")], [level.replace(" ", "") for level in levels])
    if isinstance(ref, Values) and ref.levels is None and word.isdigit() and 1 <= int(word) <= len(levels):
        if named not in (None, int(word) - 1):
            raise Misuse(
                f"In R, {word} would be a position, and so the level {levels[int(word) - 1]!r}. Write that "
                "in "
                f'quotes if you mean it, or "{word}" for the level {word}.'
            )
        return int(word) - 1
    if named is None:
        raise Misuse(
            f"No row has the level {word!r}, so it cannot be the reference. {suggestion(word, levels)}"
        )
    return named


def cut(
    call_context: CallContext,
    x: Operand,
    breaks: Operand,
    labels: Operand | None = None,
    include_lowest: Operand | None = None,
    right: Operand | None = None,
    dig_lab: Operand | None = None,
    ordered_result: Operand | None = None,
) -> Values:
    """Make ordered bands.

    Finite breaks with no options are cut-points, with an open band at each end. So are a single break, and
    breaks with a label for each of those bands. Other calls follow R, where the outer breaks are limits.
    """
    data = as_numbers(x)
    upper, lowest = _flag(right, "right", True), _flag(include_lowest, "include.lowest", False)
    _flag(ordered_result, "ordered_result", True)  # forests split bands in their order in any case
    digits = None if dig_lab is None else _whole_number(dig_lab, "dig.lab", 1, MAX_DIGITS)
    as_codes = isinstance(labels, Values) and labels.data.tolist() == [0]
    given = None if labels is None or as_codes else _words(labels, "labels")
    outside = np.zeros(data.shape, dtype=bool)
    if isinstance(breaks, list):
        edges = _edges(breaks)
        plain = all(option is None for option in (labels, include_lowest, right, dig_lab, ordered_result))
        if np.isfinite(edges).all() and (plain or len(edges) == 1 or len(given or ()) == len(edges) + 1):
            inner, names = edges, _open_names(edges, upper)
        else:
            inner, names = edges[1:-1], _interval_names(edges, upper, lowest, digits)
            outside = _outside(data, edges, upper, lowest)
            call_context.note(
                outside,
                "values outside its bands",
                "They are taken as missing. To keep them, start the breaks at -Inf and end them at Inf.",
            )
    else:
        edges = _equal_edges(call_context, data, breaks)
        inner, names = edges[1:-1], _interval_names(edges, upper, lowest, digits or LABEL_DIGITS)
        call_context.note(
            _outside(data, edges, upper, lowest),
            "values beyond the range that it had in the fit",
            "They are put in the nearest band.",
        )
    if given is not None and len(given) != len(names):
        raise Misuse(
            f"There are {len(given)} labels for {len(names)} bands: {listing(names)}. Give one for each."
        )
    codes = np.where(np.isfinite(data), np.searchsorted(inner, data, "left" if upper else "right"), data)
    codes[outside] = np.nan
    return Values(codes + 1) if as_codes else _labelled(codes, given or names, ordered=True)


def _edges(breaks: list) -> Floats:
    points = [as_numbers(point) for point in _items(breaks)]
    if not points or any(point.size != 1 or np.isnan(point[0]) for point in points):
        raise Misuse("cut() needs a list of breaks, as in cut(age, [40, 60]).")
    edges = np.unique(points)
    if not np.isfinite(edges).any():
        raise Misuse("cut() needs a finite break, as in cut(age, c(-Inf, 40, Inf)).")
    return edges


def _equal_edges(call_context: CallContext, data: Floats, breaks: Operand) -> Floats:
    """Return the edges of bands of equal width, over the range of the fitted rows."""
    count = _whole_number(breaks, "breaks, unless it is a list such as c(40, 60),", 2, MAX_LEVELS)
    if call_context.text not in call_context.learnt:
        known = data[np.isfinite(data)]
        if not call_context.fitting or not known.size or not 0 < np.ptp(known) < np.inf:
            raise Misuse("To divide a range, cut() needs at least two different values in the fitted rows.")
        call_context.learnt[call_context.text] = (float(known.min()), float(known.max()))
    low, high = call_context.learnt[call_context.text]
    edges = np.linspace(low, high, count + 1)
    edges[[0, -1]] += np.array([-1, 1]) * RANGE_MARGIN * (high - low)
    return edges


def _outside(data: Floats, edges: Floats, upper: bool, lowest: bool) -> Mask:
    beyond = (data < edges[0]) | (data > edges[-1])
    if not lowest:
        beyond |= data == edges[0 if upper else -1]
    return beyond & np.isfinite(data)


def _open_names(edges: Floats, upper: bool) -> list[str]:
    words = [level_name(edge) for edge in edges]
    below, between, above = ("<= {}", "({}, {}]", "> {}") if upper else ("< {}", "[{}, {})", ">= {}")
    inner = itertools.starmap(between.format, itertools.pairwise(words))
    return [below.format(words[0]), *inner, above.format(words[-1])]


def _interval_names(edges: Floats, upper: bool, lowest: bool, digits: int | None) -> list[str]:
    """Name bands as R does. Without ``digits``, the edges are written in full."""
    words = [level_name(edge) for edge in edges]
    for shown in range(digits, MAX_DIGITS) if digits else ():
        if len(set(rounded := [level_name(float(f"{edge:.{shown}g}")) for edge in edges])) == len(edges):
            words = rounded
            break
    between = "({},{}]" if upper else "[{},{})"
    names = [between.format(*pair).replace("inf", "Inf") for pair in itertools.pairwise(words)]
    if lowest and upper:
        names[0] = f"[{names[0][1:]}"
    elif lowest:
        names[-1] = f"{names[-1][:-1]}]"
    return names


def _labelled(codes: Floats, names: Sequence[str], ordered: bool) -> Values:
    merged = {name: at for at, name in enumerate(dict.fromkeys(names))}
    return Values(Values(codes).recode([merged[name] for name in names]), tuple(merged), ordered)


def _items(operand: Operand) -> list[Values | str]:
    return [item for inner in operand for item in _items(inner)] if isinstance(operand, list) else [operand]


def _words(operand: Operand, option: str) -> list[str]:
    """Return the texts, numbers or booleans of an option as names of levels."""
    words: list[str] = []
    for item in map(as_values, _items(operand)):
        if item.data.size != 1 or not np.isfinite(item.data[0]):
            raise Misuse(f"{option} takes text in quotes or numbers. It cannot take a column or NA.")
        words += item.as_factor().levels or ()
    return words


def _flag(operand: Operand | None, option: str, default: bool) -> bool:
    if operand is None:
        return default
    if not isinstance(operand, Values) or operand.data.tolist() not in ([0], [1]):
        raise Misuse(f"{option} must be TRUE or FALSE.")
    return bool(operand.data[0])


def _whole_number(operand: Operand, option: str, low: int, high: int) -> int:
    if (
        not isinstance(operand, Values)
        or operand.data.size != 1
        or operand.data[0] not in range(low, high + 1)
    ):
        raise Misuse(f"{option} must be a whole number from {low} to {high:,}.")
    return int(operand.data[0])


FACTORS: dict[str, Callable[..., Values]] = {
    "C": factor,
    "ordered": partial(factor, ordered=Values(np.ones(1), BOOLEAN)),
    "cut": cut,
    "relevel": relevel,
}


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

"""Numbers as a journal prints them: true minus signs, and no more digits than the error supports."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

from cfimp.effects.estimates import SIGNIFICANCE

MINUS = "\N{MINUS SIGN}"
NOT_AVAILABLE = "\N{EM DASH}"
NO_BREAK = "\N{NO-BREAK SPACE}"
#: Smaller p-values rest on the far tail of a normal approximation, so they are shown as a bound.
SMALLEST_P = 0.001
#: Beyond this many decimals, or digits before the point, scientific notation is easier to read.
MOST_DECIMALS = 8
MOST_DIGITS = 12
#: An error keeps one digit, or two where it starts below this and one would be too coarse.
SECOND_DIGIT_BELOW = 3.5
_SMALL = ("No", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine")


def number(value: float, decimals: int = 2) -> str:
    """Round to `decimals` places (negative for tens, hundreds and so on); a dash if not finite."""
    if not math.isfinite(value):
        return NOT_AVAILABLE
    rounded = round(float(value), decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
    if decimals > MOST_DECIMALS or abs(rounded) >= 10**MOST_DIGITS:
        text = f"{rounded:.2e}" if rounded else "0"
    else:
        text = f"{rounded:,.{max(decimals, 0)}f}"
    return text.replace("-", MINUS)


def with_unit(text: str, unit: str) -> str:
    """Join a formatted number to its unit, if it has one. A currency's sign goes before the digits.

    Examples
    --------
    >>> [with_unit(text, unit).split() for text, unit in [("−6,300", "$"), ("2", "£ per day"), ("3", "kg")]]
    [['−$6,300'], ['£2', 'per', 'day'], ['3', 'kg']]
    """
    symbol, _, rest = unit.partition(" ")
    if len(symbol) == 1 and unicodedata.category(symbol) == "Sc" and text != NOT_AVAILABLE:
        text, unit = MINUS * text.startswith(MINUS) + symbol + text.removeprefix(MINUS), rest
    return text + NO_BREAK * (unit not in ("", "%")) + unit


def grouped(text: str) -> str:
    """Put commas between the thousands of a number that is written already."""
    return re.sub(r"\d+", lambda whole: f"{int(whole[0]):,}", text, count=1)


def decimals_for(spread: float) -> int:
    """Return the decimals that a standard error or deviation supports."""
    if not math.isfinite(spread) or spread <= 0:
        return 2
    return -math.floor(math.log10(spread / SECOND_DIGIT_BELOW))


def interval(low: float, high: float, decimals: int = 2) -> str:
    """Join two limits with "to", since a dash would be confused with a minus sign."""
    if not (math.isfinite(low) and math.isfinite(high)):
        return NOT_AVAILABLE
    return f"{number(low, decimals)} to {number(high, decimals)}"


def p_value(value: float) -> str:
    """Format a p-value for a table: never 0 or 1, and never rounded across the 5% level."""
    return "".join(_bounded_p(value))


def p_clause(value: float, space: str = NO_BREAK) -> str:
    """Format a p-value for a sentence, as in "p = 0.03" or "p < 0.001"."""
    bound, digits = _bounded_p(value)
    return space.join(["p", bound or "=", digits])


def _bounded_p(value: float) -> tuple[str, str]:
    """Return "<", ">" or nothing, and the digits that follow."""
    if math.isnan(value):
        return "", NOT_AVAILABLE
    if value < SMALLEST_P:
        return "<", str(SMALLEST_P)
    if value > 0.99:
        return ">", "0.99"
    if value < SIGNIFICANCE <= round(value, 3):
        return "<", number(SIGNIFICANCE, 3)
    return "", number(value, 3 if round(value, 3) < 0.1 else 2)


def percent(share: float, decimals: int = 0) -> str:
    """Format a share of 1 as a percentage."""
    return f"{number(100 * share, decimals)}%" if math.isfinite(share) else NOT_AVAILABLE


def probability_range(low: float, high: float) -> str:
    """Format a range of probabilities, without rounding either end to a certainty."""
    return f"{'under 0.01' if low < 0.01 else number(low)} to {'over 0.99' if high > 0.99 else number(high)}"


def probability_spread(low: float, high: float) -> str:
    """Say, after their name, what values some probabilities take."""
    return f"is {number(low)}" if math.isclose(low, high) else f"runs from {probability_range(low, high)}"


def count(value: float, noun: str = "") -> str:
    """Format a whole number, followed by its noun in the singular or plural."""
    text = f"{int(value):,}"
    return f"{text} {noun}{'' if value == 1 else 's'}" if noun else text


def reconciling_decimals(comparisons: Sequence[Sequence[float]], choices: Sequence[int]) -> int:
    """Return the first number of decimals at which each (first, second, difference) adds up when rounded.

    If there is none, return the first of the `choices`.

    Examples
    --------
    >>> reconciling_decimals([(37.4, 47.6, -10.2)], [0, 1])
    1
    """
    fitting = (
        places for places in choices if not any(_shortfall(a, b, gap, places) for a, b, gap in comparisons)
    )
    return next(fitting, choices[0])


def reconciled(first: float, second: float, difference: float, decimals: int) -> tuple[float, float]:
    """Round two numbers so that they differ by their rounded `difference`.

    If plain rounding does not do that, the one that is nearer to halfway is rounded the other way.

    Examples
    --------
    >>> reconciled(37.4, 47.55, -10.15, 0)
    (37.0, 47.0)
    """
    missing, shown = (
        _shortfall(first, second, difference, decimals),
        [round(first, decimals), round(second, decimals)],
    )
    if abs(missing) == 1:
        step = missing * 10.0**-decimals
        moved = [shown[0] + step, shown[1] - step]
        at = int(abs(moved[1] - second) < abs(moved[0] - first))
        shown[at] = moved[at]
    return shown[0], shown[1]


def _shortfall(first: float, second: float, difference: float, decimals: int) -> int:
    """Return, in last digits, by how much a rounded difference exceeds that of the rounded numbers."""
    gap = round(difference, decimals) - round(first, decimals) + round(second, decimals)
    return round(gap * 10.0**decimals) if math.isfinite(gap) else 0


def spelt(value: int, noun: str) -> str:
    """Count something at the start of a sentence."""
    return (
        count(value, noun).replace(str(value), _SMALL[value], 1)
        if value < len(_SMALL)
        else count(value, noun)
    )


def probability(value: float) -> str:
    """Write a probability in whole percent, and never as a certainty."""
    return "over 99%" if value >= 0.995 else "under 1%" if value < 0.005 else f"{value:.0%}"

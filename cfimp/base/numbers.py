"""Checks on the numbers that users give as arguments."""

import math
from numbers import Integral, Real
from typing import Any

from cfimp.base.errors import CfimpError


def is_number(value: object) -> bool:
    """Say whether an argument is a finite number, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_whole(value: Any) -> bool:
    """Say whether an argument is a whole number. It may be a float, as R's numbers are."""
    if isinstance(value, Integral):
        return not isinstance(value, bool)
    return is_number(value) and value == int(value)


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    """Return `value` as an int, or say what the argument `name` must be."""
    if not is_whole(value) or not lowest <= int(value) <= highest:
        raise CfimpError(f"`{name}` must be a whole number from {lowest} to {highest:,}, not {value!r}.")
    return int(value)

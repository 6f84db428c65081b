"""Codes for a missing value, such as 999: those that the user declares, and those that the data suggest."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import NUMBER, level_name

#: Codes by column. Those under `EVERY_COLUMN` are the whole study's.
Missing = dict[str, tuple[str, ...]]
EVERY_COLUMN = ""

NINES = [10**digits - 1 for digits in range(2, 16)]
#: One row is enough to doubt these. The others are also common amounts, and need `PILE` rows or company.
PLAIN_CODES = (*NINES, 777, 888, 7777, 8888, 99.9, 999.9, 99.99, *(-code for code in (*NINES, 77, 88)))
OTHER_CODES = (
    77,
    88,
    77777,
    88888,
    *(code - k for code in NINES[:6] for k in (1, 2)),
    -1,
    -7,
    -8,
    -9,
    7,
    8,
    9,
)
CODES = np.array([*PLAIN_CODES, *OTHER_CODES], float)
PILE = 3
MEASURED = 20  # with more distinct values, a column is a measurement
NO_ANSWER = re.compile(
    r"refus|declin|do.{0,3}n.{0,2}t know|not (known|applicable|asked|answered|stated|recorded|ascertained)"
    r"|unknown|missing|no (answer|response|data)|prefer not|^(dk|n/?a)$",
    re.IGNORECASE,
)


def checked_missing(given: Any) -> Missing:
    """Return the argument ``missing`` as words by column."""
    by_column = given if isinstance(given, Mapping) else {} if given is None else {EVERY_COLUMN: given}
    lists = {str(name): [codes] if np.isscalar(codes) else codes for name, codes in by_column.items()}
    if not all(isinstance(one, list | tuple | set) and all(map(np.isscalar, one)) for one in lists.values()):
        raise CfimpError(
            f"missing must be a list of codes, or a dict of them by column, such as {{'bmi': [99]}}, not "
            f"{given!r}."
        )
    return {name: tuple(map(level_name, codes)) for name, codes in lists.items()}


def has_code(series: pd.Series, codes: Sequence[str]) -> Mask:
    """Return the rows that have one of some codes, as a number in either precision, as text or as a date."""
    numbers = [float(code) for code in codes if NUMBER.fullmatch(code)]
    with np.errstate(over="ignore"):
        numbers += np.array(numbers, np.float32).astype(float).tolist()
    if series.dtype.kind in "fiu":
        return series.isin(numbers).to_numpy(bool)
    words = series.astype(str).str.strip().str.removesuffix(" 00:00:00")
    return (words.isin(codes) | series.isin(numbers) & (series.dtype.kind == "O")).to_numpy(bool)


def likely_codes(data: Floats, labels: Mapping[str, str]) -> list[float]:
    """Return the values that stand apart as codes for missing do, or whose `labels` say that they are."""
    labelled = [
        float(code) for code, text in labels.items() if NUMBER.fullmatch(code) and NO_ANSWER.search(text)
    ]
    ends = np.fmin.reduce(data), np.fmax.reduce(data)
    if not labelled and not np.isin(ends, CODES).any():
        return []
    values, counts = np.unique(data[~np.isnan(data)], return_counts=True)
    found = np.isin(values, labelled)
    if lowest := int(np.cumprod(np.isin(values, CODES) & (values < 0)).sum()):
        found[:lowest] |= _are_apart(-values[::-1], counts[::-1], lowest, sign=-1)
    values_left, counts_left = values[~found], counts[~found]
    for top in range(1, len(values_left)):
        if values_left[-top] not in CODES or values_left[-top] < 0:
            break
        if _are_apart(values_left, counts_left, top, sign=1):
            found |= values >= values_left[-top]
    return values[found].tolist()


def _are_apart(values: Floats, counts: np.ndarray, top: int, sign: int) -> bool:
    """Say whether the `top` values are no tail of the rest. All have been multiplied by a `sign`."""
    rest, rows = values[:-top], counts[-top:].sum()
    if len(rest) < 2:
        return False
    gap, codes = values[-top] - rest[-1], values[-top:] * sign
    is_heeded = rows >= PILE or np.isin(codes, PLAIN_CODES).any()
    if sign < 0 and rest[-1] <= 0:  # nothing else is negative
        return bool(is_heeded and (gap > 1 or (rest % 1).any() and rows >= PILE))
    if 0 < codes[0] < 10:  # after the answers to a question, which are counted off from 0 or 1
        are_answers = rest[0] in (0, 1) and (np.diff(rest) == 1).all()
        return bool(are_answers and (len(rest) == 2 or (rows >= PILE and gap > 2 and 9 in codes)))
    # A heap is further from the rest than as many of those are from each other.
    highest = np.repeat(rest[-rows:], counts[:-top][-rows:])[-rows:]
    is_heap = len(rest) > MEASURED and rows > PILE and gap > 2 * max(np.ptp(highest), np.diff(rest).max())
    return bool(is_heap or (is_heeded and gap > np.ptp(rest)))

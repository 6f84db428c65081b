"""Effects by level or quantile group."""

from itertools import pairwise

import numpy as np

from cfimp.estimate.effects import average_effect, risk_ratio
from cfimp.estimate.scores import Scores
from cfimp.estimate.targeting import Ranking
from cfimp.estimate.uncertainty import Estimate

MAX_LISTED_VALUES = 6  # a number with this few values is a code or a count, and each value gets a row
MIN_ARM_ROWS = 2  # with fewer, the scores show none of an arm's noise, and an interval would be far too short
LABEL_DIGITS = 4  # at least; more are added until the values can be told apart
MISSING = "(missing)"

Groups = dict[str, np.ndarray]


def by_value(values: np.ndarray, levels: tuple[str, ...] | None, weights: np.ndarray, bins: int) -> Groups:
    """Return a mask for each level, value or quantile bin, and one for missing values."""
    missing = np.isnan(values)
    distinct = np.unique(values[~missing])
    if levels is not None:
        groups = {levels[int(code)]: values == code for code in distinct}
    elif len(distinct) <= max(bins, MAX_LISTED_VALUES):
        groups = {text: values == value for value, text in _spell(distinct).items()}
    else:
        groups = _quantile_bins(values, weights, bins)
    if missing.any():
        groups[f"({MISSING})" if MISSING in groups else MISSING] = missing
    return groups


def by_rank(ranking: Ranking, bins: int) -> Groups:
    """Return masks from Q1, the lowest, upward. Ties stay together, so a group may be absent."""
    group = np.full(len(ranking.rows), -1)
    group[ranking.rows] = np.minimum((1 - (ranking.start + ranking.end) / 2) * bins, bins - 1)
    return {f"Q{k + 1}": group == k for k in range(bins) if (group == k).any()}


def subgroup_effect(scores: Scores, rows: np.ndarray, ratio: bool = False) -> Estimate:
    """Return the effect in ``rows``. It has no standard error if the treatment hardly varies there."""
    estimate = risk_ratio(scores, rows) if ratio else average_effect(scores, rows)
    if estimate is None:
        return Estimate(np.nan, np.nan)
    return estimate if is_comparable(scores, rows) else estimate._replace(std_error=np.nan)


def is_comparable(scores: Scores, rows: np.ndarray) -> bool:
    """Say whether ``rows`` hold enough of two treatments to compare them."""
    counts = np.unique(scores.w[rows], return_counts=True)[1]
    return bool(counts.sum() - counts.max(initial=0) >= MIN_ARM_ROWS)


def _quantile_bins(values: np.ndarray, weights: np.ndarray, bins: int) -> Groups:
    present = ~np.isnan(values)
    distinct, codes = np.unique(values[present], return_inverse=True)
    cumulative = np.cumsum(np.bincount(codes, weights[present]))
    ends = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, bins) / bins) + 1
    edges = np.unique([0, *np.minimum(ends, len(distinct) - 1), len(distinct)])
    ranges = [(distinct[first], distinct[last - 1]) for first, last in pairwise(edges)]
    text = _spell(np.unique(ranges))
    return {
        text[low] if low == high else f"{text[low]} to {text[high]}": (values >= low) & (values <= high)
        for low, high in ranges
    }


def _spell(distinct: np.ndarray) -> dict[float, str]:
    digits = LABEL_DIGITS
    while True:
        texts = [
            np.format_float_positional(
                value, max(digits, len(f"{abs(value):.0f}")), fractional=False, trim="-"
            )
            for value in distinct
        ]
        if len(set(texts)) == len(texts):
            return dict(zip(distinct, texts, strict=True))
        digits += 1

"""Names for the subgroups of a covariate, as a report shows them."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from cfimp.base.names import level_name
from cfimp.effects.divisions import Division, Subgroup, cut_names
from cfimp.study.cleaning import iso_date
from cfimp.text import numbers
from cfimp.text.wording import Wording

MOST_DECIMALS = 17


def named(division: Division, words: Wording) -> list[Subgroup]:
    """Return a covariate's subgroups under their display names."""
    name, groups = division.column.name, division.groups
    limits = [group.limits for group in groups if group.limits is not None]
    if name in words.study.names.dates:
        names = band_names(limits, iso_date)
    elif all(low == high for low, high in limits):
        names = [
            words.level(name, level_name(low), group.label)
            for (low, _), group in zip(limits, groups, strict=False)
        ]
    else:
        names = band_names(limits)
    for group in groups[len(limits) :]:
        is_level = group.known and division.column.levels is not None
        names.append(
            words.level(name, group.label) if is_level else group.label.replace(" -", f" {numbers.MINUS}")
        )
    return [group._replace(label=text) for group, text in zip(groups, names, strict=True)]


def band_names(
    limits: Sequence[tuple[float, float]], spell: Callable[[float], str] | None = None
) -> list[str]:
    """Name bands, given their (lowest, highest) values, so that each value belongs to exactly one name.

    The overall extremes are not named. Each is one individual's value, which a report must not show.

    Examples
    --------
    >>> band_names([(18, 40), (41, 64), (65, 97)])
    ['up to 40', 'over 40 to 64', 'over 64']
    """
    if len(limits) < 2:
        return ["known"] * len(limits)
    cuts = [_between(high, low) for (_, high), (low, _) in pairwise(limits)]
    names = cut_names([spell(cut) if spell else f"{cut:z.{d}f}" for cut, d in cuts])
    single = {
        at: level_name(low)
        for at, (low, high) in enumerate(limits[1:-1], 1)
        if low == high == round(low) and not spell
    }
    return [
        single.get(at, name).replace("-", "-" if spell else numbers.MINUS) for at, name in enumerate(names)
    ]


def _between(below: float, above: float) -> tuple[float, int]:
    """Return the number with the fewest decimals that is at least `below` and under `above`, and those."""
    for decimals in range(MOST_DECIMALS):
        cut = round(below, decimals)
        if cut < below:
            cut = round(cut + math.pow(10, -decimals), decimals)
        if cut < above:
            return cut, decimals
    return below, MOST_DECIMALS

"""Subgroups as a report shows them: under display names, and without those that are too small."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name
from cfimp.columns.cleaning import iso_date
from cfimp.effects.subgroup_bins import QUARTERS, Division, Subgroup, crossed, cut_names, refuse_lone_cut
from cfimp.effects.subgroups import MIN_COMPARED_ROWS
from cfimp.study.labels import derivation
from cfimp.study.ranges import LEAST_PEOPLE
from cfimp.text import numbers
from cfimp.text.protocols import FittedContrast
from cfimp.text.scales import Differences
from cfimp.text.wording import Wording

MOST_DECIMALS = 17
#: Levels with a smaller share of the rows are not quoted: their extremes would be mostly chance.
QUOTED_SHARE = 0.03

#: What `Fit.subgroups` takes as ``by`` and ``bins``.
Request = tuple[Any, Any]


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

    The overall extremes are not named. Each is one individual's value, which a report must not show, unless a
    whole band shares it.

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
        for at, (low, high) in enumerate(limits)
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


def requests_in(given: Any) -> list[Request]:
    """Read the argument ``subgroups`` of a report."""
    if isinstance(given, str | Mapping):
        given = [given]
    if not isinstance(given, list | tuple | pd.Index | None):
        raise CfimpError(f"subgroups must be a list such as ['sex', 'age > 65'], or a dict, not {given!r}.")
    requests: list[Request] = []
    for entry in () if given is None else given:
        pairs = entry.items() if isinstance(entry, Mapping) else [(entry, None)]
        for by, bins in pairs:
            refuse_lone_cut(by, bins)
            requests.append((by, QUARTERS if bins is None else bins))
    return requests


@dataclass(frozen=True)
class Block:
    """The subgroups of one covariate or two: their display ``names``, and a ``mention`` for a sentence."""

    fit: FittedContrast
    request: Request
    column: str
    title: str
    mention: str
    names: Sequence[str]
    known: np.ndarray
    prespecified: bool
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(
        cls, fit: FittedContrast, words: Wording, by: Any, bins: Any = QUARTERS, prespecified: bool = False
    ) -> Block:
        """Divide a study as `Fit.subgroups` does."""
        divisions = fit._divide(by, bins)
        groups = crossed([named(division, words) for division in divisions])
        names = [group.label if isinstance(group.label, str) else "; ".join(group.label) for group in groups]
        title = " and ".join(words.terms([division.column.name for division in divisions]))
        request = [by] if isinstance(by, str) else by, bins  # in a list, "effect" is a covariate's name
        return cls(
            fit,
            request,
            divisions[0].column.name,
            title,
            words.mentions(division.column.name for division in divisions),
            names,
            np.array([group.known for group in groups]),
            prespecified,
        )

    def table(self, scale: str) -> pd.DataFrame:
        """Return the effects on a scale."""
        if scale not in self._tables:
            by, bins = self.request
            self._tables[scale] = discreet(
                self.fit.subgroups(by, bins=bins, scale=scale).set_axis(self.names)
            )
        return self._tables[scale]

    @cached_property
    def showable(self) -> np.ndarray:
        """Which subgroups have an interval, and single out no individuals."""
        return is_showable(self.table("difference"))

    @property
    def has_outcomes(self) -> np.ndarray:
        """Which subgroups may also show each arm's own outcome."""
        return self.table("difference")["mean_treated"].notna().to_numpy()

    @property
    def p_value(self) -> float:
        """That of the test for interaction, on the fit's own scale."""
        return self.table(self.fit.study.scale)["p_interaction"].iloc[0]

    @property
    def variable(self) -> str:
        """The covariate behind the subgroups, such as age for "age > 65"."""
        derived = None if self.column in self.fit.study.variables else derivation(self.column)
        return self.mention if len(self.request[0]) > 1 else derived.column if derived else self.column

    def extremes(self, words: Wording) -> list[int]:
        """Return the places of the two subgroups to quote, in order; or none, if there are not two."""
        shown, column = words.effect_scale, "estimate" if self.prespecified else "shrunk"
        levels = self.table(shown.kind).reset_index(drop=True)[self.showable & self.known]
        levels = levels[
            [row["n"] >= QUOTED_SHARE * self.fit.n and shown.is_known(row) for _, row in levels.iterrows()]
            or slice(0)
        ]
        if len(levels) < 2 or (not shown.logged and levels[column].abs().max() > words.design.largest_effect):
            return []
        ends = sorted({int(levels[column].idxmin()), int(levels[column].idxmax())})
        return ends if len(ends) == 2 else []

    def quotation(self, words: Wording) -> str:
        """Give the effects in those two. They are shrunk if the data chose the covariate."""
        if len(self.request[0]) > 1 or not (ends := self.extremes(words)):
            return ""
        shown = words.effect_scale
        rows = [self.table(shown.kind).iloc[at] for at in ends]
        first, second = (
            f"{shown.phrase(row if self.prespecified else as_shrunk(row), self.decimals(shown))} "
            + words.having(self.column, self.names[at])
            for at, row in zip(ends, rows, strict=True)
        )
        opening = "The" if self.prespecified else "Corrected for picking the extremes, the"
        return f"{opening} {shown.name} was {first}, and {second}."

    def decimals(self, shown: Differences) -> int:
        """Return the decimals of the effects."""
        return shown.decimals(self.table(shown.kind)[self.showable])


def is_showable(table: pd.DataFrame) -> np.ndarray:
    """Say which rows of a table of subgroups have an interval, and single out no individuals."""
    size = table["n_treated"] + table["n_control"] if "n_treated" in table else table["n"]
    return ((size >= LEAST_PEOPLE) & table["std_error"].notna()).to_numpy()


def discreet(table: pd.DataFrame) -> pd.DataFrame:
    """Blank the arms' outcomes in subgroups with few in an arm, and in enough others to hide their sum."""
    if "n_treated" not in table:
        return table
    sizes = table[["n_treated", "n_control"]].to_numpy()
    hidden = ((sizes > 0) & (sizes < LEAST_PEOPLE)).any(axis=1) | ~is_showable(table)
    for at in np.argsort(sizes.sum(axis=1), kind="stable"):
        hidden[at] |= ((totals := sizes[hidden].sum(axis=0)) < LEAST_PEOPLE) @ totals > 0
    outcomes = table.columns[table.columns.str.startswith(("events_", "mean_"))]
    return table.assign(**{name: table[name].mask(hidden) for name in outcomes})


def as_shrunk(row: pd.Series) -> pd.Series:
    """Return a subgroup's row with its shrunken effect as the estimate."""
    shrunk = {"estimate": "shrunk", "conf_low": "shrunk_low", "conf_high": "shrunk_high"}
    return pd.Series(row.to_dict() | {name: row[column] for name, column in shrunk.items()})


def why_not_shown(row: pd.Series, words: Wording) -> str:
    """Say why a subgroup has no estimate."""
    if (sum(row[f"n_{arm.role}"] for arm in words.arms) if words.arms else row["n"]) < LEAST_PEOPLE:
        return f"fewer than {LEAST_PEOPLE}"
    for arm in words.arms:
        if (count := row[f"n_{arm.role}"]) < MIN_COMPARED_ROWS:
            if (
                not count
                and not arm.code
                and (got := words.got(words.arms[0].level)) == words.roles[0].lower()
            ):
                return f"all {got}"
            return f"{'only one' if count else 'none'} {words.got(arm.level)}"
    sampling = words.study.sampling
    if sampling.strata is not None:
        return "too few within strata"
    return "one dose" if sampling.cluster is None else "too few clusters"

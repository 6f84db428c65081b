"""A study's names, units and contrast, as the report's sentences use them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from cfimp.inputs.record import Study
from cfimp.report import numbers

#: The level of every test that a sentence calls a finding; it matches the 95% intervals.
SIGNIFICANCE = 0.05
#: A label such as "Weight change (kg)" ends in its unit, which is short.
_UNIT = re.compile(r".+ (?:\(([^()]{1,12})\)|\[([^\[\]]{1,12})\])")
ESTIMATE_HEADER = ("Estimate", "95% CI", "p")


def listing(items: Sequence[str], most: int = 6) -> str:
    """Join names as a sentence does, and count those beyond the first `most`."""
    if len(items) > most + 1:
        items = [*items[:most], numbers.count(len(items) - most, "other")]
    separator = "; " if any("," in item for item in items) else ", "
    return items[0] if len(items) == 1 else f"{separator.join(items[:-1])} and {items[-1]}"


@dataclass(frozen=True)
class Wording:
    """Turns a study's columns and estimates into words."""

    study: Study

    def term(self, name: str) -> str:
        """Return the display name of a variable or group."""
        members = self.study.terms.get(name, ())
        if name not in self.study.labels and name == f"({' + '.join(members)})":
            return f"({' + '.join(map(self.study.label, members))})"
        return self.study.label(name) + (" (group)" if name in self.study.groups else "")

    def members(self, group: str, most: int) -> str:
        """List the members of a group whose name does not do so already; else return nothing."""
        members = self.study.groups.get(group, ())
        return listing(self.terms(members), most) if members and not group.startswith("(") else ""

    def terms(self, names: Iterable[str]) -> list[str]:
        """Return display names, with the column's own name where two would read the same."""
        shown = {name: self.term(name) for name in names}
        repeated = pd.Index(shown.values()).duplicated(keep=False)
        return [
            f"{label} [{name}]" if twice else label
            for (name, label), twice in zip(shown.items(), repeated, strict=True)
        ]

    def user_texts(self) -> list[str]:
        """Return every name, label and level that the user supplied and the report can show."""
        study = self.study
        names = [study.outcome, study.treatment, *study.terms, *study.variables, *study.adjust_only]
        levels = [level for column in study.columns for level in column.levels or ()]
        return [study.formula, *names, *map(study.label, names), *levels, *(study.contrast or ())]

    @property
    def outcome(self) -> str:
        """The outcome's label."""
        return self.study.label(self.study.outcome)

    @property
    def treatment(self) -> str:
        """The treatment's label."""
        return self.study.label(self.study.treatment)

    @property
    def title(self) -> str:
        """The default title."""
        return f"Effect of {self.treatment} on {self.outcome}"

    @property
    def measure(self) -> str:
        """What the treatment is said to change."""
        if self.study.binary_outcome:
            return f"the risk of {self.outcome} = {self.study.outcome_event or 1}"
        return self.outcome

    @property
    def comparison(self) -> str:
        """The treatment, with the values that are compared."""
        if self.study.contrast is None:
            return f"one unit more of {self.treatment}"
        treated, control = self.study.contrast
        return f"{self.treatment} (treated: {treated}; control: {control})"

    @property
    def scale(self) -> float:
        """The factor from an estimate to its displayed unit: risk differences are in percentage points."""
        return 100.0 if self.study.binary_outcome else 1.0

    @property
    def unit(self) -> str:
        """The unit of an effect; empty if the outcome's label gives none."""
        if self.study.binary_outcome:
            return "percentage points"
        match = _UNIT.fullmatch(self.outcome)
        return (match[1] or match[2]) if match else ""

    @property
    def effect_name(self) -> str:
        """The title of an axis or table of effects, with their unit."""
        name = f"Effect on {self.measure}" + (
            " (percentage\u00a0points)" if self.study.binary_outcome else ""
        )
        return f"{name} per unit of {self.treatment}" if self.study.dose else name

    def decimals(self, std_error: float) -> int:
        """Return the decimals that an effect's standard error supports, in its displayed unit."""
        return numbers.decimals_for(std_error * self.scale)

    def amount(self, value: float, std_error: float) -> str:
        """Write an effect with its unit."""
        return f"{numbers.number(value * self.scale, self.decimals(std_error))} {self.unit}".strip()

    def limits(self, row: pd.Series) -> str:
        """Write an effect's confidence limits."""
        low, high = row["conf_low"] * self.scale, row["conf_high"] * self.scale
        return numbers.interval(low, high, self.decimals(row["std_error"]))

    def effect(self, row: pd.Series) -> str:
        """Write an effect with its unit and interval."""
        return f"{self.amount(row['estimate'], row['std_error'])} (95% CI {self.limits(row)})"

    def effect_cells(self, row: pd.Series) -> list[str]:
        """Return an effect's cells under `ESTIMATE_HEADER`."""
        estimate = numbers.number(row["estimate"] * self.scale, self.decimals(row["std_error"]))
        return [estimate, self.limits(row), numbers.p_value(row["p_value"])]


def plain_cells(row: pd.Series) -> list[str]:
    """Return the cells under `ESTIMATE_HEADER` of an estimate that has no unit."""
    decimals = numbers.decimals_for(row["std_error"])
    return [
        numbers.number(row["estimate"], decimals),
        numbers.interval(row["conf_low"], row["conf_high"], decimals),
        numbers.p_value(row["p_value"]),
    ]

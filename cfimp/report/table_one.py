"""Table 1: the covariates by arm."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.names import level_name
from cfimp.base.weighted import moments, standardize
from cfimp.checks.balance import table_weights
from cfimp.columns.cleaning import iso_date
from cfimp.columns.values import Column
from cfimp.report.exhibits import Row
from cfimp.study.scores import Scores
from cfimp.text import numbers
from cfimp.text.phrases import YES
from cfimp.text.wording import RARE_LEVEL, Wording

#: A longer list of levels describes nobody's sample, and may be a list of individuals.
MOST_LEVELS = 12
#: Numbers are shown finely enough to see a difference of a tenth of a standard deviation.
PRECISION = 10
#: Beyond this skewness, a mean describes few of the values.
SKEWED = 1
#: Whole numbers that all lie between these are taken as years.
YEARS = (1800, 2100)
#: Columns of arms beyond which there is no room for the standardised difference.
MOST_COMPARED = 3


class TableOne:
    """A column for each arm, or for each half of a dose, and one for all.

    With a target, the last is that population; or if it is one of two arms, the other arm weighted to match.
    """

    def __init__(self, words: Wording, differences: bool, scores: Scores) -> None:
        study = words.study
        self.words, self.weights = words, study.row_weights
        self.columns = {words.arm(arm.level): study.w == arm.code for arm in words.arms}
        if not self.columns:
            upper = words.design.treatment.upper_half(study.w)
            self.columns = {"Higher dose": upper, "Lower dose": ~upper}
        self.last, self.last_weights = f"All{_sized(np.ones(study.n, bool))}", self.weights
        if words.is_targeted:
            others = [arm for arm in words.arms if arm.role != study.target]
            self.last, self.last_weights = (
                "Compliers" if study.uptake else "Target population",
                scores.data.population.clip(0),
            )
            if len(words.arms) == 2 and len(others) == 1:
                self.last = f"{words.arm(others[0].level)}, weighted"
                self.last_weights = table_weights(study, scores) * (study.w == others[0].code)
        self.differences = differences and len(self.columns) <= MOST_COMPARED

    @property
    def header(self) -> list[str]:
        """The headings of the columns."""
        sized = [name + _sized(rows) for name, rows in self.columns.items()]
        return ["Characteristic", *sized, self.last, *["Std. diff."] * self.differences]

    def rows(self, column: Column, values: Floats, label: str) -> list[Row]:
        """Return the lines of one covariate."""
        known = ~np.isnan(values)
        rows = self._known(column, values, label) if known.any() else [Row([label])]
        counts = self._cells(1.0 * ~known, _share)
        return rows + ([Row(["Missing", *counts], "member")] if not known.all() else [])

    def _known(self, column: Column, values: Floats, label: str) -> list[Row]:
        words, distinct = self.words, np.unique(values[~np.isnan(values)])
        levels = [
            column.levels[int(v)] if column.levels else level_name(v) for v in distinct[: MOST_LEVELS + 1]
        ]
        names = [words.level(column.name, level) for level in levels]
        is_coded = len(distinct) <= MOST_LEVELS and all(
            name != level for name, level in zip(names, levels, strict=True)
        )
        if column.name in words.study.names.dates:
            return [self._row(f"{label}, median", values, lambda v, w: iso_date(_quantiles(v, w)[1]))]
        if column.levels is None and len(distinct) > 2 and not is_coded:
            return [self._number(label, values)]
        if len(distinct) > MOST_LEVELS:
            return [Row([f"{label} ({len(distinct):,} categories)"])]
        by_name: dict[str, Floats] = {}
        for name, value in sorted(zip(names, distinct, strict=True), key=lambda pair: pair[0] == RARE_LEVEL):
            name = "Rare levels" if name == RARE_LEVEL else name
            by_name[name] = by_name.get(name, 0) + np.where(np.isnan(values), np.nan, values == value)
        if len(distinct) <= 2:
            name = next((name for name in names[::-1] if name != RARE_LEVEL), "Rare levels")
            is_yes = len(distinct) == 2 and name == names[1] and YES.fullmatch(name)
            return [self._row(label if is_yes else f"{label}: {name}", by_name[name], _share)]
        members = (self._row(name, share, _share, "member") for name, share in by_name.items())
        return [Row([label], "heading"), *members]

    def _number(self, label: str, values: Floats) -> Row:
        known = ~np.isnan(values)
        low, _, high = _quantiles(values[known], self.weights[known])
        centred, whole = values[known] - values[known].mean(), (values[known] == values[known].round()).all()
        is_year = whole and YEARS[0] <= values[known].min() and values[known].max() <= YEARS[1]
        if is_year or (low < high and abs(np.mean(centred**2 * centred)) > SKEWED * centred.std() ** 3):
            decimals = 0 if whole else max(0, numbers.decimals_for((high - low) / PRECISION))

            def median(sample: Floats, weights: Floats) -> str:
                first, middle, third = (
                    f"{value:.0f}" if is_year else numbers.number(value, decimals)
                    for value in _quantiles(sample, weights)
                )
                return f"{middle} [{first}, {third}]"

            return self._row(label, values, median)
        digits = max(0, numbers.decimals_for(moments(values, self.weights)[1] / PRECISION))
        return self._row(
            label, values, lambda v, w: "{} ({})".format(*(numbers.number(m, digits) for m in moments(v, w)))
        )

    def _row(
        self, label: str, values: Floats, describe: Callable[[Floats, Floats], str], style: str = ""
    ) -> Row:
        masks = [rows & ~np.isnan(values) for rows in self.columns.values()]
        return Row(
            [label, *self._cells(values, describe), *[self._difference(values, masks)] * self.differences],
            style,
        )

    def _cells(self, values: Floats, describe: Callable[[Floats, Floats], str]) -> list[str]:
        cells = []
        for weights in (*(self.weights * rows for rows in self.columns.values()), self.last_weights):
            rows = (weights > 0) & ~np.isnan(values)
            cells.append(describe(values[rows], weights[rows]) if rows.any() else numbers.NOT_AVAILABLE)
        if self.words.is_targeted and describe is _share:  # a count of rows says nothing of a weighted column
            cells[-1] = cells[-1].partition(" ")[2] or cells[-1]
        return cells

    def _difference(self, values: Floats, masks: Sequence[Mask]) -> str:
        *others, (mean0, sd0) = (moments(values, self.weights * rows) for rows in masks)
        return numbers.number(max((standardize(mean - mean0, sd, sd0) for mean, sd in others), key=abs))


def _sized(rows: Mask) -> str:
    return f" (n{numbers.NO_BREAK}={numbers.NO_BREAK}{rows.sum():,})"


def _share(values: np.ndarray, weights: Floats) -> str:
    return f"{numbers.count(values.sum())} ({numbers.percent(np.average(values, weights=weights), 1)})"


def _quantiles(values: Floats, weights: Floats) -> Floats:
    """Return the quartiles. With equal weights, they are those of R and NumPy."""
    order = np.argsort(values)
    before = np.cumsum(weights[order]) - weights[order]
    return np.interp(np.array([0.25, 0.5, 0.75]) * before[-1], before, values[order])

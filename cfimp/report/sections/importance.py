"""The importance of the terms: the leading ones in the body, and all in the appendix."""

from functools import cached_property

import pandas as pd

from cfimp.checks.ranking import ForestNoise
from cfimp.report import figures
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers

#: Estimation error alone moves the sum of importances by about 0.2, so only a sum beyond these is read.
LOW_SUM, HIGH_SUM = 0.75, 1.25
#: Terms in the body beside those that are supported: with variation, and without.
LEADING, EXPLORATORY = 8, 5
#: Variables that do not modify the effect reach about this importance in the paper's experiments.
NEGLIGIBLE = 0.02


class Importance(Content):
    """``table`` has every term and column, and ``leading`` what the body shows."""

    by_contrast = True

    @property
    def intervals(self) -> bool:
        return self.fit.has_intervals

    @cached_property
    def _leading(self) -> pd.DataFrame:
        contrast, table = self.contrast, self.contrast.importance
        count = LEADING if contrast.verdict.detected else EXPLORATORY
        if len(table) <= count + 2:
            return table
        first = table.head(count)
        first = first[
            (first[[contrast.lead, "importance"]].max(axis=1) >= NEGLIGIBLE) | (first.index == first.index[0])
        ]
        return table[table.index.isin([*first.index, *contrast.supported])]

    @cached_property
    def figure(self) -> Picture | None:
        contrast, table = self.contrast, figures.leading(self._leading, self.words)
        if not contrast.verdict.detected or not figures.says_something(contrast, table):
            return None
        members = [name for term in table.index for name in self.study.terms[term]]
        note = (
            "Blue bars are of the characteristics that the findings name."
            if table.index.isin(contrast.supported).any()
            else "None of these was shown to modify the effect."
        )
        note += (
            " A group overlaps with its members, so bars do not add up."
            if len(members) > len(set(members))
            else ""
        )
        return self.make_picture(
            "importance",
            lambda: figures.importance(contrast, table),
            "Importance of the leading terms.",
            note,
            "Bar chart. "
            + "; ".join(
                f"{self.words.term(str(t))}: {numbers.number(v)}" for t, v in table[contrast.lead].items()
            ),
        )

    @cached_property
    def leading(self) -> Table:
        rest = len(self.contrast.importance) - len(self._leading)
        note = f" The appendix has the other {numbers.count(rest, 'term')}." if rest else ""
        return self._table(
            "importance-leading",
            f"Importance of {'the leading terms' if rest else 'each term'}",
            self._leading,
            {},
            note,
        )

    @cached_property
    def table(self) -> Table:
        more = {"Uncorrected": "uncorrected", "Bias": "bias", "Splits": "split_frequency"}
        note = " Uncorrected: the forest importance without the correction. Bias: the estimated bias of that."
        note += (
            " Splits: the term's share of the forest's early splits, which also credits mere predictors of "
            "the outcome."
        )
        return self._table("importance", "Importance of every term", self.contrast.importance, more, note)

    def _table(self, name: str, title: str, table: pd.DataFrame, more: dict[str, str], note: str) -> Table:
        intervals, tested, rows = self.intervals, self.fit.inference, []
        arms = f" and the {self.study.compared}" if self.study.comparisons > 1 else ""
        table = table.assign(p_adjusted=self.contrast.adjusted_p(table["p_adjusted"])) if tested else table
        header = ["Term", *["Debiased", "95% CI"] * intervals, "Forest" if intervals else "Importance"]
        for label, (_, row) in zip(self.words.terms(table.index), table.iterrows(), strict=True):
            cells = [label]
            if intervals:
                # Rounded to "0.00 to 0.00", an interval would claim certainty just where it is not valid.
                at_zero = round(row["conf_low"], 2) == round(row["conf_high"], 2) == 0
                interval = numbers.interval(row["conf_low"], row["conf_high"])
                cells += [numbers.number(row["debiased"]), numbers.NOT_AVAILABLE if at_zero else interval]
            cells.append(numbers.number(row["importance"]))
            if tested:
                cells += [numbers.p_value(row["p_adjusted"]), numbers.probability(row["probability"])]
            rows.append(Row([*cells, *(numbers.number(row[column]) for column in more.values())]))
        notes = []
        if not table["importance"].round(2).between(0, 1).all():
            notes.append(
                "The forest importance is a difference of two estimates, so chance can put it below 0 or "
                "above 1."
            )
        if intervals and any(row.cells[2] == numbers.NOT_AVAILABLE for row in rows):
            notes.append("A dash stands for an interval whose limits both round to 0.")
        if tested:
            notes.append(
                "Adjusted p: test that the term adds to the others as a modifier, allowing for all "
                f"the tests (Holm){arms}. Probability: that the term modifies the effect; close proxies "
                "share it."
            )
        title += "." if self.contrast.verdict.detected else " (exploratory)."
        return self.make_table(
            name,
            title,
            [*header, *["Adjusted p", "Probability"] * tested, *more],
            rows,
            " ".join(notes) + note,
        )

    @cached_property
    def sum(self) -> str:
        alone = self.fit.importance(by="variable")["importance"]
        if len(alone) < 2:
            return "A lone variable's importance is near 1 by construction."
        opening = (
            f"Taken one at a time, the variables' forest importances sum to {numbers.number(alone.sum())}"
        )
        if not self.contrast.verdict.detected:
            return f"{opening}. Since {self.contrast.verdict.clause}, the sum has no interpretation."
        if any(isinstance(fact, ForestNoise) and fact.serious for fact in self.fit.facts):
            return f"{opening}. The forest has too few trees for the sum to be interpreted."
        if alone.sum() < LOW_SUM:
            return (
                f"{opening}. Independent variables would give 1 or more, so this suggests related variables "
                "that stand in for each other."
            )
        if alone.sum() > HIGH_SUM:
            return (
                f"{opening}. A sum well above 1 suggests variables that interact, or noise in the estimates."
            )
        return f"{opening}, near the 1 expected when they act separately and are not closely related."

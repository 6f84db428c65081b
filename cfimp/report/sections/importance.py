"""The importance of the terms: the leading ones in the body, and all in the appendix."""

from collections.abc import Callable, Sequence
from functools import cached_property

import pandas as pd

from cfimp.checks.ranking import ForestNoise
from cfimp.report import figures
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.finding import along

#: Estimation error alone moves the sum of importances by about 0.2, so only a sum beyond these is read.
LOW_SUM, HIGH_SUM = 0.75, 1.25
#: Terms in the body beside those that are supported: with variation, and without.
LEADING, EXPLORATORY = 5, 3
#: Variables that do not modify the effect reach about this importance in the paper's experiments.
NEGLIGIBLE = 0.02
MOST_NAMED = 8
HEADINGS = {
    "debiased": "Debiased",
    "conf_low": "95% CI",
    "importance": "Forest",
    "p_adjusted": "Adjusted p",
    "probability": "Probability",
    "uncorrected": "Uncorrected",
    "bias": "Bias",
    "split_frequency": "Splits",
}
EVERY, BODY = list(HEADINGS), ["probability", "debiased", "conf_low", "importance", "uncorrected", "bias"]
FORMATS: dict[str, Callable[[float], str]] = {
    "p_adjusted": numbers.p_value,
    "probability": numbers.probability,
}


class Importance(Content):
    """``table`` has every term and column, and ``leading`` what the body shows."""

    by_contrast = True

    @property
    def intervals(self) -> bool:
        return self.fit.has_intervals

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [self.table, self.figure]

    @property
    def sentence(self) -> str:
        contrast = self.contrast
        if contrast.modifiers or contrast.quoted:
            return f"{along(contrast, MOST_NAMED)} {self.sum}"
        reason = (
            "No one characteristic was shown to modify the effect"
            if contrast.verdict.detected
            else contrast.verdict.opening
        )
        return f"{reason}, so this ranking is exploratory and may reflect chance alone."

    @cached_property
    def _leading(self) -> pd.DataFrame:
        contrast, table = self.contrast, self.contrast.importance
        count = LEADING if contrast.verdict.detected else EXPLORATORY
        if len(table) <= count + 1:
            return table
        first = table.head(count)
        first = first[
            (first[[contrast.lead, "importance"]].max(axis=1) >= NEGLIGIBLE) | (first.index == first.index[0])
        ]
        return table[table.index.isin([*first.index, *contrast.supported])]

    @cached_property
    def figure(self) -> Picture | None:
        contrast, table = self.contrast, figures.leading(self._leading, self.words)
        if not contrast.modifiers or not figures.says_something(contrast, table):
            return None
        members = [name for term in table.index for name in self.study.terms[term]]
        note = "Blue bars are of the characteristics that the findings name."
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
        """The findings, and then the terms that are not among them."""
        contrast, terms = self.contrast, self._leading
        sets = contrast.findings["variables"]
        own = contrast.fit.importance("variable").reindex(sets.index).mask(sets.map(len) > 1, axis=0)
        findings = contrast.findings.drop(columns="variables").combine_first(own).reindex(sets.index)
        terms = terms.drop([names[0] for names in sets if len(names) == 1], errors="ignore")
        rows = [*self._rows(findings, contrast.finding_labels, BODY)]
        if rows and len(terms):
            rows = [Row(["Findings"], "heading"), *rows, Row(["Other terms"], "heading")]
        rest = len(contrast.importance) - len(self._leading)
        return self._table(
            "importance-leading",
            f"Importance of {'the leading terms' if rest else 'each term'}",
            rows + self._rows(terms, self.words.terms(terms.index), BODY),
            BODY,
            "Probability: that it modifies the effect. Uncorrected: the forest's measure without the "
            "correction for confounding. Bias: the estimated bias of that."
            if self.at == self.spec.detailed[0]
            else "",
        )

    @cached_property
    def table(self) -> Table:
        table, arms = (
            self.contrast.importance,
            f" and the {self.study.compared}" * (self.study.comparisons > 1),
        )
        note = (
            "Splits: the term's share of the forest's early splits, which also credits mere predictors of "
            "the outcome. The forest importance is a difference of two estimates, so chance can put it "
            "below 0 or above 1. A dash stands for an interval whose limits both round to 0."
        )
        if self.fit.inference:
            table = table.assign(p_adjusted=self.contrast.adjusted_p(table["p_adjusted"]))
            note += (
                " Adjusted p: test that the term adds to the others, allowing for all the tests "
                f"(Holm){arms}."
            )
        rows = self._rows(table, self.words.terms(table.index), EVERY)
        return self._table("importance", "Importance of every term", rows, EVERY, note)

    def _columns(self, wanted: Sequence[str]) -> list[str]:
        lacking = {"debiased", "conf_low"} if not self.intervals else set()
        lacking |= set() if self.fit.inference else {"p_adjusted", "probability"}
        return [name for name in wanted if name not in lacking]

    def _rows(self, table: pd.DataFrame, labels: Sequence[str], wanted: Sequence[str]) -> list[Row]:
        def cell(row: pd.Series, name: str) -> str:
            if name != "conf_low":
                return FORMATS.get(name, numbers.number)(row[name])
            # Rounded to "0.00 to 0.00", an interval would claim certainty just where it is not valid.
            at_zero = round(row["conf_low"], 2) == round(row["conf_high"], 2) == 0
            return numbers.NOT_AVAILABLE if at_zero else numbers.interval(row["conf_low"], row["conf_high"])

        return [
            Row([label, *(cell(row, name) for name in self._columns(wanted))])
            for label, (_, row) in zip(labels, table.iterrows(), strict=True)
        ]

    def _table(self, name: str, title: str, rows: Sequence[Row], wanted: Sequence[str], note: str) -> Table:
        header = ["Term", *(HEADINGS[column] for column in self._columns(wanted))]
        return self.make_table(
            name, title + ("." if self.contrast.modifiers else " (exploratory)."), header, rows, note
        )

    @cached_property
    def sum(self) -> str:
        alone = self.fit.importance(by="variable")["importance"]
        if len(alone) < 2:
            return "A lone variable's importance is near 1 by construction."
        opening = (
            f"Taken one at a time, the variables' forest importances sum to {numbers.number(alone.sum())}"
        )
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

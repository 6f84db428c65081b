"""The participants: the flow from those read to those analysed, and Table 1."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.report.diagrams import Flow
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.report.table_one import TableOne
from cfimp.text import numbers
from cfimp.text.phrases import capitalised, joined
from cfimp.text.wording import Wording

#: Lines of the table of characteristics. A longer one goes to the appendix, and the body has this many.
LONG_TABLE, SHORT_TABLE = 26, 18
#: Arms beyond which a column for each would leave the page.
MOST_ARMS = 5
NAMED = 3  # covariates in a sentence


class Participants(Content):
    """All arms are described, even in the report of one contrast."""

    @cached_property
    def _all(self) -> Wording:
        return replace(self.words, all_arms=True)

    @cached_property
    def flow(self) -> Picture | None:
        if self.narrative.member or (flow := Flow(self._all, self.fit.scores.data.compared)).is_plain:
            return None
        deadline = self.words.design.outcome.deadline
        note = f"Events are those{deadline}." if deadline else ""
        return self.make_picture("flow", flow.figure, f"Flow of {self.words.participants}.", note, flow.alt)

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [self.flow, self.baseline if self.is_long else None]

    @property
    def follow_up(self) -> str:
        return "" if self.narrative.member else self.words.design.outcome.follow_up(self.study)

    @cached_property
    def known(self) -> Table | None:
        """For a family, how many have each outcome, unless all do."""
        studies = [contrast.fit.study for contrast in self.narrative.contrasts]
        if not self.narrative.member or all(
            s.n == self.study.n and not np.isnan(s.seen).any() for s in studies
        ):
            return None
        arms, rows = self.words.arms, []
        for study, contrast in zip(studies, self.narrative.contrasts, strict=True):
            groups = [study.w == arm.code for arm in arms] or [np.ones(study.n, bool)]
            cells = (f"{np.sum(own & ~np.isnan(study.seen)):,} of {own.sum():,}" for own in groups)
            is_mean = study.visits is not None and len(study.own_visits) > 1
            rows.append(Row(["Every visit" if is_mean else capitalised(contrast.words.part), *cells]))
        header = ["", *([self.words.arm(arm.level) for arm in arms] or ["n"])]
        return self.make_table(
            "known", f"The {self.words.participants} whose outcome is known.", header, rows
        )

    @property
    def definitions(self) -> str:
        own = (one.words for one in self.narrative.by_outcome if self.study.visits is None)
        return " ".join(dict.fromkeys(words.design.outcome.definition(words.outcome) for words in own))

    @cached_property
    def _table_one(self) -> TableOne:
        words = self._all if len(self._all.arms) <= MOST_ARMS else self.contrast.words
        return TableOne(words, not self.narrative.randomised, self.fit.scores)

    @property
    def _lines(self) -> dict[str, list[Row]]:
        study, lines = self.study, self.spec.table_one
        if not lines:
            labels = self.words.terms(column.name for column in study.names.columns)
            for column, values, label in zip(study.names.columns, study.recorded.T, labels, strict=True):
                lines[column.name] = self._table_one.rows(column, values.copy(), label)
        return lines

    @property
    def is_long(self) -> bool:
        return sum(map(len, self._lines.values())) > LONG_TABLE

    @cached_property
    def baseline(self) -> Table:
        return self._table(
            "baseline", f"Baseline characteristics of the {self.words.participants}.", self._lines
        )

    @cached_property
    def short_baseline(self) -> Table:
        """The covariates of the report's subgroups, and then the first of the formula."""
        wanted = [name for blocks in self.spec.blocks for block in blocks for name in block.request[0]]
        kept, count = set[str](), 0
        for column in sorted(self.study.names.columns, key=lambda column: column.variable not in wanted):
            if count + len(self._lines[column.name]) <= SHORT_TABLE or not kept:
                kept.add(column.name)
                count += len(self._lines[column.name])
        title = f"Baseline characteristics: {len(kept)} of {len(self._lines):,}. The appendix has all."
        return self._table("baseline-short", title, (name for name in self._lines if name in kept))

    def _table(self, name: str, title: str, columns: Iterable[str]) -> Table:
        table, rows = self._table_one, [row for column in columns for row in self._lines[column]]
        note = (
            "Values are n (%), mean (standard deviation) or median [first, third quartile], among those "
            "with a value."
        )
        if table.differences:
            which = (
                "the largest difference from the reference"
                if len(table.columns) > 2
                else "the difference between the first two columns"
            )
            note += f" Std. diff.: {which}, in standard deviations; beyond ±0.1 is usually read as imbalance."
        note += (
            f" {table.last}: weighted to describe {self.words.population()}."
            if self.words.is_targeted
            else ""
        )
        note += " The doses are divided at their median." if not self.words.arms else ""
        note += (
            " Counts are unweighted, and the rest is weighted."
            if self.study.sampling.weights is not None
            else ""
        )
        note += " The values are those of the first imputed copy." if self.study.provenance.copies > 1 else ""
        return self.make_table(name, title, table.header, rows, note)

    @property
    def adjust_only(self) -> str:
        return self.words.mentions(self.study.names.adjust_only) if self.study.names.adjust_only else ""

    @property
    def incomplete_covariates(self) -> int:
        return int(np.isnan(self.study.recorded).any(axis=0).sum())

    @property
    def most_missing(self) -> str:
        shares = pd.Series(
            np.isnan(self.study.recorded).mean(axis=0), [column.name for column in self.study.names.columns]
        )
        worst = shares[shares > 0].nlargest(NAMED)
        shown = [numbers.percent(share, 1) if share >= 0.001 else "under 0.1%" for share in worst]
        return (
            ""
            if worst.empty
            else joined(
                [
                    f"{name} ({share})"
                    for name, share in zip(self.words.names(worst.index), shown, strict=True)
                ]
            )
        )

    @property
    def imputed(self) -> str:
        counts = self.study.provenance.imputed
        return (
            joined([f"{self.words.name(name)} ({self.words.people(n)})" for name, n in counts.items()])
            if counts
            else ""
        )

"""Effects in subgroups, along numeric modifiers, and by baseline risk."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name
from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.effects.regressors import Regressor, regressors_of
from cfimp.report import curves
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.figures import shown_note
from cfimp.report.forest_plot import (
    count_cells,
    count_headings,
    quarter_name,
    subgroup_plot,
)
from cfimp.report.sections.content import Content
from cfimp.report.sections.credibility import Credibility
from cfimp.report.sections.findings import baseline_exhibit, lead_of, subgroups_note
from cfimp.report.table_one import MOST_LEVELS
from cfimp.study.lookup import named_covariate
from cfimp.study.ranges import LEAST_PEOPLE
from cfimp.text import numbers
from cfimp.text.finding import as_planned, holding
from cfimp.text.phrases import capitalised, joined
from cfimp.text.scales import Differences
from cfimp.text.subgroups import Block, as_shrunk, is_showable, why_not_shown
from cfimp.text.wording import ESTIMATE_HEADER

MOST_CURVES = 4


class Subgroups(Content):
    """The table ``subgroups`` and the ``projection`` are shown in the appendix."""

    by_contrast = True

    @property
    def blocks(self) -> list[Block]:
        return self.spec.blocks[self.at]

    @property
    def aside(self) -> str:
        if self.blocks or self.quarters or (self.risk_table and self.contrast.by_risk):
            return ""
        if self.contrast.quoted:
            return "Page one shows the subgroups."
        return "None were prespecified, and no characteristic was shown to modify the effect."

    @property
    def appendix(self) -> list[Table | Picture | None]:
        tables = [self.subgroups, self.projection if self.contrast.supported else None] if self.blocks else []
        is_moved = self.narrative.several or not self.contrast.by_risk
        figure = self.figure if self.is_repeated else None
        return [
            figure,
            self.risk_table if is_moved else None,
            *tables,
            self.credibility,
            self.survival,
        ]

    @cached_property
    def on_page_one(self) -> bool:
        """Whether its figure has all these subgroups."""
        lead = lead_of(self.spec)
        return bool(
            lead and self.blocks and [b.request for b in lead.blocks] == [b.request for b in self.blocks]
        )

    @property
    def is_repeated(self) -> bool:
        """Whether the figure is one of several, and shows nothing that holds."""
        return self.at > 0 and not self.spec.answer.findings[self.at].is_something

    @property
    def _chosen(self) -> list[str]:
        return [block.request[0][0] for block in self.blocks if not block.prespecified]

    @property
    def names(self) -> str:
        return self.words.mentions(self._chosen) if self._chosen else ""

    @property
    def prespecified(self) -> str:
        """Say what the prespecified comparisons found, allowing for their number."""
        if not (planned := self.spec.answer.planned[self.at]):
            return ""
        if holding(planned):
            sentence = as_planned(planned)
        elif weak := [
            f"{b.mention} ({numbers.p_clause(b.p_value)})" for b in planned if b.p_value < SIGNIFICANCE
        ]:
            sentence = (
                f"Allowing for the number of comparisons, the difference by {joined(weak)} may be chance."
            )
        else:
            sentence = (
                "No prespecified comparison showed a clear interaction for the "
                f"{self.words.effect_scale.name}."
            )
        untested = [block.mention for block in planned if np.isnan(block.p_value)]
        lacking = f"There were too few to test {joined(untested)}." if untested else ""
        return lacking if len(untested) == len(planned) else f"{sentence} {lacking}".strip()

    @cached_property
    def figure(self) -> Picture | None:
        if not self.blocks:
            return None
        plan = subgroup_plot(self.contrast, self.blocks)
        return self.make_picture(
            "subgroups",
            plan,
            f"The effect in subgroups{self.words.among}.",
            subgroups_note(self.blocks),
        )

    @cached_property
    def _curves(self) -> dict[str, pd.DataFrame | None]:
        """The curve along each modifier that is a measurement; None if it could not be estimated."""
        names = (name for name in self.contrast.modifiers if curves.is_measurement(self.contrast, name))
        return {name: curves.curve_of(self.contrast, name) for name in names}

    @cached_property
    def curves(self) -> Picture | None:
        if not (tables := [curve for curve in self._curves.values() if curve is not None][:MOST_CURVES]):
            return None
        if (
            len(tables) == 1
            and (lead := lead_of(self.spec))
            and lead.kind == "importance"
            and self._curves.get(self.contrast.modifiers[0]) is not None
        ):
            return None  # page one has it
        return self.make_picture(
            "curves",
            lambda: curves.effect_curves(self.contrast, tables),
            "The effect along the numeric modifiers.",
            "Smoothed, with pointwise 95% confidence limits, over the middle 95% of the values. The dashed "
            "line is the average effect.",
            "Lines with confidence bands, along "
            f"{self.words.mentions(table.index.name for table in tables)}.",
        )

    @cached_property
    def survival(self) -> Picture | None:
        """For a time to an event, the curves in the subgroups of the first modifier."""
        words, names = self.words, self.contrast.modifiers
        if not (words.design.outcome.crude_curve_name and self.contrast.has_arms and names):
            return None
        if (block := Block.of(self.fit, words, names[0])).has_outcomes.sum() < 2:
            return None
        return self.make_picture(
            "survival-by-subgroup",
            lambda: curves.survival_in(self.contrast, block),
            f"Risk of {words.outcome} over time, by {block.mention}.",
            "The curves are adjusted, and not shrunk. Bands are pointwise 95% confidence limits."
            + shown_note(
                min(block.has_outcomes.sum(), curves.PANELS), len(block.names), "subgroups that are largest"
            ),
            "A panel of two rising curves for each subgroup.",
        )

    @cached_property
    def quarters(self) -> Picture | None:
        """The quarters of baseline risk, if page one quotes them and no other exhibit has them."""
        is_shown = self.risk_table or ((lead := lead_of(self.spec)) and lead.kind == "quarters")
        if not self.contrast.by_risk or is_shown:
            return None
        return self.make_picture("baseline", *baseline_exhibit(self.contrast))

    @property
    def credibility(self) -> Table | None:
        return Credibility(self.spec, self.at).table

    @property
    def _scales(self) -> list[Differences]:
        return [
            self.words.on(kind)
            for kind in ("difference", "ratio")
            if kind == "difference" or self.contrast.ratio is not None
        ]

    def _header(self) -> list[str]:
        return [text for shown in self._scales for text in (capitalised(shown.name), "95% CI")]

    def _note(self, rows: Sequence[Row]) -> str:
        unit = self.words.unit
        note = (
            f"{capitalised(self._scales[0].name)}s are in {unit}."
            if unit and not unit.startswith("per ")
            else ""
        )
        return note + (
            " A dash marks what has too few events to estimate."
            if (any(numbers.NOT_AVAILABLE in row.cells for row in rows))
            else ""
        )

    @cached_property
    def subgroups(self) -> Table:
        rows, headings, own = [], count_headings(self.contrast), self.words.effect_scale
        for block in self.blocks:
            tests = (
                numbers.p_clause(block.table(shown.kind)["p_interaction"].iloc[0]) for shown in self._scales
            )
            cells = [
                text
                for test in tests
                for text in ("", test.replace(f"={numbers.NO_BREAK}{numbers.NOT_AVAILABLE}", "not known"))
            ]
            rows.append(
                Row(
                    [block.title + " (prespecified)" * block.prespecified, *[""] * len(headings), *cells],
                    "heading",
                )
            )
            for at, name in enumerate(block.names):
                if block.showable[at]:
                    cells = [
                        text
                        for shown in self._scales
                        for text in shown.cells(block.table(shown.kind).iloc[at], block.decimals(shown))
                    ]
                    row = block.table(own.kind).iloc[at]
                    cells.append(own.cell(as_shrunk(row) if own.is_known(row) else row, block.decimals(own)))
                    rows.append(
                        Row([name, *count_cells(block.table("difference").iloc[at]), *cells], "member")
                    )
                elif block.known[at] and (block.prespecified or len(block.names) <= MOST_LEVELS):
                    rows.append(
                        Row([name, why_not_shown(block.table("difference").iloc[at], self.words)], "member")
                    )
            if not block.prespecified and len(block.names) > MOST_LEVELS and not block.showable.all():
                rows.append(Row([numbers.count(np.sum(~block.showable), "other"), "too few"], "member"))
        note = (
            self._note(rows)
            + " Shrunk: moved toward what the whole study predicts for that subgroup."
            + " p: the test for interaction, which leaves out those whose value is missing."
        )
        if any(
            (
                block.table("difference")[block.showable][["conf_low", "conf_high"]].abs()
                > self.words.design.largest_effect
            ).any(axis=None)
            for block in self.blocks
        ):
            note += " Estimates are not confined to what is possible, so chance can put them beyond it."
        return self.make_table(
            "subgroups",
            f"The effect in subgroups{self.words.among}.",
            ["Subgroup", *headings, *self._header(), f"Shrunk {own.name} (95% CI)"],
            rows,
            note,
        )

    @cached_property
    def linear_summary(self) -> tuple[Table | None, str]:
        """The table of the projection, or why there is none."""
        study, shown = self.study, self.words.effect_scale
        found = (named_covariate(study, name) for name in self._chosen)
        if not (
            columns := [covariate for covariate in found if len(covariate[0].levels or ()) <= MOST_LEVELS]
        ):
            return None, ""
        try:
            table = self.fit.projection([column.name for column, _ in columns]).iloc[1:]
        except CfimpError as error:
            return None, str(error)
        labels = {
            regressor.name: self._label(regressor, values)
            for column, values in columns
            for regressor in regressors_of(column, values, self.fit.scores.data.members)
            if np.sum(regressor.values != np.median(regressor.values)) >= LEAST_PEOPLE
        }
        rows = [
            Row([labels[str(term)], *shown.cells(row), numbers.p_value(row["p_value"])])
            for term, row in table.iterrows()
            if term in labels
        ]
        meaning = (
            f"the factor by which the {shown.name} changes"
            if shown.logged
            else f"the change in the {shown.title.lower()[:1]}{shown.title[1:]}"
        )
        note = f"Each estimate is {meaning}, by a regression on the variables of this table alone."
        if table["std_error"].isna().any():
            note += " A dash marks what rests on too few, or cannot be told apart from another line."
        return self.make_table(
            "projection", "Linear summary of the effect.", ["", *ESTIMATE_HEADER], rows, note
        ), ""

    def _label(self, regressor: Regressor, values: np.ndarray) -> str:
        """Say what a coefficient of the projection compares."""
        words, name, level, against = self.words, regressor.column, regressor.level, regressor.against
        distinct = np.unique(values[~np.isnan(values)])
        if level is None and list(np.diff(distinct)) == [1]:
            against, level = map(level_name, distinct)
        if level is None:
            return f"{words.term(name)}, per {'day' if name in self.study.names.dates else 'unit'}"
        other = "known" if against is None else words.level(name, against)
        return f"{words.term(name)}: {words.level(name, level)} against {other}"

    @property
    def projection(self) -> Table | None:
        return self.linear_summary[0]

    @property
    def omissions(self) -> list[str]:
        """A sentence for each kind of exhibit that could not be estimated."""
        sentences = []
        if lacking := [name for name, curve in self._curves.items() if curve is None]:
            sentences.append(
                f"There is no curve along {self.words.mentions(lacking)}, because the data are too thin to "
                "give one with confidence limits."
            )
        if self.contrast.supported and self.linear_summary[1]:
            sentences.append(
                f"There is no linear summary of the effect on {self.names}, because the data cannot give "
                "each of its terms an estimate of its own."
            )
        return sentences

    @cached_property
    def risk_quarters(self) -> dict[str, pd.DataFrame]:
        """The quarters of baseline risk on each scale; nothing if there are no risks, or too few."""
        if not self.words.design.has_risks or self.contrast.ratio is None:
            return {}
        tables = {shown.kind: self.contrast.baseline_risk(shown.kind) for shown in self._scales}
        kept = is_showable(tables["difference"])
        return {kind: table[kept] for kind, table in tables.items()} if kept.sum() > 1 else {}

    @cached_property
    def risk_table(self) -> Table | None:
        if not self.risk_quarters:
            return None
        (difference, ratio), words, rows = self._scales, self.words, []
        differences, ratios = self.risk_quarters.values()
        decimals = max(difference.decimals(differences), 1)
        for name, row in differences.iterrows():
            first, second, gap = words.scale * row[["mean_treated", "mean_control", "estimate"]]
            shown = () if np.isnan(first) else numbers.reconciled(first, second, gap, decimals)
            risks = (
                " against ".join(numbers.number(value, decimals) for value in shown) or numbers.NOT_AVAILABLE
            )
            cells = [*difference.cells(row, decimals), *ratio.cells(ratios.loc[name], ratio.decimals(ratios))]
            rows.append(Row([quarter_name(str(name)), *count_cells(row), risks, *cells]))
        tests = (
            f"{numbers.p_clause(self.risk_quarters[shown.kind]['p_interaction'].iloc[0])} "
            f"for the {shown.name}"
            for shown in self._scales
            if self.risk_quarters[shown.kind]["p_interaction"].notna().any()
        )
        headings = count_headings(self.contrast)
        return self.make_table(
            "baseline-risk",
            "The effect by quarter of baseline risk.",
            ["Quarter", *headings, "Adjusted risks (%)", *self._header()],
            rows,
            f"The difference and the ratio are those of the adjusted risks. {self._note(rows)}"
            + (
                f" Tests for interaction: {', and '.join(tests)}."
                if differences["p_interaction"].notna().any()
                else ""
            ),
        )

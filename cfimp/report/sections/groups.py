"""How each group's importance divides among its members."""

from functools import cached_property

import pandas as pd

from cfimp.report import figures
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers

#: A shared part smaller than this is within the estimates' own error.
SHARED_MATTERS = 0.05
#: Lines of a table that stays in the body. Of a longer one, the body has this many groups alone.
LONG_TABLE, LEADING = 8, 3


class Groups(Content):
    """A long ``table`` goes in the appendix, and the body has the ``short_table``."""

    by_contrast = True

    @property
    def applies(self) -> bool:
        return bool(self.fit.groups)

    @cached_property
    def _parts(self) -> pd.DataFrame:
        return self.fit.decomposition()

    @property
    def is_long(self) -> bool:
        return len(self.table.rows) > LONG_TABLE

    @property
    def short_table(self) -> Table:
        columns = 3 + self.fit.has_intervals
        rows = [Row(row.cells[:columns]) for row in self.table.rows if row.style == "heading"][:LEADING]
        title = f"Importance of {'the leading groups' if len(rows) < len(self.fit.groups) else 'each group'}."
        return self.make_table("groups-short", title, ["Group", *self.table.header[1:columns]], rows)

    @property
    def appendix(self) -> list[Table | Picture | None]:
        has_figure = self.contrast.modifiers and len(self.fit.groups) > 1
        is_left = self.at != self.spec.detailed[0] and not self.contrast.verdict.detected
        return [self.table if self.is_long or is_left else None, self.figure if has_figure else None]

    @cached_property
    def table(self) -> Table:
        words, inference, debiased, rows = self.words, self.fit.inference, self.fit.has_intervals, []
        for group, members in self._parts.groupby(level="group", sort=False):
            columns = [*["group_debiased"] * debiased, "group_importance", "shared"]
            rows.append(
                Row([words.term(str(group)), *map(numbers.number, members.iloc[0][columns])], "heading")
            )
            for variable, row in members.droplevel("group").iterrows():
                own = map(numbers.number, row[[*["debiased"] * debiased, "importance"]])
                cells = [*own, "", *map(numbers.number, row[(["shapley"] if inference else [])])]
                rows.append(Row([words.term(str(variable)), *cells], "member"))
        return self.make_table(
            "groups",
            "Importance of each group and of its members.",
            [
                "Group and members",
                *["Debiased"] * debiased,
                "Forest",
                "Shared",
                *(["Shapley share"] if inference else []),
            ],
            rows,
            "Shared: the group's forest importance minus the sum of its members' own, before rounding."
            + (
                " Shapley shares divide the group's forest importance among its members, by averaging what "
                "each adds over the orders in which they can be left out."
                if inference
                else ""
            ),
        )

    @cached_property
    def figure(self) -> Picture:
        shown = len(figures.group_rows(self.contrast))
        return self.make_picture(
            "groups",
            lambda: figures.groups(self.contrast),
            "Each group's forest importance, and the sum of its members' own.",
            "The gap between the bars is the shared part."
            + figures.shown_note(shown, len(self.fit.groups), "that are most important"),
            f"Paired bar chart. {self.leading}",
        )

    @cached_property
    def leading(self) -> str:
        total, shared = self._parts.iloc[0][["group_importance", "shared"]]
        group, verdict = self._parts.index[0][0], self.contrast.verdict
        opening = (
            f"The leading group is {self.words.name(group)}"
            if len(self.fit.groups) > 1
            else f"The group is {self.words.name(group)}"
        )
        if not verdict.detected:
            return f"{verdict.opening}, so these values are exploratory."
        if total < SHARED_MATTERS:
            return f"{opening}. Its importance is too small to divide among the members."
        if group not in self.contrast.supported:
            return f"{opening}. No member was shown to modify the effect, so these values may be chance."
        if abs(shared) < SHARED_MATTERS:
            return f"{opening}. Its importance is about the sum of its members' own."
        return (
            f"{opening}. Its shared part suggests that its members "
            f"{'stand in for each other' if shared > 0 else 'interact'}."
        )

"""What the importances would be without the correction for confounding."""

from functools import cached_property

import pandas as pd

from cfimp.checks.ranking import CORRECTION_MATTERS
from cfimp.report import figures
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers

#: A smaller shift may be only that of rounding to two decimals.
VISIBLE = 0.01
MOST_ROWS = 8
COLUMNS = ["importance", "uncorrected", "bias"]


class Bias(Content):
    """The ``table`` has the terms that the correction moves most. The appendix has all."""

    by_contrast = True

    @cached_property
    def _shifts(self) -> pd.Series:
        table = self.contrast.importance
        return (table["uncorrected"] - table["importance"]).abs().sort_values(ascending=False, kind="stable")

    @property
    def moved(self) -> bool:
        return self._shifts.iloc[0] > VISIBLE

    @property
    def mattered(self) -> bool:
        return self._shifts.iloc[0] > CORRECTION_MATTERS

    @property
    def sentence(self) -> str:
        term, row = str(self._shifts.index[0]), self.contrast.importance.loc[self._shifts.index[0]]
        if not self.mattered:
            limit = CORRECTION_MATTERS if self.moved else VISIBLE
            return f"The correction made little difference here: it moved no importance by more than {limit}."
        return (
            f"The correction mattered here. Without it, {self.words.mention(term)} would have a forest "
            f"importance of {numbers.number(row['uncorrected'])} instead of "
            f"{numbers.number(row['importance'])}."
        )

    @cached_property
    def table(self) -> Table:
        table = self.contrast.importance.loc[
            self._shifts.index[: max(1, min((self._shifts > VISIBLE).sum(), MOST_ROWS))], COLUMNS
        ]
        rows = [
            Row([label, *map(numbers.number, values)])
            for label, values in zip(self.words.terms(table.index), table.to_numpy(), strict=True)
        ]
        return self.make_table(
            "bias",
            "Forest importance with and without the correction, for the terms that it moves most.",
            ["Term", "Corrected", "Uncorrected", "Estimated bias"],
            rows,
            "The bias is estimated separately, so it need not equal the difference of the other two columns.",
        )

    @cached_property
    def figure(self) -> Picture | None:
        if not self.mattered:
            return None
        shown = len(figures.bias_rows(self.contrast))
        return self.make_picture(
            "bias",
            lambda: figures.bias(self.contrast),
            "Forest importance of the leading terms with and without the correction.",
            "The line between two marks is the change that the correction makes."
            + figures.shown_note(shown, len(self._shifts), "that are largest without it"),
            f"Dot plot. {self.sentence}",
        )

"""How the results stand up to trimming, to an unmeasured confounder and to the forest's randomness."""

from functools import cached_property

import pandas as pd

from cfimp.report.exhibits import Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers


class Sensitivity(Content):
    """The built-in template reads only ``noise`` for a randomised trial."""

    by_contrast = True

    @property
    def aside(self) -> str:
        if not self.narrative.randomised:
            return ""
        noise = max(contrast.fit.forest_noise for contrast in self.narrative.contrasts)
        moved = f"by {'up to ' * self.narrative.several}{numbers.percent(noise, 1)} of their variance"
        moved = "about as much as they vary" if noise > 0.5 else moved
        return (
            "Randomisation leaves no unmeasured confounding to allow for. Growing the forest again with "
            f"other random draws changes its predicted effects {moved}."
        )

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.fit.sensitivity()

    @cached_property
    def trimming(self) -> Table | None:
        table, shown = self._table, self.words.on("difference")
        if table["n"].min() == table["n"].iloc[0]:
            return None
        rows = [
            Row(
                [
                    f"At least {trim:.2f}" if trim else "Any",
                    numbers.count(row["n"]),
                    *shown.cells(row, self.contrast.decimals),
                    numbers.number(row["e_value"])
                    if trim or self.contrast.is_identified
                    else numbers.NOT_AVAILABLE,
                ]
            )
            for trim, row in table[~table["n"].duplicated(keep="last") | (table.index == 0)].iterrows()
            if not trim or row["n"] < table["n"].iloc[0]
        ]
        return self.make_table(
            "trimming",
            "The average effect without those whose propensity is extreme.",
            ["Chance of either arm", "n", shown.title, "95% CI", "E-value"],
            rows,
            "Trimming changes the population that the average describes.",
        )

    @property
    def widest_trim(self) -> float:
        return self._table.index[-1]

    @property
    def strictest(self) -> str:
        return self.words.on("difference").phrase(self._table.iloc[-1], self.contrast.decimals, "95% CI")

    @property
    def e_value(self) -> float:
        return self._table["e_value"].iloc[0]

    @property
    def e_value_limit(self) -> float:
        return self._table["e_value_limit"].iloc[0]

    @property
    def e_value_is_exact(self) -> bool:
        return self.words.design.outcome.ratio_row in self.contrast.ate.index

    @property
    def noise(self) -> str:
        return numbers.percent(self.fit.forest_noise, 1)

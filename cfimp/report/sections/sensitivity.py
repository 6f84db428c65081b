"""How the results stand up to an unmeasured confounder, to trimming and to the forest's randomness."""

from functools import cached_property

import pandas as pd

from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.limits import MOST_TIMES, strength


class Sensitivity(Content):
    """A randomised trial, or a study with an instrument, has only the ``aside``."""

    by_contrast = True

    @property
    def is_confounded(self) -> bool:
        return not (self.narrative.randomised or self.study.uptake)

    @property
    def aside(self) -> str:
        return "" if self.is_confounded else self.randomness

    @property
    def randomness(self) -> str:
        noise = max(contrast.fit.forest_noise for contrast in self.narrative.contrasts)
        moved = f"by {'up to ' * self.narrative.several}{numbers.percent(noise, 1)} of their variance"
        moved = "about as much as they vary, so its ranking is unreliable" if noise > 0.5 else moved
        return f"Growing the forest again with other random draws changes its predicted effects {moved}."

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [self.trimming] if self.is_confounded and self.words.arms else []

    @property
    def bounds(self) -> list[str]:
        """Say how strong a hidden confounder must be to undo the average effect, and the leading finding."""
        contrast, sentences = self.contrast, []
        found = {"the average effect": contrast.bounds}
        if (block := self.spec.answer.findings[self.at].quoted or contrast.quoted) and len(
            block.request[0]
        ) == 1:
            groups = self.fit._divide(*block.request)[0].groups
            if pair := [groups[at] for at in block.extremes(self.words)]:
                found[f"the difference between the extreme subgroups by {block.mention}"] = (
                    contrast.bounds_between(pair)
                )
        for name, row in found.items():
            if row:
                whole, limit = (
                    numbers.percent(row[key], 1) for key in ("robustness_value", "robustness_value_ci")
                )
                sentence = (
                    f"To undo {name}, one would have to explain {whole} of what the covariates leave of both "
                    "treatment and outcome"
                )
                sentence += (
                    f" ({limit} to bring the interval to zero)." if row["robustness_value_ci"] > 0 else "."
                )
                if "times" in row:
                    is_far = row["times"] >= MOST_TIMES
                    sentence += (
                        " No measured covariate comes near that."
                        if is_far
                        else f" That is {strength(contrast, row)}."
                    )
                sentences.append(sentence)
        return sentences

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

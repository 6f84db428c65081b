"""The tables of one treatment against another, as the summary and the report read them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.checks.strata import MatchedOnOutcome
from cfimp.effects.estimates import SIGNIFICANCE, USUAL_LEVEL, estimate_table
from cfimp.effects.subgroup_bins import Subgroup
from cfimp.text import numbers
from cfimp.text.conventional import Conventional
from cfimp.text.protocols import FittedContrast
from cfimp.text.subgroups import Block, discreet, is_showable
from cfimp.text.verdict import Verdict
from cfimp.text.wording import Wording

#: The standard errors by which a quarter's effect must differ from another's, or from 0, to count.
CLEAR_GAP = 1.0
OTHER_TESTS = {"calibration": "the calibration slope", "rate": "the targeting curve"}


@dataclass(frozen=True)
class Contrast:
    """A fit with its wording. Each table is computed once, so that all that is said of it agrees."""

    fit: FittedContrast
    words: Wording
    family: Sequence[Contrast] = field(default=(), repr=False, compare=False)
    _quarters: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the effect varies."""
        return Verdict.of(self.fit)

    @cached_property
    def matched(self) -> MatchedOnOutcome | None:
        """The fact that cases were matched with controls, if so. No size of an effect is then stated."""
        return next((fact for fact in self.fit.facts if isinstance(fact, MatchedOnOutcome)), None)

    @cached_property
    def ate(self) -> pd.DataFrame:
        """The average effects."""
        return self.fit.ate()

    @property
    def difference(self) -> pd.Series:
        """The average effect in the population described, as a difference."""
        return self.ate.loc[self.fit.target]

    @property
    def is_identified(self) -> bool:
        """Whether the data can speak for that population. If not, no claim is made for it."""
        is_supported = self.fit.target in self.fit._supported_targets or self.fit.study.uptake
        return bool(
            is_supported and not self.matched and self.words.on("difference").is_known(self.difference)
        )

    @property
    def ratio(self) -> pd.Series | None:
        """The average ratio, if there is one to show."""
        rows = (
            self.ate.loc[name]
            for name in (self.words.design.outcome.ratio_row, "ratio")
            if name in self.ate.index
        )
        return next((row for row in rows if self.words.on("ratio").is_known(row)), None)

    @property
    def win_odds(self) -> pd.Series | None:
        """Those of an ordinal outcome."""
        return self.ate.loc["win_odds"] if "win_odds" in self.ate.index else None

    @property
    def has_arms(self) -> bool:
        """Whether the outcome under each treatment is known, as it is not for a dose or an instrument."""
        return bool(self.words.arms) and not (self.fit.study.uptake or self.matched)

    @property
    def has_means(self) -> bool:
        """Whether it is, and its means are worth showing, as those of ranks are not."""
        return self.has_arms and not self.words.design.outcome.scored_categories

    @property
    def average(self) -> pd.Series:
        """The average effect on the fit's own scale."""
        return self.ate.loc["ratio"] if "ratio" in self.ate.index else self.difference

    @property
    def odds_ratio(self) -> pd.Series | None:
        """That of Mantel and Haenszel, where cases were matched with controls."""
        ratio = self.matched and self.matched.odds_ratio
        return estimate_table({0: ratio}, USUAL_LEVEL).iloc[0] if ratio else None

    @property
    def sign(self) -> int:
        """That of the average effect, if the study shows it; or else 0."""
        row, null = (
            (self.odds_ratio, 1) if self.matched else (self.difference if self.is_identified else None, 0)
        )
        return 0 if row is None else int(row["conf_low"] > null) - int(row["conf_high"] < null)

    @cached_property
    def crude(self) -> pd.Series:
        """The unadjusted difference."""
        return self.fit.crude().iloc[0]

    @cached_property
    def means(self) -> pd.DataFrame:
        """The adjusted mean in each arm, treated first."""
        return self.fit.means()

    @property
    def adjusted(self) -> tuple[float, ...]:
        """The adjusted means and their difference, in the unit that is shown."""
        return tuple(
            self.words.scale * value for value in (*self.means["estimate"], self.difference["estimate"])
        )

    @cached_property
    def decimals(self) -> int:
        """The decimals of the average effects and means, which all contrasts of a study share."""
        if self.matched:
            return 2
        family = self.family or [self]
        usual = max(self.words.decimals(contrast.difference["std_error"]) for contrast in family)
        usual = max(usual, 1) if self.words.design.has_risks else usual
        if not self.has_means:
            return usual
        finer = [usual + 1] if usual <= 0 else []  # whole numbers are too coarse to be rounded the other way
        return numbers.reconciling_decimals([contrast.adjusted for contrast in family], [usual, *finer])

    def shown_means(self) -> list[float]:
        """Return the arms' adjusted means, rounded so that they differ by the difference that is shown."""
        first, second, difference = self.adjusted
        return [
            value / self.words.scale for value in numbers.reconciled(first, second, difference, self.decimals)
        ]

    @property
    def lead(self) -> str:
        """The column of `importance` that is the most accurate."""
        return "debiased" if self.fit.has_intervals else "importance"

    @cached_property
    def importance(self) -> pd.DataFrame:
        """The terms, highest first."""
        return self.fit.importance()

    def adjusted_p(self, p_values: pd.Series) -> pd.Series:
        """Make p-values that allow for the tests of one contrast allow for the number of arms too."""
        return (p_values * self.fit.study.comparisons).clip(upper=1)

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The rows of `Fit.modifiers`, most important first, each under its likeliest variable."""
        table = self.fit.modifiers().sort_values(self.lead, ascending=False, kind="stable")
        return table.set_axis([variables[0] for variables in table["variables"]])

    @property
    def modifiers(self) -> list[str]:
        """The likeliest variable of each finding."""
        return list(self.findings.index)

    @property
    def supported(self) -> list[str]:
        """The variables of the findings, and the terms that have one of those."""
        named = [name for variables in self.findings["variables"] for name in variables]
        return named + [term for term, members in self.fit.groups.items() if set(members) & set(named)]

    @property
    def finding_labels(self) -> list[str]:
        """What heads each finding's row."""
        return [" or ".join(self.words.terms(variables)) for variables in self.findings["variables"]]

    @cached_property
    def dissent(self) -> list[str]:
        """The other tests of variation that disagree with the verdict."""
        if not self.verdict.tested:
            return []
        rejects = self.fit.heterogeneity()["p_value"] < SIGNIFICANCE / self.fit.study.comparisons
        return [name for test, name in OTHER_TESTS.items() if rejects[test] != self.verdict.detected]

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """How much the effect varies, and how much could have been found."""
        return self.fit.variation()

    @property
    def detectable(self) -> float:
        """The least difference between two subgroups that the study could have found."""
        return math.inf if self.matched else self.sizes["estimate"]["detectable"]

    def baseline_risk(self, scale: str | None = None) -> pd.DataFrame:
        """Return the quarters of baseline risk on a scale; by default, the fit's own."""
        if (scale := scale or self.fit.study.scale) not in self._quarters:
            self._quarters[scale] = discreet(self.fit.baseline_risk(scale=scale))
        return self._quarters[scale]

    @cached_property
    def by_risk(self) -> bool:
        """Whether the difference varies, the risk test rejects, and the quarters of risk bear that out."""
        fit = self.fit
        varies = self.has_arms and self.is_identified and fit.scales()["detected"].get("difference")
        if not (varies and fit._risk_p < SIGNIFICANCE / fit.study.comparisons):
            return False
        ends = self.baseline_risk("difference").iloc[[0, -1]]
        gap = np.ptp(ends["estimate"])
        return bool(is_showable(ends).all() and gap > CLEAR_GAP * np.hypot(*ends["std_error"]))

    @cached_property
    def quoted(self) -> Block | None:
        """The subgroups of the first finding; or if the effect varies, of the only variable."""
        names = self.modifiers or (self.only_variable if self.verdict.detected else [])
        return Block.of(self.fit, self.words, names[0]) if names and not self.matched else None

    @property
    def only_variable(self) -> list[str]:
        """That one, if no other was considered."""
        return list(self.fit.study.variables) * (len(self.fit.study.variables) == 1)

    @cached_property
    def uptake(self) -> Contrast:
        """The instrument's effect on the treatment taken."""
        fit = self.fit.uptake()
        return Contrast(fit, Wording(fit.study, self.words.noun))

    @cached_property
    def bounds(self) -> dict[str, float] | None:
        """Those of the average effect, for a hidden confounder like the strongest measured one."""
        return self.bounds_between(None) if self.sign else None

    def bounds_between(self, pair: Sequence[Subgroup] | None) -> dict[str, float] | None:
        """Return the same for the difference between two subgroups, if the design allows."""
        if self.matched or self.fit.study.uptake:
            return None
        for like in (self.fit._strongest_confounder, None):
            with suppress(CfimpError):
                return self.fit._bounds(pair, like)
        return None

    @cached_property
    def conventional(self) -> Conventional | None:
        """The conventional regression's estimate, if it has one."""
        return Conventional.of(self.fit, self.words)

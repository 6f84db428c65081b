"""What was found for one treatment against another, and the sentences that say so."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.checks.strata import MatchedOnOutcome
from cfimp.effects.estimates import SIGNIFICANCE, USUAL_LEVEL, Estimate, estimate_table
from cfimp.text import numbers
from cfimp.text.baseline import follows_risk, risk_sentence
from cfimp.text.conventional import Conventional
from cfimp.text.protocols import FittedContrast
from cfimp.text.subgroups import Block, as_shrunk, discreet
from cfimp.text.verdict import Verdict
from cfimp.text.wording import Wording

#: Levels with a smaller share of the rows are not quoted: their extremes would be mostly chance.
QUOTED_SHARE = 0.03
NAMED = 8  # findings in a sentence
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
        return self.fit.target in self.fit._supported_targets and not self.matched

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
    def has_means(self) -> bool:
        """Whether there are arms, and their means are worth showing, as those of ranks are not."""
        return bool(self.words.arms) and not self.words.design.outcome.scored_categories

    @property
    def average(self) -> pd.Series:
        """The average effect on the fit's own scale."""
        return self.ate.loc["ratio"] if "ratio" in self.ate.index else self.difference

    @cached_property
    def crude(self) -> pd.Series:
        """The unadjusted difference."""
        return self.fit.crude().iloc[0]

    @cached_property
    def means(self) -> pd.DataFrame:
        """The adjusted mean in each arm, treated first."""
        return self.fit.means()

    @cached_property
    def crude_means(self) -> list[float]:
        """The unadjusted ones."""
        study, design = self.fit.study, self.words.design
        y, weights = (
            design.outcome.unadjusted(study),
            study.row_weights,
        )
        rows = [(study.w == arm.code) & ~np.isnan(y) for arm in design.treatment.arms]
        return [float(np.average(y[in_arm], weights=weights[in_arm])) for in_arm in rows]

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

    def average_sentence(self, interval: str = "95% confidence interval", subject: str = "") -> str:
        """State the adjusted effect on both scales, with a direction only if its interval excludes zero."""
        if self.matched:
            return self._odds_sentence(self.matched.odds_ratio, interval, subject or "The")
        words, row, shown = self.words, self.difference, self.words.on("difference")
        subject = subject or ("Among them, the" if words.is_targeted else "The")
        effect = shown.phrase(row, self.decimals, interval)
        if not self.has_means:
            odds = (
                ""
                if self.win_odds is None
                else f", and the win odds {words.on('ratio').phrase(self.win_odds)}"
            )
            sentence = f"{subject} adjusted {shown.name} is {effect}{odds}."
        else:
            first, second = (words.mean(value, self.decimals) for value in self.shown_means())
            ratio = words.on("ratio")
            sentence = (
                f"{subject} adjusted {words.design.outcome.mean_noun} is {first} "
                f"against {second}: a difference of {effect}"
                + ("." if self.ratio is None else f" and a {ratio.name} of {ratio.phrase(self.ratio)}.")
            )
        if not self.is_identified:
            return f"{sentence} That rests on extrapolation, so it does not show which way the effect goes."
        if not row["conf_low"] > 0 and not row["conf_high"] < 0:
            return f"{sentence} The data are compatible with an effect in either direction."
        if self.fit.study.benefit is None:
            return sentence
        return f"{sentence} This favours {words.choice(row['estimate'] * self.fit.study.better > 0)}."

    def _odds_sentence(self, ratio: Estimate | None, interval: str, subject: str) -> str:
        if ratio is None:
            return ""
        phrase = self.words.on("ratio").phrase(
            estimate_table({0: ratio}, USUAL_LEVEL).iloc[0], None, interval
        )
        return f"{subject} Mantel–Haenszel odds ratio, which allows only for the matching, is {phrase}."

    @property
    def needed_to_treat(self) -> str:
        """State the number needed to treat or to harm, if the effect is on a risk and its sign is clear."""
        row, benefit = self.difference, self.fit.study.benefit
        is_clear = row["conf_low"] * row["conf_high"] > 0
        if not (self.words.design.has_risks and self.is_identified and is_clear):
            return ""
        fewer, who = row["estimate"] < 0, self.words.roles[0].lower()
        name = "treat or harm" if benefit is None else "treat" if fewer == (benefit == "lower") else "harm"
        count, *limits = (
            math.ceil(1 / max(abs(row[k]), 1e-12)) for k in ("estimate", "conf_low", "conf_high")
        )
        interval = (
            f"; {numbers.count(min(limits))} to {numbers.count(max(limits))}" if len(set(limits)) > 1 else ""
        )
        return (
            f"That is one event {'fewer' if fewer else 'more'} for every {numbers.count(count)} {who} (the "
            f"number needed to {name}{interval})."
        )

    @property
    def detectable(self) -> float:
        """The least difference between two subgroups that the study could have found."""
        return math.inf if self.matched else self.sizes["estimate"]["detectable"]

    @property
    def missable(self) -> str:
        """Say how large a difference in the effect the study could have found."""
        if not math.isfinite(size := self.detectable):
            return ""
        return (
            f"The study had an 80% chance of detecting effects {self.words.effect_scale.gap(size)} apart in "
            "two equal, prespecified subgroups."
        )

    @property
    def other_scale(self) -> str:
        """State the verdict on the scale that was not chosen, if there is one."""
        table = self.fit.scales()
        if len(table) < 2 or self.matched or not self.verdict.tested:
            return ""
        chosen, other = (self.words.on(str(kind)).name for kind in table.index)
        p_value, detected = table.iloc[1]
        found = {
            (True, True): f"That test is of the {chosen}, and the {other} varies too",
            (False, True): f"That test is of the {chosen}; the {other} was not shown to vary",
            (True, False): f"That test is of the {chosen}; there is some evidence that the {other} varies",
            (False, False): f"That test is of the {chosen}, and the {other} was not shown to vary either",
        }[bool(detected), self.verdict.detected]
        return f"{found} ({numbers.p_clause(p_value)})."

    def baseline_risk(self, scale: str | None = None) -> pd.DataFrame:
        """Return the quarters of baseline risk on a scale; by default, the fit's own."""
        if (scale := scale or self.fit.study.scale) not in self._quarters:
            self._quarters[scale] = discreet(self.fit.baseline_risk(scale=scale))
        return self._quarters[scale]

    @cached_property
    def by_risk(self) -> str:
        """Say who gains more, if the difference follows baseline risk."""
        if not (self.is_identified and follows_risk(self.fit)):
            return ""
        return risk_sentence(self.fit, self.words, self.difference, self.baseline_risk("difference"))

    @cached_property
    def conventional(self) -> Conventional | None:
        """The conventional regression's estimate, if it has one."""
        return Conventional.of(self.fit, self.words)

    @property
    def along(self) -> str:
        """Name the variables of the findings, and no other."""
        if not self.verdict.detected:
            return ""
        words, findings = self.words, self.findings["variables"]
        if len(self.fit.study.variables) == 1:
            only = words.mentions(self.fit.study.variables)
            return f"The effect varies with {only}, the only characteristic that was considered."
        if findings.empty:
            return "No single characteristic was shown to account for the variation."
        # Where both scales vary, they need not do so with the same characteristics.
        scales = self.fit.scales()["detected"]
        is_ambiguous = (
            words.design.outcome.ratio_row and len(scales) > 1 and scales.all() and not self.matched
        )
        subject = f"The {words.effect_scale.name} varies" if is_ambiguous else "The effect differs"
        if self.matched and not self.matched.is_tested:
            subject = f"A test that is unreliable for matched sets suggests that {subject.lower()}"
        singles = [variables[0] for variables in findings if len(variables) == 1]
        claims = [words.mentions(singles, NAMED)] if singles else []
        claims += [
            f"at least one of {words.mentions(variables)}, which the data cannot tell apart"
            for variables in findings[:NAMED]
            if len(variables) > 1
        ]
        return f"{subject} with {'; and with '.join(claims)}."

    @property
    def doubt(self) -> str:
        """Say that the check on held-out rows did not confirm the variation, if so."""
        is_doubtful = self.verdict.detected and OTHER_TESTS["rate"] in self.dissent and not self.matched
        check = f"A further check, which ranks held-out {self.words.participants} by their predicted effect,"
        return f"{check} did not confirm the variation." if is_doubtful else ""

    @cached_property
    def direction(self) -> str:
        """Give the range of effects across the first supported variable."""
        if not self.modifiers or self.matched:
            return ""
        shown, block = self.words.effect_scale, Block.of(self.fit, self.words, self.modifiers[0])
        levels = block.table(shown.kind)[block.showable & block.known]
        levels = (
            levels[(levels["n"] >= QUOTED_SHARE * self.fit.n) & levels.apply(shown.is_known, axis=1)]
            if len(levels)
            else levels
        )
        if len(levels) < 2 or (
            not shown.logged and levels["shrunk"].abs().max() > self.words.design.largest_effect
        ):
            return ""
        ends = levels.iloc[sorted([levels["shrunk"].argmin(), levels["shrunk"].argmax()])]
        (first, low), (second, high) = (
            (block.state(str(name), self.words), shown.phrase(as_shrunk(row), block.decimals(shown)))
            for name, row in ends.iterrows()
        )
        return (
            f"Shrunk to allow for chance, the {shown.name} is {low} where {self.words.name(block.column)} is "
            f"{first}, and {high} where it is {second}."
        )

"""The question and its answer, in at most four sentences: the opening of page one and of the summary."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.finding import Finding, as_planned, finding_of, holding
from cfimp.text.narrative import TOLD_CONTRASTS, Narrative
from cfimp.text.phrases import NOT_DETECTED, capitalised, joined
from cfimp.text.subgroups import Block, as_shrunk

SENTENCES = 4
CI = f"95%{numbers.NO_BREAK}CI"
DEADLINE = re.compile(r" (by|within|over the first|up to) (time [\d,.]+|[\d,.]+\xa0.+)$")


class Answer:
    """What a ``narrative`` comes to, given each contrast's subgroups. The prespecified ones count."""

    def __init__(self, narrative: Narrative, blocks: Sequence[Sequence[Block]] = ()) -> None:
        self.narrative, self.words = narrative, narrative.words
        self.planned = [
            [one for one in own if one.prespecified] for own in blocks or [()] * len(narrative.contrasts)
        ]

    @property
    def question(self) -> str:
        """The study, and what it asks."""
        narrative, words, study = self.narrative, self.words, self.narrative.study
        kind = "a randomised trial" if narrative.randomised else "an observational study"
        if narrative.matched or study.sampling.prevalence is not None:
            kind = f"a {'matched ' * narrative.matched}case–control study"
        first, *others = study.variables
        modifiers = f"any of {len(others) + 1:,} baseline characteristics" if others else words.mention(first)
        measure = _measure(narrative.contrasts[-1]) if narrative.matched else words.measure
        if narrative.member and study.visits is None:
            measure = numbers.spelt(len(narrative.contrasts), "outcome").lower()
        return (
            f"In {kind} of {words.counted}, what was the effect of {words.comparison} on {measure}, and did "
            f"it vary with {modifiers}?"
        )

    @cached_property
    def findings(self) -> list[Finding]:
        """That of each contrast."""
        return list(map(finding_of, self.narrative.contrasts, self.planned))

    @property
    def sentences(self) -> list[str]:
        """The average effect, the finding on variation, and with an instrument, who takes the treatment."""
        narrative = self.narrative
        is_one = not narrative.several or narrative.study.visits is not None
        last = [_uptake(narrative.contrasts[0])] if narrative.study.uptake else []
        variation = self._variations() if narrative.several else self._variation(SENTENCES - 1 - len(last))
        return [
            self._average(narrative.contrasts[-1]) if is_one else self._averages(),
            *filter(None, variation),
            *last,
        ]

    def _sentence(self, contrast: Contrast, claim: str) -> str:
        """Say first whom the effect is in, and against what. A name that has no label keeps its case."""
        words, control = contrast.words, contrast.words.cause[1]
        opening = f"{words.among[1:]}, " * words.is_targeted + f"compared with {control}, " * bool(control)
        is_name = not opening and words.cause[0] == words.study.treatment
        return f"{claim if is_name else capitalised(opening + claim)}."

    def _effect(self, contrast: Contrast, measure: str) -> str:
        """Return a verb with its object. Only a randomised study is said to have shown a cause."""
        if not contrast.sign:
            return f"did not clearly change {measure}"
        verb, study = "raise" if contrast.sign > 0 else "lower", contrast.fit.study
        if contrast.win_odds is not None:
            worth = "better" if contrast.sign == study.better else "worse"
            end = worth if study.benefit else "higher" if contrast.sign > 0 else "lower"
            verb, measure = "shift", f"{measure} toward {end} categories"
        return (
            f"{verb.removesuffix('e')}ed {measure}"
            if self.narrative.randomised
            else f"appeared to {verb} {measure}"
        )

    def _average(self, contrast: Contrast) -> str:
        words, study, shown = contrast.words, contrast.fit.study, contrast.words.on("difference")
        cause, measure, row = words.cause[0], _measure(contrast), contrast.difference
        if contrast.odds_ratio is None and not contrast.is_identified:
            return f"The study cannot show the effect of {cause} on {measure} in {words.population()}."
        if contrast.odds_ratio is not None:
            size = f": the odds ratio was {words.on('ratio').phrase(contrast.odds_ratio, None, CI)}"
        elif contrast.win_odds is not None:
            size = f": the win odds were {words.on('ratio').phrase(contrast.win_odds, None, CI)}"
        elif not contrast.sign or " by " in measure:
            size = f": the {shown.name} was {shown.phrase(row, contrast.decimals, CI)}"
        else:
            size = f" by {shown.phrase(_signed(row, contrast.sign), contrast.decimals, CI)}"
            if study.benefit and not words.design.outcome.risk_gradient:
                size += f", which is a {'benefit' if contrast.sign == study.better else 'harm'}"
        return self._sentence(contrast, f"{cause} {self._effect(contrast, measure)}{size}")

    def _averages(self) -> str:
        """Group the contrasts by direction. One that stands alone also gets its size."""
        narrative, first, clauses = self.narrative, self.narrative.contrasts[0], list[str]()
        alike: dict[tuple[int, bool], list[Contrast]] = {}
        for one in sorted(narrative.contrasts, key=lambda one: not one.sign):
            alike.setdefault((one.sign, one.win_odds is None), []).append(one)
        for own in alike.values():
            one, size = own[0], ""
            if len(own) == 1 and one.sign and one.has_means:
                shown, row = one.words.on("difference"), _signed(one.difference, one.sign)
                size = " by " + (
                    shown.phrase(row, one.decimals, CI)
                    if narrative.by_arm
                    else shown.amount(row, one.decimals)
                )
            if narrative.by_arm:
                arms = joined([each.words.cause[0] for each in own], TOLD_CONTRASTS)
                measure = "it" if clauses else DEADLINE.sub("", _measure(one)) if size else _measure(one)
                clauses.append(f"{arms} {self._effect(one, measure)}{size}")
            else:
                measures = [DEADLINE.sub("", _measure(each)) for each in own]
                clauses.append(
                    self._effect(one, joined(measures, TOLD_CONTRASTS, "and" if one.sign else "or")) + size
                )
        clauses[-1] = ("while " if narrative.by_arm else "and ") * (len(clauses) > 1) + clauses[-1]
        return self._sentence(first, f"{first.words.cause[0]} " * (not narrative.by_arm) + ", ".join(clauses))

    def _variation(self, room: int) -> list[str]:
        (finding,), (planned,), (contrast,) = self.findings, self.planned, self.narrative.contrasts
        told = contrast.modifiers if finding.kind == "differs" else ()
        if finding.kind != "planned" and any(block.variable not in told for block in holding(planned)):
            return [*[finding.claim, finding.detail][: room - 1], as_planned(planned)]
        return [finding.claim, finding.detail]

    def _variations(self) -> list[str]:
        narrative, pairs = self.narrative, list(zip(self.narrative.contrasts, self.findings, strict=True))
        found = [(contrast.words.part, finding) for contrast, finding in pairs if finding.is_something]
        if not found:
            if not narrative.verdict.tested:
                return [self.findings[0].claim]
            each = narrative.member.level if narrative.member else "arm"
            p = numbers.p_clause(narrative.verdict.p_value)
            return [
                f"{capitalised(NOT_DETECTED)} for any {each} (lowest {p}), though some could have been "
                "missed."
            ]
        sentences = [f"For {part}, {one.claim[0].lower()}{one.claim[1:]}" for part, one in found[:2]]
        sentences += [found[0][1].detail] * (len(found) == 1)
        if more := [part for part, _ in found[2:]]:
            return [*sentences, f"It also varied for {joined(more, TOLD_CONTRASTS)}."]
        rest = [contrast.words.part for contrast, finding in pairs if finding.kind == "none"]
        return sentences + (
            [f"No variation was detected for {joined(rest, TOLD_CONTRASTS, 'or')}."] if rest else []
        )


def _measure(contrast: Contrast) -> str:
    words, deadline = contrast.words, contrast.words.design.outcome.deadline
    if contrast.matched:
        return f"the odds of {words.outcome}"
    return (
        words.measure.replace(deadline, deadline.replace(" by ", " within "))
        if words.design.outcome.time_unit
        else words.measure
    )


def _uptake(contrast: Contrast) -> str:
    """Give the share of compliers, and who they are. That is no finding on whom the treatment works in."""
    uptake = contrast.uptake
    words, block = uptake.words, uptake.quoted
    opening = (
        f"Compliers were an estimated {numbers.percent(uptake.difference['estimate'])} of the "
        f"{words.participants}"
    )
    if block is None or not (ends := block.extremes(words)):
        return (
            f"{opening}{'' if uptake.verdict.detected else ', and were not shown to differ from the rest'}."
        )
    first, second = (
        f"{numbers.percent(as_shrunk(block.table('difference').iloc[at])['estimate'])} "
        + words.having(block.column, block.names[at])
        for at in ends
    )
    return f"{opening}; uptake was {first}, and {second}."


def _signed(row: pd.Series, sign: int) -> pd.Series:
    """Return an estimate and its limits as a size in one direction."""
    row, ordered = row.copy(), ["conf_low", "estimate", "conf_high"]
    row[ordered] = np.sort(sign * row[ordered])
    return row

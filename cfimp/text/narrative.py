"""What a whole study found, over all its contrasts: the sentences of page one and of the summary."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from cfimp.base.fact import Fact
from cfimp.checks.adjustment import NoCounterparts
from cfimp.checks.covariates import CorrelatedModifiers, DummyColumns
from cfimp.checks.ranking import ForestNoise, NoHeterogeneity, NotTested
from cfimp.text import numbers
from cfimp.text.caveats import Caveat, caveats_by_arm
from cfimp.text.caveats.adjustment import who_lacks
from cfimp.text.caveats.voice import Voice
from cfimp.text.contrast import Contrast
from cfimp.text.conventional import conventional_sentence
from cfimp.text.phrases import joined
from cfimp.text.protocols import FittedStudy
from cfimp.text.verdict import Verdict
from cfimp.text.wording import Wording, checked_noun

#: Contrasts that each get their own sentences. With more, a table or a figure has them.
TOLD_CONTRASTS = 3
#: Groups that are never in an arm, and are named in the findings.
TOLD_REGIONS = 2
#: Facts that the findings have stated already; and those that limit only the ranking.
STATED, ABOUT_RANKING = (
    (NoHeterogeneity, NotTested, NoCounterparts),
    (ForestNoise, CorrelatedModifiers, DummyColumns),
)


class Narrative:
    """A fit under the labels that are asked for. The arguments are those of `Fit.report`."""

    def __init__(
        self,
        fit: FittedStudy,
        labels: Any = None,
        level_labels: Any = None,
        participants: str | None = None,
        leading: bool = True,
    ) -> None:
        participants = checked_noun(participants)
        given, fit = fit._contrasts[0].target, fit._leading if leading else fit
        if labels is not None or level_labels is not None:
            fit = fit._relabelled(labels, level_labels)
        fits = fit._contrasts
        target = fits[0].target
        #: Whether the data, and not the user, chose a population other than all.
        self.redirected = target != "all" and (target != given or not fits[0].study.is_named)
        self.study, self.several = fits[0].study, len(fits) > 1
        #: Whether the contrasts are of several arms; or else any place of the first among outcomes or visits.
        self.by_arm, self.member = (
            self.several and not self.study.member,
            self.study.member if self.several else None,
        )
        self.contrasts: list[Contrast] = []
        alike = () if self.member and self.member.level == "outcome" else self.contrasts
        self.contrasts += [Contrast(own, Wording(own.study, participants), alike) for own in fits]
        self.fit: FittedStudy = fit if self.several else fits[0]
        outcomes = self.member and (
            self.member.outcome or joined([one.words.outcome for one in self.contrasts], 3)
        )
        self.words = Wording(self.study, participants, self.by_arm, outcomes or "")

    @cached_property
    def by_outcome(self) -> list[Narrative]:
        """The narrative of each outcome or visit; or else this one."""
        if self.member is None:
            return [self]
        return [Narrative(contrast.fit, participants=self.words.noun) for contrast in self.contrasts]

    @cached_property
    def detailed(self) -> list[int]:
        """The contrasts that get their own parts of a section.

        Of many members, the main one and those that vary.
        """
        count, member = len(self.contrasts), self.member
        if member is None or (member.level == "outcome" and count <= TOLD_CONTRASTS):
            return list(range(count))
        main = 0 if member.level == "outcome" else count - 1
        return [main, *(at for at, one in enumerate(self.contrasts) if one.verdict.detected and at != main)]

    @cached_property
    def verdict(self) -> Verdict:
        """Whether any contrast's effect varies."""
        return Verdict.joint([contrast.verdict for contrast in self.contrasts])

    @cached_property
    def caveats(self) -> list[tuple[Fact, Caveat]]:
        """All warnings, and then the notes on the contrasts that are `detailed`."""
        pairs = [(contrast.fit, contrast.words) for contrast in self.contrasts]
        every = caveats_by_arm(pairs)
        detailed = (
            every if len(self.detailed) == len(pairs) else caveats_by_arm([pairs[at] for at in self.detailed])
        )
        return [pair for pair in every if pair[0].serious] + [
            pair for pair in detailed if not pair[0].serious
        ]

    @property
    def limits(self) -> list[tuple[Fact, Caveat]]:
        """The warnings that bear on what page one says, gravest first."""
        ranked = any(contrast.supported for contrast in self.contrasts)
        passed = STATED if ranked else STATED + ABOUT_RANKING
        return [
            (fact, caveat) for fact, caveat in self.caveats if fact.serious and not isinstance(fact, passed)
        ]

    @property
    def randomised(self) -> bool:
        """Whether the chance of each treatment was known by design."""
        return self.study.sampling.propensity is not None

    @property
    def matched(self) -> bool:
        """Whether cases were matched with controls, so that the study gives no risks."""
        return any(contrast.matched for contrast in self.contrasts)

    @property
    def tests_odds(self) -> bool:
        """Whether the test of variation is of a matched study's odds ratio."""
        return any(contrast.matched and contrast.matched.is_tested for contrast in self.contrasts)

    @property
    def observed(self) -> str:
        """State each arm's events, or its mean outcome, before any adjustment."""
        study, words = self.study, self.words
        if self.matched:
            cases, controls = (numbers.count(np.sum(np.sign(study.seen) == code)) for code in (1, 0))
            return f"The {cases} cases were matched with {controls} controls, so the data give no risks."
        if not words.arms or len(self.contrasts) > TOLD_CONTRASTS or self.member:
            return ""
        if study.sampling.prevalence is not None:
            return self._exposure()
        outcome, shown = words.design.outcome, []
        events, first = outcome.events(study), self.contrasts[0]
        means = [
            *(contrast.crude_means[0] for contrast in self.contrasts),
            first.crude_means[1],
        ]
        for arm, mean, contrast in zip(words.arms, means, [*self.contrasts, first], strict=True):
            rows, text = study.w == arm.code, words.mean(mean, contrast.decimals if events is None else 1)
            if events is not None and outcome.deadline:
                text = f"{numbers.count(events[rows].sum())} of {numbers.count(rows.sum())}"
            elif events is not None:
                known = numbers.count(np.sum(rows & ~np.isnan(study.seen)))
                weighted = ", weighted" if study.sampling.weights is not None else ""
                text = f"{numbers.count(events[rows].sum())} of {known} ({text}{weighted})"
            elif ranks := outcome.scored_categories:
                middle = np.nanquantile(study.seen[rows], 0.5, method="inverted_cdf")
                text = words.level(
                    study.outcome, next(name for name, rank in ranks.items() if rank == middle)
                )
            elif tally := outcome.tally(rows):
                text = f"{text} ({tally}{', before weighting' * (study.sampling.weights is not None)})"
            shown.append(f"{text} {words.with_arm(arm.level)}")
        counts = f"{joined(shown[:-1])}, against {shown[-1]}"
        is_imputed = any(name in study.outcome + study.treatment for name in study.provenance.imputed)
        opening = "In the first imputed copy, the" if is_imputed else "The"
        if events is None:
            return f"{opening} observed {outcome.mean_noun if first.has_means else 'median'} was {counts}."
        return f"{opening} event occurred{outcome.deadline} in {counts}."

    def _exposure(self) -> str:
        """State how many of a case-control sample's cases, and of its controls, are in each treated arm."""
        study, sentences = self.study, []
        cases, controls = study.seen > 0, study.seen == 0
        for arm in self.words.arms[:-1]:
            first, second = (
                f"{np.sum(rows & (study.w == arm.code)):,} of {rows.sum():,} {name} "
                f"({numbers.percent(np.mean(study.w[rows] == arm.code))})"
                for rows, name in ((cases, "cases"), (controls, "controls"))
            )
            sentences.append(f"{first} were {self.words.got(arm.level)}, against {second}.")
        return f"In the sample, {' '.join(sentences)}"

    @property
    def population(self) -> str:
        """Say who is never in an arm, if anyone, and whom the results describe, unless plainly all."""
        words, sentences = self.words, []
        for contrast in self.contrasts:
            for fact in contrast.fit.facts:
                if isinstance(fact, NoCounterparts):
                    sentences.append(who_lacks(fact, Voice(contrast.words, reader=True), TOLD_REGIONS))
        sentences = list(dict.fromkeys(sentences))[:TOLD_CONTRASTS]
        sentences += ["The data say nothing of the effect in them."] if sentences else []
        if words.is_targeted:
            sentences.append(
                f"The results {'therefore ' * self.redirected}describe only {words.population()}."
            )
        elif sentences:
            sentences.append(f"The results describe {words.population()}, and for those are extrapolated.")
        return " ".join(sentences)

    @property
    def averages(self) -> list[str]:
        """State each contrast's adjusted effect."""
        if not self.several:
            return [f"{self.contrasts[0].average_sentence()} {self.contrasts[0].needed_to_treat}".strip()]
        told = self.contrasts if len(self.contrasts) <= TOLD_CONTRASTS or self.matched or self.member else []
        sentences = []
        for at, contrast in enumerate(told):
            sentence = contrast.average_sentence(
                "" if at else "95% confidence interval", f"For {contrast.words.part}, the"
            )
            sentences.append(f"{sentence} {contrast.needed_to_treat}".strip())
        return sentences

    @property
    def conventional(self) -> str:
        """State the conventional regression's estimates, unless there are too many arms."""
        if self.member:
            return ""
        estimates = [
            (
                contrast.conventional,
                f" for {contrast.words.arm_in_sentence(contrast.words.arms[0].level)}"
                if self.several
                else "",
            )
            for contrast in self.contrasts
            if contrast.conventional and (contrast.is_identified or contrast.matched)
        ]
        if not 0 < len(estimates) <= TOLD_CONTRASTS:
            return ""
        lacking = any(isinstance(fact, NoCounterparts) for one in self.contrasts for fact in one.fit.facts)
        return conventional_sentence(estimates, self.contrasts[0].decimals, lacking)

    @property
    def variation(self) -> list[str]:
        """The sentences that follow the verdict's."""
        verdict = self.verdict
        if not verdict.tested:
            return ["The study is too small for the test. The effect may vary greatly, or not at all."]
        if not verdict.detected:
            scales = [
                contrast
                for contrast in self.contrasts
                if not self.several or contrast.fit.scales()["detected"].any()
            ]
            varies = not self.matched and any(contrast.fit.scales()["detected"].any() for contrast in scales)
            test, effect = ("The test", self.words.effect_scale.name) if varies else ("This", "effect")
            return [
                *(self._whose(contrast, contrast.other_scale) for contrast in scales),
                *(self._whose(contrast, contrast.by_risk) for contrast in scales),
                f"{test} does not show that the {effect} is the same for everyone.",
                "" if self.member else min(self.contrasts, key=lambda contrast: contrast.detectable).missable,
            ]
        sentences = []
        for contrast in self.contrasts:
            if contrast.verdict.detected:
                opening = f"It varies for {contrast.words.part}." if self.several else ""
                sentences += [
                    opening,
                    contrast.other_scale,
                    contrast.by_risk,
                    contrast.along,
                    contrast.direction,
                    contrast.doubt,
                ]
        if rest := [
            contrast.words.part
            for contrast in self.contrasts
            if contrast.verdict.tested and not contrast.verdict.detected
        ]:
            sentences.append(f"No variation was detected for {joined(rest)}.")
        return sentences

    def _whose(self, contrast: Contrast, sentence: str) -> str:
        return f"{sentence[:-1]} ({contrast.words.part})." if self.several and sentence else sentence

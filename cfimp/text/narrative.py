"""A whole study, over all its contrasts, as the summary and the report read it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from cfimp.base.fact import Fact
from cfimp.checks.adjustment import NoCounterparts
from cfimp.study.treatment import COMPLIERS
from cfimp.text.caveats import Caveat, caveats_by_arm
from cfimp.text.caveats.adjustment import who_lacks
from cfimp.text.caveats.voice import Voice
from cfimp.text.contrast import Contrast
from cfimp.text.phrases import joined
from cfimp.text.protocols import FittedStudy
from cfimp.text.verdict import Verdict
from cfimp.text.wording import Wording, checked_noun

#: Contrasts that each get their own sentences. With more, a table or a figure has them.
TOLD_CONTRASTS = 3
#: Groups that are never in an arm, and are named in the findings.
TOLD_REGIONS = 2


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
        self.redirected = target not in ("all", COMPLIERS) and (target != given or not fits[0].study.is_named)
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
    def randomised(self) -> bool:
        """Whether the chance of each treatment was known by design."""
        return self.study.sampling.propensity is not None

    @property
    def formula(self) -> str:
        """As the user wrote it."""
        return (self.member or self.study.uptake or self.study).formula

    @property
    def why_left_out(self) -> str:
        """What follows "were left out"."""
        counts = {_reason(reason): rows for reason, rows in self.study.left_out.items() if rows}
        if len(counts) == 1:
            return f" {next(iter(counts))}"
        each = [f"{rows:,} {reason}" for reason, rows in counts.items()]
        return f": {joined(each, len(each))}" if each else ""

    @property
    def matched(self) -> bool:
        """Whether cases were matched with controls, so that the study gives no risks."""
        return any(contrast.matched for contrast in self.contrasts)

    @property
    def tests_odds(self) -> bool:
        """Whether the test of variation is of a matched study's odds ratio."""
        return any(contrast.matched and contrast.matched.is_tested for contrast in self.contrasts)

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
        if words.is_targeted and (sentences or not self.study.uptake):
            sentences.append(
                f"The results {'therefore ' * self.redirected}describe only {words.population()}."
            )
        elif sentences:
            sentences.append(f"The results describe {words.population()}, and for those are extrapolated.")
        return " ".join(sentences)


def _reason(key: str) -> str:
    """Word a key of ``Study.left_out``."""
    if key.endswith("outside the contrast"):
        other = key.removeprefix("treatment ").removesuffix("outside the contrast").removesuffix(", ")
        return "for having another treatment" + (f" ({other[1:-1]})" if other else "")
    return f"for being {key}" if key.startswith("outside") else f"for a {key}"

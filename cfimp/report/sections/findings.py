"""Page one: who, what against what, the average effect, whether and along what it varies, and the limits."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from cfimp.designs.dose import FixedDose
from cfimp.designs.two_arms import WeakOverlap
from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.report import curves, figures, members
from cfimp.report.exhibits import Picture
from cfimp.report.forest_plot import MOST_LEVELS, ForestPlot, arms_plot, quarters_plot, subgroup_plot
from cfimp.report.sections.benefit import (
    QUARTERS_NOTE,
    SHRUNK_NOTE,
    Subgroups,
    baseline_exhibit,
    subgroups_note,
)
from cfimp.report.sections.content import Content
from cfimp.report.sections.data import Participants
from cfimp.text import numbers
from cfimp.text.caveats import brief_of, title_of
from cfimp.text.contrast import Contrast
from cfimp.text.narrative import ABOUT_RANKING, TOLD_CONTRASTS
from cfimp.text.phrases import joined
from cfimp.text.subgroups import Block, discreet

#: What fits on one page: lines of a forest plot, warnings, and their length.
FOREST_LINES, WARNINGS, WARNING_LENGTH = 16, 3, 260
#: The codes of warnings that come after the risk of unmeasured confounding.
LESSER = ("missing_data", "small_sample", "few_clusters", "scale_matters")
#: The share of unknown outcomes from which page one names them among the limits.
NOTABLE_LOSS = 0.05


class Lead(NamedTuple):
    """Page one's figure: its ``kind``, a plan or a function to ``draw``, its text, and any ``blocks``."""

    kind: str
    draw: Callable[[], Figure] | ForestPlot
    title: str
    note: str
    alt: str
    blocks: Sequence[Block] = ()


class Findings(Content):
    """The built-in template reads ``narrative`` for its sentences."""

    @cached_property
    def lead(self) -> Lead | None:
        """The one figure that supports the conclusion."""
        narrative, words = self.narrative, self.words
        if narrative.matched:
            return None
        if member := narrative.member:
            draw = members.by_outcome if member.level == "outcome" else members.by_visit
            note = "Effects are adjusted, with 95% confidence intervals."
            note += " The dashed line is the effect on the mean over the visits." * (member.level == "visit")
            alt = "; ".join(
                f"{c.words.part}: {c.words.effect_scale.phrase(c.average)}" for c in narrative.contrasts
            )
            return Lead(
                "members", lambda: draw(narrative.contrasts), f"The effect by {member.level}.", note, alt
            )
        contrast = next((candidate for candidate in narrative.contrasts if candidate.modifiers), None)
        if contrast is not None and len(narrative.contrasts) <= TOLD_CONTRASTS:
            return self._modifier(contrast)
        if narrative.several:
            plan = arms_plot(narrative.contrasts)
            title = f"Average effect of each arm against {words.arm_in_sentence(words.arms[-1].level)}."
            return Lead("arms", plan, title, "Effects are adjusted. CI: confidence interval.", plan.alt)
        if not (blocks := self.blocks):
            return self._quarters()
        plan = subgroup_plot(self.contrast, blocks)
        return Lead(
            "subgroups",
            plan,
            f"The effect in subgroups{words.among}.",
            subgroups_note(self.contrast, blocks),
            plan.alt,
            blocks,
        )

    def _modifier(self, contrast: Contrast) -> Lead:
        """Return the effect by the first modifier, beside the importances if those say something."""
        words, table, name = self.words, contrast.findings, contrast.modifiers[0]
        whose, first = (
            f", for {contrast.words.part}" if self.narrative.several else "",
            words.mention(name),
        )
        if figures.says_something(contrast, table):
            curve, ranges = curves.curve_of(contrast, name), "Ranges are 95% confidence intervals."
            return Lead(
                "importance",
                lambda: curves.lead(contrast),
                f"What the effect varies with{whose}.",
                "Left: importance, the share of the variation in the effect that is lost when a "
                f"characteristic is not known, from 0 (none) to 1 (all). Right: the effect by {first}; the "
                f"dashed line is the average effect. {ranges}" + (f" {SHRUNK_NOTE}" if curve is None else ""),
                "; ".join(
                    f"{label}: {numbers.number(v)}"
                    for label, v in zip(contrast.finding_labels, table[contrast.lead], strict=True)
                ),
            )
        title = f"The effect by {first}{words.among}{whose}."
        known = next(
            b for c, b in zip(self.narrative.contrasts, self.spec.blocks, strict=True) if c is contrast
        )
        blocks = [b for b in known if b.request[0] == [name]][:1] or [
            Block.of(contrast.fit, contrast.words, name)
        ]
        plan = subgroup_plot(contrast, blocks, parts=False)
        return Lead("modifier", plan, title, subgroups_note(contrast, blocks), plan.alt, blocks)

    def _quarters(self) -> Lead | None:
        """Return groups that owe nothing to luck in a search: by baseline risk, or for a dose, by effect."""
        words = self.words
        if words.arms:
            plan, title, note = baseline_exhibit(self.contrast)
        else:
            plan = quarters_plot(self.contrast, discreet(self.fit.subgroups("effect")), "Predicted effect")
            title = f"The effect by quarter of predicted effect{words.among}."
            note = f"Predictions come from models that had not seen those concerned. {QUARTERS_NOTE}"
        if sum(line.row is not None for line in plan.lines) < 2:
            return None
        return Lead("quarters", plan, title, note, plan.alt)

    @cached_property
    def blocks(self) -> list[Block]:
        """The first prespecified subgroups, as many as page one has room for."""
        kept, lines = [], 0
        for block in (block for block in self.spec.blocks[0] if block.prespecified):
            lines += 1 + min(len(block.names), MOST_LEVELS + 2)
            kept += [block] * int(lines <= FOREST_LINES)
        return kept

    @cached_property
    def figure(self) -> Picture | None:
        return None if self.lead is None else self.make_picture("findings", *self.lead[1:5])

    def shows(self, blocks: Sequence[Block]) -> bool:
        """Say whether page one's figure has just these subgroups."""
        return self.lead is not None and list(map(id, self.lead.blocks)) == list(map(id, blocks))

    @property
    def arm_sizes(self) -> str:
        words = self.words
        if not words.arms or len(words.arms) > TOLD_CONTRASTS + 1:
            return ""
        return joined(
            [f"{(self.study.w == arm.code).sum():,} {words.with_arm(arm.level)}" for arm in words.arms]
        )

    @property
    def prespecified(self) -> str:
        if self.narrative.several:
            return ""
        tests = (section := Subgroups(self.spec)).prespecified_tests
        found = [name for name, p_value in tests.items() if p_value < SIGNIFICANCE]
        if found and set(found) <= set(map(self.words.mention, self.contrast.modifiers)):  # told already
            subject = "comparisons by {} were" if len(found) > 1 else "comparison by {} was"
            among = f"among {len(tests)} that were " if len(found) < len(tests) else ""
            return f"The {subject.format(joined(found))} {among}prespecified."
        return section.prespecified

    @property
    def best_estimate(self) -> str:
        """What to expect in a subgroup when no variation was detected, on the scale for which that holds."""
        contrasts, words = self.narrative.contrasts, self.words
        if not (self.narrative.verdict.tested and all(contrast.is_identified for contrast in contrasts)):
            return ""
        sentence = (
            f"Allowing for the search, no subgroup{words.among} was shown to differ from the average "
            f"{words.effect_scale.name}"
        )
        if any(contrast.fit.scales()["detected"].any() for contrast in contrasts):
            other = words.on("difference" if words.effect_scale.logged else "ratio")
            return f"{sentence}, but the {other.name} appears to vary."
        return f"{sentence}."

    @property
    def unknown_outcomes(self) -> str:
        count = max(int(np.isnan(contrast.fit.study.seen).sum()) for contrast in self.narrative.contrasts)
        return (
            "up to " * bool(self.narrative.member) + self.words.people(count)
            if count >= NOTABLE_LOSS * self.study.n
            else ""
        )

    @cached_property
    def limits(self) -> list[tuple[bool, str, str]]:
        """Each warning's title and brief wording, after whether it is graver than unmeasured confounding."""
        told: dict[str, tuple[bool, str, str]] = {}
        for fact, caveat in sorted(
            self.narrative.limits, key=lambda pair: isinstance(pair[0], ABOUT_RANKING)
        ):
            if isinstance(fact, ABOUT_RANKING) and not (self.lead and self.lead.kind == "importance"):
                continue
            grave = fact.code not in LESSER and not isinstance(fact, (*ABOUT_RANKING, WeakOverlap, FixedDose))
            told.setdefault(
                title_of(fact), (grave, title_of(fact), brief_of(fact, caveat, self.words, WARNING_LENGTH))
            )
        return sorted(told.values(), key=lambda limit: not limit[0])

    @property
    def warnings(self) -> list[tuple[str, str]]:
        return [limit[1:] for limit in self.limits[:WARNINGS]]

    @property
    def grave_warnings(self) -> int:
        return sum(limit[0] for limit in self.limits[:WARNINGS])

    @property
    def more_warnings(self) -> int:
        return len(self.limits[WARNINGS:])

    @cached_property
    def e_value(self) -> str:
        """The E-value, unless there is no one effect to explain away, or it rests on a choice of dose."""
        if self.narrative.several or not self.words.arms or not self.contrast.is_identified:
            return ""
        untrimmed = self.fit.sensitivity().iloc[0]
        return numbers.number(untrimmed["e_value"]) if untrimmed["e_value_limit"] > 1 else ""

    @property
    def e_value_limit(self) -> str:
        return numbers.number(self.fit.sensitivity()["e_value_limit"].iloc[0])

    @property
    def left_out(self) -> list[str]:
        return Participants(self.spec).left_out

    @property
    def validation(self) -> str:
        if (text := self.spec.validation) is None:
            return ""
        where = (
            "in a second study"
            if text.sites is None
            else f"from one {self.words.name(text.sites.name)} to another"
        )
        return " ".join(
            [f"The model was tested {where}.", *(text.finding(*pair) for pair in text.each[:TOLD_CONTRASTS])]
        )

    @property
    def why_left_out(self) -> str:
        return Participants(self.spec).why_left_out

    @property
    def verdict(self) -> str:
        return self.narrative.verdict.sentence

"""Page one: the question, its answer, one table, one figure, and the gravest limits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from matplotlib.figure import Figure

from cfimp.report import curves, figures, members
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.forest_plot import MOST_LEVELS, ForestPlot, Line, arms_plot, quarters_plot, subgroup_plot
from cfimp.report.sections.content import Content, ReportSpec
from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.finding import Finding, holding
from cfimp.text.headline import headline
from cfimp.text.limits import Limit
from cfimp.text.narrative import TOLD_CONTRASTS
from cfimp.text.phrases import capitalised, joined
from cfimp.text.subgroups import Block, discreet

#: What fits on the page: lines of a forest plot, and limits.
FOREST_LINES, LIMITS = 20, 3
AVERAGE_NOTE = "The dashed line is the average."
SHRUNK_NOTE = "Circles are shrunk, since the extremes that a search finds are exaggerated."


class Lead(NamedTuple):
    """Page one's figure: its ``kind``, a plan or a function to ``draw``, its text, and any ``blocks``."""

    kind: str
    draw: Callable[[], Figure] | ForestPlot
    title: str
    note: str
    alt: str = ""
    blocks: Sequence[Block] = ()


def subgroups_note(blocks: Sequence[Block]) -> str:
    """Return what the caption of a forest plot must explain."""
    if all(block.prespecified for block in blocks):
        return f"{AVERAGE_NOTE} Each p is for one characteristic alone." if len(blocks) > 1 else AVERAGE_NOTE
    return f"{AVERAGE_NOTE} {SHRUNK_NOTE} Each p is for one characteristic alone."


def baseline_exhibit(contrast: Contrast) -> tuple[ForestPlot, str, str]:
    """Return the plot of the quarters of baseline risk, on the scale that is quoted; its title and note."""
    words, outcome = contrast.words, contrast.words.design.outcome
    scale = "difference" if contrast.by_risk else contrast.fit.study.scale
    basis = f"{'baseline' if outcome.risk_gradient > 0 else 'predicted'} {outcome.noun}"
    plan = quarters_plot(contrast, contrast.baseline_risk(scale), capitalised(basis), scale)
    note = f"That is the {outcome.noun} predicted {words.with_arm(words.arms[-1].level)}. {AVERAGE_NOTE}"
    return plan, f"The effect by quarter of {basis}{words.among}.", note


def lead_of(spec: ReportSpec) -> Lead | None:
    """Return the one figure that supports the answer."""
    if not spec.leads:
        spec.leads.append(_lead(spec))
    return spec.leads[0]


def _lead(spec: ReportSpec) -> Lead | None:
    narrative, answer = spec.narrative, spec.answer
    if narrative.matched:
        return None
    if narrative.several:
        return _of_several(spec)
    (contrast,), (finding,), (planned,) = narrative.contrasts, answer.findings, answer.planned
    if planned:
        return _planned(contrast, planned, finding)
    if finding.kind == "differs" and finding.quoted:
        return _modifier(contrast, finding.quoted)
    if contrast.win_odds is not None and finding.kind != "risk":
        return Lead("shift", lambda: members.shift([contrast]), *members.shift_text(narrative))
    if contrast.has_arms:
        plan, title, note = baseline_exhibit(contrast)
    else:
        plan = quarters_plot(contrast, discreet(contrast.fit.subgroups("effect")), "Predicted effect")
        title = f"The effect by quarter of predicted effect{contrast.words.among}."
        note = f"Predictions come from models that had not seen those concerned. {AVERAGE_NOTE}"
    return (
        Lead("quarters", plan, title, note) if sum(line.row is not None for line in plan.lines) > 1 else None
    )


def _of_several(spec: ReportSpec) -> Lead:
    narrative, contrasts, planned = spec.narrative, spec.narrative.contrasts, spec.answer.planned[0]
    note = "Bars are 95% confidence intervals."
    note += (
        f" The subgroups by {joined([one.mention for one in planned], 3)} follow later." if planned else ""
    )
    if (member := narrative.member) is None:
        for contrast, finding in zip(contrasts, spec.answer.findings, strict=True):
            if finding.quoted and len(contrasts) <= TOLD_CONTRASTS:
                lead = _modifier(contrast, finding.quoted)
                return lead._replace(title=f"{lead.title[:-1]}, for {contrast.words.part}.")
        reference = narrative.words.arm_in_sentence(narrative.words.arms[-1].level)
        return Lead("arms", arms_plot(contrasts), f"Each arm's average effect against {reference}.", note)
    draw = members.by_outcome if member.level == "outcome" else members.by_visit
    note += " The dashed line is the effect on the mean." * (member.level == "visit")
    alt = "; ".join(f"{one.words.part}: {one.words.effect_scale.phrase(one.average)}" for one in contrasts)
    return Lead("members", lambda: draw(contrasts), f"The effect by {member.level}.", note, alt)


def _planned(contrast: Contrast, planned: Sequence[Block], finding: Finding) -> Lead:
    """Show those that hold, any that the answer quotes, and as many others as there is room for."""
    quoted, quarters = finding.quoted, []
    if finding.kind == "risk" and not contrast.words.effect_scale.logged:
        plan = baseline_exhibit(contrast)[0]
        quarters = [Line("Not prespecified", "part"), Line(plan.headings[0], "heading")]
        for line in plan.lines:
            row = None if line.row is None else line.row.drop("shrunk", errors="ignore")
            quarters.append(line._replace(style="member", row=row))
    is_new = quoted and not any(block.request == quoted.request for block in planned)
    every, kept, lines = [*planned, *([quoted] if quoted and is_new else [])], list[Block](), len(quarters)
    for block in (*holding(planned), *every[len(planned) :], *planned):
        size = 1 + min(len(block.names), MOST_LEVELS + 2)
        if lines + size <= FOREST_LINES and not any(block is one for one in kept):
            kept, lines = [*kept, block], lines + size
    blocks = [block for block in every if any(block is one for one in kept)]
    note, is_mixed = subgroups_note(blocks), bool(quarters) or not blocks[-1].prespecified
    if rest := [block.mention for block in every if not any(block is one for one in kept)]:
        note += f" Those by {joined(rest, 3)} follow later."
    title = f"The effect in {'' if is_mixed else 'the prespecified '}subgroups{contrast.words.among}."
    plan = subgroup_plot(contrast, blocks, is_mixed)
    return Lead("subgroups", replace(plan, groups=[*plan.groups, quarters]), title, note, blocks=blocks)


def _modifier(contrast: Contrast, block: Block) -> Lead:
    """Show the effect by the first finding, beside the importances if those say something."""
    table = contrast.findings
    if not figures.says_something(contrast, table):
        title = f"The effect by {block.mention}{contrast.words.among}."
        return Lead(
            "modifier",
            subgroup_plot(contrast, [block], False),
            title,
            subgroups_note([block]),
            blocks=[block],
        )
    note = (
        "Left: the share of the effect's variation that only this characteristic explains. Right: the effect "
        f"by {block.mention}. Ranges are 95% confidence intervals. {AVERAGE_NOTE}"
    )
    note += f" {SHRUNK_NOTE}" * (curves.curve_of(contrast, contrast.modifiers[0]) is None)
    values = zip(contrast.finding_labels, table[contrast.lead], strict=True)
    alt = "; ".join(f"{label}: {numbers.number(value)}" for label, value in values)
    return Lead("importance", lambda: curves.lead(contrast), "What the effect varies with.", note, alt)


class Findings(Content):
    """The summary has the same ``answer`` and ``table``."""

    @property
    def question(self) -> str:
        return self.spec.answer.question

    @property
    def answer(self) -> str:
        return " ".join(self.spec.answer.sentences)

    @cached_property
    def table(self) -> Table:
        header, rows, note = headline(self.narrative)
        return self.make_table("findings", "The average effect.", header, list(map(Row, rows)), note)

    @cached_property
    def figure(self) -> Picture | None:
        return None if (lead := lead_of(self.spec)) is None else self.make_picture("findings", *lead[1:5])

    @property
    def limits(self) -> list[Limit]:
        """Those that differ in title."""
        first = {limit.title: limit for limit in reversed(self.spec.limits)}
        return [limit for limit in self.spec.limits if first[limit.title] is limit][:LIMITS]

    @property
    def more_limits(self) -> int:
        return len({limit.title for limit in self.spec.limits}) - len(self.limits)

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

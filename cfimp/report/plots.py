"""The report's figures on their own, by kind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from cfimp.base.errors import CfimpError
from cfimp.report import curves, figures, members
from cfimp.report.diagrams import Flow, rule_tree
from cfimp.report.drawing import house_style, wrap
from cfimp.report.fonts import families_for
from cfimp.report.forest_plot import ForestPlot, Line, arms_plot, quarters_plot, sites_plot, subgroup_plot
from cfimp.report.highlights import blocks_of
from cfimp.report.sections.content import ReportSpec
from cfimp.report.sections.findings import lead_of
from cfimp.text.contrast import Contrast
from cfimp.text.narrative import Narrative
from cfimp.text.protocols import FittedStudy
from cfimp.text.subgroups import Block, discreet, requests_in

TOO_SMALL = "No subgroup has enough rows in both arms to plot. See subgroups() for the counts."


class Kind(NamedTuple):
    """A function that will ``draw`` a narrative; whether it takes ``by``, and can show ``several`` arms.

    ``levels`` are those of the other families that it can show.
    """

    draw: Callable[[Narrative, Any], Figure]
    by: bool = False
    several: bool = False
    levels: tuple[str, ...] = ()


def _of_contrast(draw: Callable[[Contrast], Figure]) -> Kind:
    return Kind(lambda narrative, _: draw(narrative.contrasts[0]))


def _findings(narrative: Narrative, by: Any) -> Figure:
    if (lead := lead_of(ReportSpec(narrative, requests_in(by)))) is None:
        raise CfimpError(TOO_SMALL)
    # With several arms it may be of one, and no caption says which.
    is_of_one = narrative.several and lead.kind not in ("arms", "members")
    if isinstance(plan := lead.draw, ForestPlot):
        groups = [[Line(lead.title.rpartition(", for ")[2].rstrip("."), "part")]] if is_of_one else []
        return replace(plan, groups=[*groups, *plan.groups]).figure()
    figure = plan()
    if is_of_one:
        figure.suptitle(wrap(lead.title), x=0.01, ha="left", fontsize="medium", fontweight="bold")
    return figure


def _survival(narrative: Narrative, by: Any) -> Figure:
    if by is None:
        return curves.survival(narrative, curves.survival_by_arm(narrative))
    if narrative.several or len(requests := requests_in(by)) != 1:
        raise CfimpError("Curves by subgroup are of one covariate, and of one arm against the reference.")
    contrast = narrative.contrasts[0]
    if not (block := Block.of(contrast.fit, contrast.words, *requests[0])).showable.any():
        raise CfimpError(TOO_SMALL)
    return curves.survival_in(contrast, block)


def _flow(narrative: Narrative, _: Any) -> Figure:
    return Flow(
        replace(narrative.words, all_arms=True), narrative.contrasts[0].fit.scores.data.compared
    ).figure()


def _importance(narrative: Narrative, by: Any) -> Figure:
    first, by = narrative.contrasts[0], by or "term"
    if narrative.several:
        return figures.importance_by_arm(narrative.contrasts, by)
    return figures.importance(first, first.fit.importance(by).nlargest(figures.MOST_ROWS, first.lead))


def _subgroups(narrative: Narrative, by: Any) -> Figure:
    contrast = narrative.contrasts[0]
    blocks = [block for block in blocks_of(contrast, requests_in(by)) if block.prespecified or by is None]
    if by is None and not blocks:  # there is no finding, but a figure was asked for
        blocks = [
            Block.of(contrast.fit, contrast.words, name) for name in contrast.fit._probabilities.index[:3]
        ]
    if not any(block.showable.any() for block in blocks):
        raise CfimpError(TOO_SMALL)
    return subgroup_plot(narrative.contrasts[0], blocks, parts=by is None).figure()


def _quarters(contrast: Contrast, table: Any, heading: str) -> Figure:
    if not (plan := quarters_plot(contrast, table, heading)).lines:
        raise CfimpError(TOO_SMALL)
    return plan.figure()


def _effect_curve(narrative: Narrative, by: Any) -> Figure:
    contrast = narrative.contrasts[0]
    if by is None:
        found = (
            curves.curve_of(contrast, name)
            for name in (*contrast.modifiers, *contrast.fit._probabilities.index)
        )
        tables = [next((curve for curve in found if curve is not None), None)]
    else:
        tables = [contrast.fit.effect_curve(name) for name in (by if isinstance(by, list | tuple) else [by])]
    if not tables or tables[0] is None:
        raise CfimpError("An effect curve needs a numeric covariate with many values. Name one with by=.")
    return curves.effect_curves(contrast, tables)


KINDS = {
    "findings": Kind(_findings, True, True, ("outcome", "visit")),
    "importance": Kind(_importance, True, True, ("outcome", "visit")),
    "groups": _of_contrast(figures.groups),
    "bias": _of_contrast(figures.bias),
    "subgroups": Kind(_subgroups, by=True),
    "effect_curve": Kind(_effect_curve, by=True),
    "baseline_risk": _of_contrast(
        lambda contrast: _quarters(contrast, contrast.fit.baseline_risk(), "Baseline risk")
    ),
    "quantiles": _of_contrast(
        lambda contrast: _quarters(contrast, discreet(contrast.fit.subgroups("effect")), "Predicted effect")
    ),
    "effects": _of_contrast(figures.effects),
    "flow": Kind(_flow, several=True),
    "arms": Kind(lambda narrative, _: arms_plot(narrative.contrasts).figure(), several=True),
    "propensity": _of_contrast(figures.propensity),
    "balance": Kind(
        lambda narrative, _: figures.balance(narrative.contrasts), False, True, ("outcome", "visit")
    ),
    "outcomes": Kind(lambda narrative, _: members.by_outcome(narrative.contrasts), levels=("outcome",)),
    "visits": Kind(lambda narrative, _: members.by_visit(narrative.contrasts), levels=("visit",)),
    "shift": Kind(lambda narrative, _: members.shift(narrative.contrasts), several=True),
    "sites": _of_contrast(lambda contrast: sites_plot(contrast).figure()),
    "targeting": Kind(lambda narrative, _: curves.targeting(narrative.contrasts), several=True),
    "survival": Kind(_survival, by=True, several=True),
    "dose_response": _of_contrast(
        lambda contrast: curves.dose_response(contrast, contrast.fit.dose_response())
    ),
    "policy": Kind(
        lambda narrative, by: rule_tree(narrative.fit.policy(variables=by), narrative.words), True, True
    ),
}
#: The figures that show no size of an effect.
WITHOUT_SIZES = ("importance", "groups", "bias", "flow", "propensity", "balance")


def plot(
    fit: FittedStudy, kind: str, by: Any, labels: Any, level_labels: Any, participants: str | None
) -> Figure:
    """Do the work of `Fit.plot`. The figure is new, and pyplot does not hold it."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise CfimpError(f"There is no figure of kind {kind!r}. Choose from: {', '.join(KINDS)}.")
    if by is not None and not KINDS[kind].by:
        takers = ", ".join(name for name, entry in KINDS.items() if entry.by)
        raise CfimpError(f"The figure {kind!r} takes no by=. Those that do are: {takers}.")
    narrative = Narrative(fit, labels, level_labels, participants, leading=False)
    if narrative.matched and kind not in WITHOUT_SIZES:
        raise CfimpError(
            f"Cases were matched with controls, so there are no risks for the figure {kind!r}. Choose from: "
            f"{', '.join(WITHOUT_SIZES)}."
        )
    level = narrative.member and narrative.member.level
    if kind in ("outcomes", "visits") and kind != f"{level}s":
        raise CfimpError(f"The figure {kind!r} is of a family of {kind}, as from cbind() or visit=.")
    if level and level not in KINDS[kind].levels:
        raise CfimpError(f"The figure {kind!r} is of one {level}. Use fits[{level}].plot({kind!r}).")
    if narrative.by_arm and not KINDS[kind].several:
        raise CfimpError(
            f"The figure {kind!r} is of one arm against the reference. Use fit[arm].plot({kind!r})."
        )
    with house_style(families_for(narrative.words.user_texts())):
        figure = KINDS[kind].draw(narrative, by)
        figure.draw_without_rendering()  # Ticks are made on first drawing, and take the style in force then.
    return figure

"""The figures of importance, and those that check the adjustment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import expit, logit

from cfimp.base.errors import CfimpError
from cfimp.checks.balance import IMBALANCE
from cfimp.report import drawing
from cfimp.report.drawing import ACCENT, GREY, INK, PALE, TINT, canvas, key, row_canvas, wrap
from cfimp.report.highlights import worst_balance
from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.phrases import capitalised
from cfimp.text.wording import Wording

#: Rows of a figure on its own. In the report, a figure has those that fit; tables have all.
MOST_ROWS = 20
#: An interval of an importance that is wider than this rules little out.
VAGUE = 0.7
#: If an arm's usual propensity is this near 0 or 1, the axis is in log odds, whose ends are these.
CROWDED, LEAST_CHANCE = 0.1, 1e-4
IMPORTANCE_AXIS = "Importance (share of the variation in the effect)"


def importance(contrast: Contrast, table: pd.DataFrame) -> Figure:
    """Draw a bar for each term of an importance table."""
    figure, axes = row_canvas(contrast.words.terms(table.index))
    bars(axes, contrast, table)
    if contrast.fit.has_intervals:
        axes.plot(
            table["importance"],
            np.arange(len(table)),
            "o",
            color=INK,
            markerfacecolor="white",
            markersize=3.5,
        )
        key(axes, [("Bar: debiased, 95% CI", ACCENT), ("Circle: forest", INK)])
    axes.set_xlabel(IMPORTANCE_AXIS + ("" if contrast.verdict.detected else ": exploratory"))
    return figure


def says_something(contrast: Contrast, table: pd.DataFrame) -> bool:
    """Say whether a table's bars are worth drawing: there are several, and their intervals say something."""
    is_vague = contrast.fit.has_intervals and (table["conf_high"] - table["conf_low"] > VAGUE).all()
    return len(table) > 1 and not is_vague


def bars(axes: Axes, contrast: Contrast, table: pd.DataFrame) -> None:
    """Draw the most accurate importance that the fit has, in colour only where a test supports it."""
    y, values = np.arange(len(table)), table[contrast.lead].to_numpy()
    axes.barh(
        y, values, height=0.62, color=[TINT if name in contrast.supported else PALE for name in table.index]
    )
    if contrast.fit.has_intervals:
        axes.hlines(y, table["conf_low"], table["conf_high"], color=INK, linewidth=0.8)
        return
    for row, value in enumerate(values):
        axes.annotate(
            numbers.number(value), (max(value, 0), row), (3, 0), textcoords="offset points", va="center"
        )
    axes.set_xlim(min(0, 1.1 * values.min()), max(1, 1.2 * values.max()))


def importance_by_arm(contrasts: Sequence[Contrast], by: str) -> Figure:
    """Draw the leading terms of each contrast, one above the other."""
    tables = [contrast.fit.importance(by).nlargest(MOST_ROWS // 4, contrast.lead) for contrast in contrasts]
    labels = [contrast.words.terms(table.index) for contrast, table in zip(contrasts, tables, strict=True)]
    figure = drawing.sheet(
        sum(drawing.AXIS_HEIGHT + len(names) * drawing.row_height(names) for names in labels) + 0.2
    )
    for axes, contrast, table, names in zip(
        figure.subplots(len(tables)), contrasts, tables, labels, strict=True
    ):
        drawing.label_rows(axes, names)
        bars(axes, contrast, table)
        title = contrast.words.part + ("" if contrast.verdict.detected else ": exploratory")
        axes.set_title(wrap(title, 60), loc="left", fontsize="medium", fontweight="bold")
    axes.set_xlabel(IMPORTANCE_AXIS)
    return figure


def leading(table: pd.DataFrame, words: Wording) -> pd.DataFrame:
    """Keep the first rows of a table of terms, as many as a figure has room for."""
    return table.head(drawing.rows_that_fit(words.terms(table.index[: MOST_ROWS + 3])))


def shown_note(shown: int, total: int, which: str) -> str:
    """Say for a caption that a figure of rows shows only some, if so."""
    return f" Shown are the {shown} of {total:,} {which}." if shown < total else ""


def group_rows(contrast: Contrast) -> pd.DataFrame:
    """Return the groups that `groups` draws."""
    if not contrast.fit.groups:
        raise CfimpError(
            "This fit has no groups. Put variables in parentheses in the formula, or use groups=."
        )
    first = contrast.fit.decomposition().groupby(level=0, sort=False).first()
    return leading(first.sort_values("group_importance", ascending=False), contrast.words)


def groups(contrast: Contrast) -> Figure:
    """Draw each group's importance beside the sum of its members' own."""
    table = group_rows(contrast)
    figure, axes = row_canvas(contrast.words.terms(table.index))
    y = np.arange(len(table))
    axes.barh(y - 0.19, table["group_importance"], height=0.36, color=ACCENT)
    axes.barh(y + 0.19, table["group_importance"] - table["shared"], height=0.36, color=PALE)
    key(axes, [("Upper: left out together", ACCENT), ("Lower: one at a time, summed", GREY)])
    axes.set_xlabel(IMPORTANCE_AXIS)
    return figure


def bias_rows(contrast: Contrast) -> pd.DataFrame:
    """Return the terms that `bias` draws: those that are largest without the correction."""
    return leading(contrast.importance.sort_values("uncorrected", ascending=False), contrast.words)


def bias(contrast: Contrast) -> Figure:
    """Draw importance with and without the correction."""
    table = bias_rows(contrast)
    figure = _paired(contrast.words.terms(table.index), table["uncorrected"], table["importance"])
    key(figure.axes[0], [("Filled: corrected", ACCENT), ("Open: uncorrected", GREY)])
    figure.axes[0].set_xlabel(IMPORTANCE_AXIS)
    return figure


def balance_rows(table: pd.DataFrame, words: Wording) -> pd.DataFrame:
    """Return the rows of `worst_balance` that are drawn: the worst, and all that stay above the limit."""
    table = table[np.isfinite(table).all(axis=1)]
    return table.head(max(len(leading(table, words)), min((table["after"] > IMBALANCE).sum(), MOST_ROWS)))


def balance(contrasts: Sequence[Contrast], table: pd.DataFrame | None = None) -> Figure:
    """Draw the covariates that are least balanced after adjustment, before it and after."""
    words = contrasts[0].words
    table = balance_rows(worst_balance(contrasts), words) if table is None else table
    figure = _paired(words.terms(table.index), table["before"], table["after"])
    axes = figure.axes[0]
    axes.axvline(IMBALANCE, color=GREY, linewidth=0.6, linestyle=(0, (4, 3)))
    key(axes, [("Filled: after adjustment", ACCENT), ("Open: before", GREY)])
    axes.set_xlabel(words.design.treatment.imbalance_name)
    return figure


def propensity(contrast: Contrast) -> Figure:
    """Draw mirrored histograms of the probability of treatment."""
    fit, words = contrast.fit, contrast.words
    words.design.treatment.require("propensity plot")
    figure, axes = canvas(1.8)
    chances = [
        fit.centering.w_hat[fit.scores.data.compared & (fit.study.w == arm.code)] for arm in words.arms
    ]
    edges = np.linspace(0, 1, 41)
    if any(abs(np.median(values) - 0.5) > 0.5 - CROWDED for values in chances):
        ends = logit(
            np.clip([min(map(min, chances)), max(map(max, chances))], LEAST_CHANCE, 1 - LEAST_CHANCE)
        )
        edges = expit(np.linspace(ends[0] - 0.5, ends[1] + 0.5, 41))
        axes.set_xscale("logit")
        ticks = [0.0001, 0.001, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999, 0.9999]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    for arm, values, sign, colour in zip(words.arms, chances, (1, -1), (ACCENT, GREY), strict=True):
        counts, _ = np.histogram(values.clip(edges[0], edges[-1]), edges)
        axes.stairs(sign * 100 * counts / counts.sum(), edges, fill=True, color=colour)
        name = wrap(words.arm(arm.level), 200)
        axes.text(1, 0.5 + 0.43 * sign, name, color=colour, transform=axes.transAxes, ha="right", va="center")
    reach = 1.3 * max(map(abs, axes.get_ylim()))
    axes.axhline(0, color="white", linewidth=0.6)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(lambda value, _: numbers.count(abs(value)))
    axes.set(
        xlim=edges[[0, -1]],
        ylim=(-reach, reach),
        xlabel="Probability of treatment (propensity)" + (", on the scale of log odds" if edges[0] else ""),
        ylabel="% of arm",
    )
    return figure


def effects(contrast: Contrast) -> Figure:
    """Draw a histogram of the predicted effects."""
    shown = contrast.words.effect_scale
    figure, axes = canvas(1.8)
    counts, edges = np.histogram(contrast.fit.predicted_effects * shown.factor, bins=40)
    axes.stairs(counts, edges, fill=True, color=PALE)
    axes.axvline(contrast.average["estimate"] * shown.factor, color=ACCENT, linewidth=1)
    key(axes, [("Vertical line: average effect", ACCENT)])
    axes.set(xlabel=wrap(shown.title), ylabel=wrap(capitalised(contrast.words.participants), 20))
    return figure


def _paired(labels: list[str], before: pd.Series, after: pd.Series) -> Figure:
    figure, axes = row_canvas(labels)
    y = np.arange(len(labels))
    axes.hlines(y, before, after, color=PALE, linewidth=1)
    axes.plot(before, y, "o", markerfacecolor="white", markeredgecolor=GREY, markersize=6)
    axes.plot(after, y, "o", color=ACCENT, markersize=3.8)
    return figure

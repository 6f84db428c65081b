"""The report's figures. Each takes a fit and its wording, and returns a Matplotlib figure."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cfimp.errors import CfimpError
from cfimp.model.fitted import Fit
from cfimp.report import numbers
from cfimp.report.drawing import ACCENT, GREY, INK, PALE, canvas, house_style, key, row_canvas, wrap
from cfimp.report.fonts import families_for
from cfimp.report.selection import leading_variables, levels_of, showable, supported_terms, worst_balance
from cfimp.report.wording import Wording

#: Rows of a figure that leave room for its caption and some text on the page. Tables hold them all.
MOST_ROWS = 20
#: Rows of a forest plot that fit on one page when their labels take two lines.
MOST_SUBGROUP_ROWS = 26
#: The usual bound on a standardised difference between balanced arms.
BALANCED = 0.1
IMPORTANCE_AXIS = "Importance (share of the variation in the effect)"


def importance(fit: Fit, words: Wording, rows: int = MOST_ROWS, intervals: bool = True) -> Figure:
    """Draw a bar for each leading term, in colour only where a test supports it."""
    table = fit.importance().head(rows)
    intervals = intervals and has_intervals(fit)
    figure, axes = row_canvas(words.terms(table.index))
    y = np.arange(len(table))
    coloured = table.index.isin(supported_terms(fit).index)
    colours = [ACCENT if supported else PALE for supported in coloured]
    values = table["importance"].to_numpy()
    if intervals:
        axes.barh(y - 0.16, values, height=0.42, color=colours)
        axes.hlines(y + 0.24, table["conf_low"], table["conf_high"], color=INK, linewidth=0.8)
        axes.plot(table["debiased"], y + 0.24, "o", color=INK, markersize=2.8)
        key(axes, [("Bar: importance", ACCENT), ("Point and line: debiased estimate, 95% CI", INK)])
    else:
        axes.barh(y, values, height=0.62, color=colours)
        for row, value in enumerate(values):
            position = (max(value, 0), row)
            axes.annotate(numbers.number(value), position, (3, 0), textcoords="offset points", va="center")
        axes.set_xlim(min(0, 1.1 * values.min()), max(1, 1.1 * values.max()))
    axes.set_xlabel(IMPORTANCE_AXIS + ("" if fit.heterogeneity_detected else ": exploratory"))
    return figure


def has_intervals(fit: Fit) -> bool:
    """Say whether importances have intervals to show. With no variation detected each is all of 0 to 1."""
    return bool(fit.inference and fit.heterogeneity_detected)


def groups(fit: Fit, words: Wording) -> Figure:
    """Draw each group's importance beside the sum of its members' own."""
    if not fit.groups:
        raise CfimpError(
            "This fit has no groups. Put variables in parentheses in the formula, or use groups=."
        )
    first = fit.decomposition().groupby(level=0, sort=False).first()
    table = first.sort_values("group_importance", ascending=False).head(MOST_ROWS)
    figure, axes = row_canvas(words.terms(table.index))
    y = np.arange(len(table))
    axes.barh(y - 0.19, table["group_importance"], height=0.36, color=ACCENT)
    axes.barh(y + 0.19, table["group_importance"] - table["shared"], height=0.36, color=GREY)
    key(axes, [("Upper: dropped together", ACCENT), ("Lower: one at a time, summed", GREY)])
    axes.set_xlabel(IMPORTANCE_AXIS)
    return figure


def bias(fit: Fit, words: Wording) -> Figure:
    """Draw importance with and without the correction, for the terms that are largest without it."""
    table = fit.importance().nlargest(MOST_ROWS // 2, "uncorrected")
    figure = _paired(words.terms(table.index), table["uncorrected"], table["importance"])
    key(figure.axes[0], [("● Corrected", ACCENT), ("○ Uncorrected", GREY)])
    figure.axes[0].set_xlabel(IMPORTANCE_AXIS)
    return figure


def balance(fit: Fit, words: Wording) -> Figure:
    """Draw the covariates that are least balanced, before and after weighting."""
    table = worst_balance(fit)
    table = table[np.isfinite(table).all(axis=1)]
    table = table.loc[table.max(axis=1).nlargest(MOST_ROWS).index].sort_values("before", ascending=False)
    figure = _paired(words.terms(table.index), table["before"], table["after"])
    axes = figure.axes[0]
    axes.axvline(BALANCED, color=GREY, linewidth=0.6, linestyle=(0, (4, 3)))
    key(axes, [("● After adjustment", ACCENT), ("○ Before", GREY)])
    axes.set_xlabel(
        "Absolute correlation with the dose" if fit.study.dose else "Absolute standardised difference"
    )
    return figure


def propensity(fit: Fit, words: Wording) -> Figure:
    """Draw mirrored histograms of the probability of treatment."""
    if fit.study.contrast is None:
        raise CfimpError("The treatment is a dose, so there are no arms and no propensity to plot.")
    figure, axes = canvas(2.1)
    edges = np.linspace(0, 1, 41)
    for arm, sign, colour, name in [(1, 1, ACCENT, "Treated"), (0, -1, GREY, "Control")]:
        counts, _ = np.histogram(np.clip(fit.centering.w_hat[fit.study.w == arm], 0, 1), edges)
        axes.stairs(sign * 100 * counts / counts.sum(), edges, fill=True, color=colour)
        axes.text(1, 0.5 + 0.45 * sign, name, color=colour, transform=axes.transAxes, ha="right", va="center")
    reach = 1.25 * max(map(abs, axes.get_ylim()))
    axes.axhline(0, color="white", linewidth=0.6)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(lambda value, _: numbers.count(abs(value)))
    axes.set(
        xlim=(0, 1), ylim=(-reach, reach), xlabel="Probability of treatment (propensity)", ylabel="% of arm"
    )
    return figure


def targeting(fit: Fit, words: Wording) -> Figure:
    """Draw how far the effect in the top-ranked rows exceeds the average."""
    curve = fit.targeting()
    figure, axes = canvas(2.2)
    low, high = curve["conf_low"] * words.scale, curve["conf_high"] * words.scale
    axes.fill_between(curve["share"], low, high, color=ACCENT, alpha=0.15, linewidth=0)
    axes.plot(curve["share"], curve["estimate"] * words.scale, color=ACCENT, linewidth=1.3)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set_xlim(0, 1)
    axes.set_xlabel("Share of rows taken, highest predicted effect first")
    axes.set_ylabel("Effect minus the average" + (f"\n({words.unit})" if words.unit else ""))
    return figure


def quantiles(fit: Fit, words: Wording) -> Figure:
    """Draw the effect in groups ranked by a prediction that did not use them."""
    return forest_plot(fit, words, {"": showable(fit.subgroups("effect"))})


def effects(fit: Fit, words: Wording) -> Figure:
    """Draw a histogram of the out-of-bag predicted effects."""
    figure, axes = canvas(1.8)
    counts, edges = np.histogram(fit.effects * words.scale, bins=40)
    axes.stairs(counts, edges, fill=True, color=PALE)
    average = fit.ate().loc["all", "estimate"] * words.scale
    axes.axvline(average, color=ACCENT, linewidth=1)
    key(axes, [("Vertical line: average effect", ACCENT)])
    axes.set(xlabel=wrap(words.effect_name), ylabel="Rows")
    return figure


def subgroups(fit: Fit, words: Wording) -> Figure:
    """Draw effects by level of the leading variables."""
    names = leading_variables(fit)
    tables = [levels_of(fit, name) for name in names]
    return forest_plot(fit, words, dict(zip(words.terms(names), tables, strict=True)))


def baseline_risk(fit: Fit, words: Wording) -> Figure:
    """Draw the risk difference in strata of the risk without treatment."""
    return forest_plot(fit, words, {"": showable(fit.baseline_risk())})


def forest_plot(fit: Fit, words: Wording, panels: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw effects with intervals and counts, under a heading for each panel that has a name."""
    rows: list[tuple[str, pd.Series | None]] = []
    room = MOST_SUBGROUP_ROWS
    while sum(min(len(table), room) + 1 for table in panels.values()) > MOST_SUBGROUP_ROWS:
        room -= 1
    for heading, table in panels.items():
        if len(table) > room:
            heading = f"{heading} ({room} largest of {len(table)} levels)"
            table = table[table["n"].rank(method="first", ascending=False) <= room]
        if heading and len(table):
            rows.append((heading, None))
        rows += [(str(level), row) for level, row in table.iterrows()]
    if not rows:
        raise CfimpError("No subgroup has enough rows in both arms to plot. See subgroups() for the counts.")
    figure, axes = row_canvas([label for label, _ in rows])
    margin = axes.get_yaxis_transform()
    for y, ((_, row), label) in enumerate(zip(rows, axes.get_yticklabels(), strict=True)):
        if row is None:
            label.set_fontweight("bold")
            continue
        axes.hlines(y, row["conf_low"] * words.scale, row["conf_high"] * words.scale, ACCENT, linewidth=1)
        axes.plot(row["estimate"] * words.scale, y, "s", color=ACCENT, markersize=3.5)
        axes.text(1.02, y, f"n = {numbers.count(row['n'])}", transform=margin, va="center")
    average = fit.ate().loc["all", "estimate"] * words.scale
    axes.axvline(average, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    key(axes, [("Dashed line: average effect", GREY)])
    axes.set_xlabel(wrap(words.effect_name, 60))
    return figure


def _paired(labels: list[str], before: pd.Series, after: pd.Series) -> Figure:
    figure, axes = row_canvas(labels)
    y = np.arange(len(labels))
    axes.hlines(y, before, after, color=PALE, linewidth=1)
    axes.plot(before, y, "o", markerfacecolor="white", markeredgecolor=GREY, markersize=6)
    axes.plot(after, y, "o", color=ACCENT, markersize=3.8)
    return figure


KINDS: dict[str, Callable[[Fit, Wording], Figure]] = {
    draw.__name__: draw
    for draw in (
        importance, groups, bias, propensity, balance, targeting, quantiles, effects, subgroups, baseline_risk
    )
}  # fmt: skip


def plot(fit: Fit, kind: str = "importance") -> Figure:
    """Draw one of the report's figures.

    Parameters
    ----------
    fit
        The result of `cfimp.fit`.
    kind
        ``"importance"``, ``"groups"``, ``"bias"``, ``"propensity"``, ``"balance"``, ``"targeting"``,
        ``"quantiles"``, ``"effects"``, ``"subgroups"`` or ``"baseline_risk"``.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which pyplot does not hold. Keep it with ``savefig``.
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise CfimpError(f"There is no figure of kind {kind!r}. Choose from: {', '.join(KINDS)}.")
    words = Wording(fit.study)
    with house_style(families_for(words.user_texts())):
        figure = KINDS[kind](fit, words)
        figure.draw_without_rendering()  # Ticks are made on first drawing, and take the style in force then.
    return figure

"""The figures that follow something along an axis: time, a dose, a covariate, or the share treated."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cfimp.base.errors import CfimpError
from cfimp.base.memo import kept_with
from cfimp.columns.cleaning import iso_date
from cfimp.effects.subgroup_bins import MAX_LISTED_VALUES
from cfimp.report import drawing, figures
from cfimp.report.drawing import ACCENT, ARM_COLOURS, GREY, INK, SECOND, canvas, sheet, wrap
from cfimp.report.forest_plot import mark
from cfimp.study.lookup import named_covariate
from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.narrative import Narrative
from cfimp.text.phrases import capitalised
from cfimp.text.subgroups import Block, as_shrunk, why_not_shown

#: Characters in a line of a half-width panel's labels, and of its axis' title.
LEVEL_WIDTH, HALF_WIDTH = 24, 44
#: Lines of a panel of page one.
LEAD_ROWS = 10
#: The dashes of each arm but the control, which greyscale keeps apart.
DASHES = ((0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (2, 1)), (0, (8, 3)))
PANELS = 4  # subgroups, side by side


def is_measurement(contrast: Contrast, variable: str) -> bool:
    """Say whether a covariate is a number with enough values for a curve."""
    column, values = named_covariate(contrast.fit.study, variable)
    return column.levels is None and len(np.unique(values[~np.isnan(values)])) > MAX_LISTED_VALUES


def curve_of(contrast: Contrast, variable: str) -> pd.DataFrame | None:
    """Return the effect along a covariate, if it `is_measurement` and the curve can be estimated."""
    if not is_measurement(contrast, variable):
        return None
    try:
        curve = kept_with(contrast, variable, partial(contrast.fit.effect_curve, variable)).copy()
    except CfimpError:
        return None
    if isinstance(curve.index, pd.DatetimeIndex):
        curve.index = (curve.index - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return curve if np.isfinite(curve[["conf_low", "conf_high"]]).all(axis=None) else None


def effect_curves(contrast: Contrast, curves: Sequence[pd.DataFrame]) -> Figure:
    """Draw results of `Fit.effect_curve`, two abreast."""
    columns = min(2, len(curves))
    rows = -(-len(curves) // columns)
    figure = sheet(0.4 + 1.5 * rows)
    for at, curve in enumerate(curves, 1):
        _effect_curve(figure.add_subplot(rows, columns, at), contrast, curve)
    return figure


def _effect_curve(axes: Axes, contrast: Contrast, curve: pd.DataFrame) -> None:
    shown, name = contrast.words.effect_scale, str(curve.index.name)
    _band(axes, curve.index, curve * shown.factor)
    axes.axhline(shown.null, color=INK, linewidth=0.6)
    axes.axhline(
        contrast.average["estimate"] * shown.factor, color=GREY, linewidth=0.7, linestyle=(0, (3, 2))
    )
    if shown.logged:
        low, high = min(curve["conf_low"].min(), 1), max(curve["conf_high"].max(), 1)
        drawing.ratio_axis(axes, "y", max(low / 1.05, 1e-4), min(high * 1.05, 1e4))
    if name in contrast.fit.study.names.dates:
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter(lambda value, _: iso_date(value))
    axes.set(xlabel=wrap(contrast.words.term(name), HALF_WIDTH), ylabel=wrap(shown.title, LEVEL_WIDTH))


def _band(axes: Axes, x: pd.Index | pd.Series, table: pd.DataFrame) -> None:
    axes.fill_between(x, table["conf_low"], table["conf_high"], color=ACCENT, alpha=0.15, linewidth=0)
    axes.plot(x, table["estimate"], color=ACCENT, linewidth=1.3)


def lead(contrast: Contrast) -> Figure:
    """Draw the importance of the supported terms, beside the effect along the first."""
    words, shown, table = (
        contrast.words,
        contrast.words.effect_scale,
        contrast.findings.head(LEAD_ROWS),
    )
    labels, curve = contrast.finding_labels[:LEAD_ROWS], curve_of(contrast, contrast.modifiers[0])
    figure = sheet(max(1.9, 0.8 + len(labels) * drawing.row_height(labels, LEVEL_WIDTH)))
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    drawing.label_rows(left, labels, LEVEL_WIDTH)
    figures.bars(left, contrast, table)
    spare = max(0, 4 - len(labels)) / 2  # so that a lone bar is not a block
    left.set(
        xlabel="Importance",
        xlim=(min(0, left.get_xlim()[0]), max(1, left.get_xlim()[1])),
        ylim=(len(labels) - 0.4 + spare, -0.6 - spare),
    )
    if curve is not None:
        _effect_curve(right, contrast, curve)
        return figure
    block = Block.of(contrast.fit, words, contrast.modifiers[0])
    levels = block.table(shown.kind).assign(showable=block.showable)
    kept = (levels["n"].rank(method="first", ascending=False) <= LEAD_ROWS).to_numpy() & (
        block.known | block.showable
    )
    kept[block.extremes(words)] = True
    title, levels = block.title + f" ({kept.sum()} of {len(kept)})" * (len(kept) > LEAD_ROWS), levels[kept]
    figure.set_figheight(
        max(figure.get_figheight(), 1 + len(levels) * drawing.row_height(list(levels.index), LEVEL_WIDTH))
    )
    drawing.label_rows(right, list(levels.index), LEVEL_WIDTH, shown.null)
    known = levels[[row["showable"] and shown.is_known(row) for _, row in levels.iterrows()]]
    ends = shown.factor * np.append(known[["conf_low", "conf_high"]], shown.null)
    if shown.logged:
        drawing.ratio_axis(right, "x", ends.min() / 1.05, ends.max() * 1.05)
    elif len(known):
        right.set_xlim(ends.min() - 0.05 * np.ptp(ends), ends.max() + 0.05 * np.ptp(ends))
    for at, (name, row) in enumerate(levels.iterrows()):
        if name in known.index:
            mark(right, shown, row, at - 0.14, ACCENT, "s")
            mark(right, shown, as_shrunk(row), at + 0.14, SECOND, "o")
        else:
            reason = "too few events" if row["showable"] else why_not_shown(row, words)
            place = {"transform": right.get_yaxis_transform(), "backgroundcolor": "white"}
            right.text(0.02, at, wrap(reason), va="center", color=GREY, **place)
    right.axvline(
        contrast.average["estimate"] * shown.factor, color=GREY, linewidth=0.7, linestyle=(0, (3, 2))
    )
    right.set_title(wrap(title, HALF_WIDTH), fontsize="medium", fontweight="bold")
    right.set_xlabel(wrap(shown.title, HALF_WIDTH))
    return figure


def targeting(contrasts: Sequence[Contrast]) -> Figure:
    """Draw how far the effect in the top-ranked rows exceeds the average, for each contrast."""
    words, columns = contrasts[0].words, min(2, len(contrasts))
    rows, shown = -(-len(contrasts) // columns), words.effect_scale
    figure, unit = sheet(0.5 + 1.5 * rows), "log ratio" if shown.logged else shown.unit
    for at, contrast in enumerate(contrasts, 1):
        axes, curve = figure.add_subplot(rows, columns, at), contrast.fit.targeting()
        _band(axes, curve["share"], curve * shown.factor)
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set(xlim=(0, 1), xlabel=f"Share taken, highest predicted {words.gain} first")
        axes.set_ylabel(
            f"{words.gain.capitalize()} over the average" + ("\n" + wrap(f"({unit})", 26) if unit else "")
        )
        if len(contrasts) > 1:
            axes.set_title(wrap(contrast.words.part, HALF_WIDTH), fontsize="medium", fontweight="bold")
    return figure


def survival_by_arm(narrative: Narrative) -> list[pd.DataFrame]:
    """Return the table of risk over time for each of the narrative's arms."""
    tables = [contrast.fit.survival() for contrast in narrative.contrasts]
    return [*(table.xs("treated") for table in tables), tables[0].xs("control")]


def survival(narrative: Narrative, tables: Sequence[pd.DataFrame]) -> Figure:
    """Draw each arm's adjusted risk over time, with the numbers at risk."""
    words, study, arms = narrative.words, narrative.study, narrative.words.arms
    horizon, unit = tables[0].index[-1], words.design.outcome.time_unit
    names = [words.arm(arm.level) for arm in arms]
    below = 1.1 * len(arms) * drawing.row_height(names, LEVEL_WIDTH)
    figure = sheet(2.55 + below)
    axes, counts = figure.subplots(2, sharex=True, height_ratios=[1.8, below])
    ticks = np.array(MaxNLocator(6, steps=[1, 2, 2.5, 3, 5, 6, 10]).tick_values(0, horizon))
    ticks = np.append(ticks[(ticks >= 0) & (ticks < 0.92 * horizon)], horizon)
    for at, (arm, table, name) in enumerate(zip(arms, tables, names, strict=True)):
        colour = _risk_curve(axes, table, name, at if arm.code else None)
        if not narrative.several:
            crude = 100 * table["crude_risk"]
            axes.step(table.index, crude, where="post", color=colour, linewidth=0.7, linestyle=":")
        for tick, count in zip(ticks, words.design.outcome.at_risk(study.w == arm.code, ticks), strict=True):
            counts.text(tick, at, numbers.count(count), ha="center", va="center", color=colour)
    axes.legend(loc="upper left", frameon=False, ncols=1 + len(arms) // 7, handlelength=3)
    axes.set_xticks(ticks, [f"{tick:,.6g}" for tick in ticks])
    axes.tick_params(labelbottom=True)
    axes.set(
        xlim=(-0.04 * horizon, 1.04 * horizon),
        ylim=(0, None),
        xlabel=wrap(f"Time ({unit})" if unit else "Time"),
        ylabel=wrap(f"Risk of {words.outcome} (%)", 28),
    )
    counts.set_yticks(range(len(arms)), [wrap(name, LEVEL_WIDTH) for name in names])
    counts.set_ylim(len(arms) - 0.4, -0.6)
    counts.set_title("Number at risk", loc="left", fontsize="medium", fontweight="bold", pad=2)
    counts.tick_params(length=0, labelbottom=False)
    counts.spines[:].set_visible(False)
    return figure


def _risk_curve(axes: Axes, table: pd.DataFrame, name: str, at: int | None) -> str:
    """Draw one arm's risk with its band, and return its colour. The control has no number `at`."""
    percent, colour = 100 * table, INK if at is None else ARM_COLOURS[at % len(ARM_COLOURS)]
    style = {"linewidth": 0.9} if at is None else {"linewidth": 1.5, "linestyle": DASHES[at % len(DASHES)]}
    axes.step(
        percent.index, percent["risk"], where="post", color=colour, label=wrap(name, HALF_WIDTH), **style
    )
    low, high = percent["conf_low"], percent["conf_high"]
    axes.fill_between(percent.index, low, high, step="post", color=colour, alpha=0.11, linewidth=0)
    return colour


def survival_in(contrast: Contrast, block: Block) -> Figure:
    """Draw the two arms' adjusted risks over time, in a panel for each of the largest subgroups."""
    words, sizes = contrast.words, block.table("difference")["n"].reset_index(drop=True)[block.has_outcomes]
    tables, unit = contrast.fit._survival_by(*block.request), words.design.outcome.time_unit
    figure, shown = sheet(2.35), sorted(sizes.nlargest(PANELS).index)
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for axes, at in zip(panels, shown, strict=True):
        for arm in words.arms:
            _risk_curve(axes, tables[at].xs(arm.role), words.arm(arm.level), 0 if arm.code else None)
        title = wrap(f"{block.names[at]} (n = {sizes[at]:,})", 2 * HALF_WIDTH // len(shown))
        axes.set_title(title, fontsize="medium")
        axes.locator_params(axis="x", nbins=3)
        axes.set_xlabel(wrap(f"Time ({unit})" if unit else "Time"))
    panels[0].set(ylim=(0, None), ylabel=wrap(f"Risk of {words.outcome} (%)", 28))
    figure.suptitle(wrap(block.title), fontsize="medium", fontweight="bold")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", frameon=False, ncols=2)
    return figure


def dose_response(contrast: Contrast, curve: pd.DataFrame) -> Figure:
    """Draw the result of `Fit.dose_response`."""
    words = contrast.words
    figure, axes = canvas(2.2)
    _band(axes, curve.index, curve * words.scale)
    unit = f" ({words.mean_unit})" if words.mean_unit else ""
    label = words.measure if words.measure == contrast.fit.study.outcome else capitalised(words.measure)
    axes.set(xlabel=wrap(words.term(contrast.fit.study.treatment)), ylabel=wrap(label + unit, 28))
    return figure

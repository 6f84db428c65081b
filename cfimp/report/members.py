"""The figures that compare the outcomes or the visits of a family, and those of an ordinal outcome."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from cfimp.base.names import NUMBER
from cfimp.report import drawing
from cfimp.report.drawing import ACCENT, GREY, INK, canvas, sheet, wrap
from cfimp.report.forest_plot import mark
from cfimp.text.contrast import Contrast
from cfimp.text.narrative import Narrative
from cfimp.text.phrases import capitalised

LABELLED_SHARE = 0.04  # a narrower segment has no room for its number


def by_outcome(contrasts: Sequence[Contrast]) -> Figure:
    """Draw each outcome's average effect. Those that are risks, or ratios, share an axis."""

    def axis_of(contrast: Contrast) -> tuple[str, int]:
        shown = contrast.words.effect_scale
        return shown.title, 0 if shown.logged or shown.factor != 1 else id(contrast)

    order = list(dict.fromkeys(map(axis_of, contrasts)))
    panels = [
        list(own) for _, own in groupby(sorted(contrasts, key=lambda c: order.index(axis_of(c))), axis_of)
    ]
    labels = [[capitalised(contrast.words.part) for contrast in own] for own in panels]
    heights = [len(names) * drawing.row_height(names) * 1.2 for names in labels]
    figure = sheet(sum(heights) + drawing.AXIS_HEIGHT * len(panels))
    plots = figure.subplots(len(panels), height_ratios=heights, squeeze=False)[:, 0]
    for axes, own, names in zip(plots, panels, labels, strict=True):
        shown = own[0].words.effect_scale
        known = {at: contrast.average for at, contrast in enumerate(own) if shown.is_known(contrast.average)}
        ends = shown.factor * np.array(
            [shown.null, *(v for row in known.values() for v in row[["conf_low", "conf_high"]])]
        )
        reach = 1.1 * np.abs(np.log(ends) if shown.logged else ends).max() or 1
        drawing.label_rows(axes, names, null=shown.null)
        if shown.logged:
            drawing.ratio_axis(axes, "x", np.exp(-reach), np.exp(reach))
        else:
            axes.set_xlim(-reach, reach)
        for at, row in known.items():
            mark(axes, shown, row, at, ACCENT, "s")
        axes.set_xlabel(wrap(shown.title))
    return figure


def by_visit(contrasts: Sequence[Contrast]) -> Figure:
    """Draw the average effect at each visit. The last of the `contrasts` is that over all of them."""
    *visits, overall = contrasts
    member, shown = overall.fit.study.member, overall.words.effect_scale
    assert member is not None
    keys = member.keys[:-1]
    x = np.array(keys, float) if all(map(NUMBER.fullmatch, keys)) else np.arange(len(keys))
    value, low, high = (
        shown.factor * np.array([contrast.average[name] for contrast in visits])
        for name in ("estimate", "conf_low", "conf_high")
    )
    figure, axes = canvas(2.0)
    axes.axhline(shown.null, color=INK, linewidth=0.6)
    axes.axhline(shown.factor * overall.average["estimate"], color=GREY, linewidth=0.7, linestyle=(0, (3, 2)))
    axes.vlines(x, low, high, color=ACCENT, linewidth=1)
    axes.plot(x, value, "s-", color=ACCENT, markersize=4, linewidth=0.8)
    if shown.logged:
        drawing.ratio_axis(
            axes, "y", max(np.nanmin([*low, 1]) / 1.05, 1e-4), min(np.nanmax([*high, 1]) * 1.05, 1e4)
        )
    axes.set_xticks(x, [wrap(key, 90 // len(keys)) for key in keys])
    axes.set(xlabel=wrap(capitalised(member.column)), ylabel=wrap(shown.title, 24))
    return figure


def shift(contrasts: Sequence[Contrast]) -> Figure:
    """Draw each arm's adjusted shares of an ordinal outcome's categories, as one bar."""
    tables, words = [contrast.fit.distribution()["estimate"] for contrast in contrasts], contrasts[0].words
    shares = np.array([*(table["treated"] for table in tables), tables[0]["control"]])
    arms = [
        *(words.arm(contrast.words.arms[0].level) for contrast in contrasts),
        words.arm(words.arms[1].level),
    ]
    names = [wrap(words.level(words.study.outcome, level), 30) for level in tables[0]["treated"].index]
    columns = max(
        1, min(len(names), 95 // (8 + max(len(line) for name in names for line in name.split("\n"))))
    )
    figure, axes = canvas(0.7 + 0.34 * len(arms) + 0.26 * -(-len(names) // columns))
    drawing.label_rows(axes, arms, 24)
    for at, (name, share, end) in enumerate(zip(names, shares.T, shares.cumsum(axis=1).T, strict=True)):
        depth = 0.1 + 0.85 * at / (len(names) - 1)
        style: dict[str, Any] = {
            "color": colormaps["Blues"](depth),
            "edgecolor": "white",
            "linewidth": 0.6,
            "label": name,
        }
        bars = axes.barh(range(len(arms)), 100 * share, 0.7, 100 * (end - share), **style)
        texts = [f"{100 * value:.0f}" * bool(value >= LABELLED_SHARE) for value in share]
        axes.bar_label(bars, texts, label_type="center", color="white" if depth > 0.55 else INK)
    axes.set(xlim=(0, 100), xlabel=wrap(f"Adjusted % of {words.participants}"))
    figure.legend(loc="outside upper center", frameon=False, ncols=columns, handlelength=1, columnspacing=1.2)
    return figure


def shift_text(narrative: Narrative) -> tuple[str, str, str]:
    """Return its title, note and description."""
    words = narrative.words
    return (
        f"The adjusted share in each category of {words.outcome}{words.among}.",
        "Categories run from the lowest, on the left, to the highest.",
        "A stacked bar for each arm.",
    )

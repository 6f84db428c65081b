"""Why one person's predicted effect differs from the average, as a waterfall chart."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfimp.base.arrays import Floats
from cfimp.base.names import level_name
from cfimp.columns.cleaning import iso_date
from cfimp.effects.portable import Portable
from cfimp.report import drawing
from cfimp.report.drawing import ACCENT, GREY, INK, SECOND, house_style, wrap
from cfimp.report.fonts import families_for
from cfimp.study.parts import Names
from cfimp.text import numbers

MOST_STEPS = 8  # the other modifiers share one


def explanation(model: Portable, parts: Floats, person: Floats) -> Figure:
    """Draw a panel for each comparison, whose row of `parts` has each modifier's and then the baseline."""
    names, levels = model.names, model.asked.levels
    labels = [_described(names, variable, person) for variable in names.variables]
    arms = [names.level_labels.get(names.treatment, {}).get(level, level) for level in levels]
    with house_style(families_for([*labels, *arms, model.comparisons[0].title])):
        height = (min(len(labels), MOST_STEPS + 1) + 2) * 1.15 * drawing.row_height(
            labels
        ) + drawing.AXIS_HEIGHT
        figure = drawing.sheet((height + 0.25 * model.asked.by_arm) * len(parts))
        for k, axes in enumerate(figure.subplots(len(parts), squeeze=False)[:, 0]):
            _waterfall(axes, model, parts[k], labels)
            axes.set_xlabel(wrap(model.comparisons[k].title))
            if model.asked.by_arm:
                axes.set_title(wrap(f"{arms[k + 1]} against {arms[0]}"), fontsize="medium", fontweight="bold")
        figure.draw_without_rendering()
    return figure


def _described(names: Names, variable: str, person: Floats) -> str:
    """Name a modifier, with this person's value of it."""
    column, value = names.columns[at := names.variables[variable][0]], person[at]
    if np.isnan(value):
        text = "missing"
    elif column.levels is not None:
        text = column.levels[int(value)]
    else:
        text = iso_date(value) if column.name in names.dates else level_name(float(f"{value:.4g}"))
    text = names.level_labels.get(variable, {}).get(text, text)
    is_plain = column.name == variable or column.levels is not None
    return f"{names.labels.get(variable, variable) if is_plain else column.name}: {text}"


def _waterfall(axes: Axes, model: Portable, parts: Floats, labels: list[str]) -> None:
    order = np.argsort(-np.abs(parts[:-1]), kind="stable")
    shown, rest = np.split(order, [MOST_STEPS if len(order) > MOST_STEPS + 1 else len(order)])
    steps = np.append(parts[shown], [parts[rest].sum()] if len(rest) else [])
    rows = [labels[at] for at in shown] + ([numbers.count(len(rest), "other")] if len(rest) else [])
    path = parts[-1] + np.append(0, np.cumsum(steps))
    path = np.exp(path) if model.logged else path * model.asked.factor
    drawing.label_rows(axes, ["Average", *rows, "This person"], null=float(model.logged))
    y = np.arange(1, len(path))
    axes.barh(y, np.diff(path), 0.6, path[:-1], color=[ACCENT if step > 0 else SECOND for step in steps])
    axes.vlines(path, np.arange(len(path)), np.arange(len(path)) + 1, GREY, linewidth=0.6)
    axes.plot(path[[0, -1]], [0, len(path)], "D", color=INK, markersize=4)
    for value, row in zip(path[[0, -1]], [0, len(path)], strict=True):
        text = numbers.number(value, numbers.decimals_for(np.abs(path).max() / 10))
        axes.annotate(text, (value, row), (5, 0), textcoords="offset points", va="center")
    low, high = min(path.min(), float(model.logged)), max(path.max(), float(model.logged))
    if model.logged:
        drawing.ratio_axis(axes, "x", low / 1.1, high * 1.1)
    else:
        axes.set_xlim(low - 0.1 * (high - low or 1), high + 0.1 * (high - low or 1))

"""Forest plots: a line for each estimate, with its counts and numbers beside it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cfimp.base.names import printable
from cfimp.report.drawing import ACCENT, GREY, INK, LINE_HEIGHT, SECOND, WIDTH, ShownFigure, ratio_axis, wrap
from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.phrases import capitalised
from cfimp.text.scales import Differences
from cfimp.text.subgroups import Block, as_shrunk, discreet, is_showable, why_not_shown

#: Inches: of a character, on average; between columns; of a member's indent; and above and below a line's
#: text.
CHARACTER, GUTTER, INDENT, LEADING = 0.064, 0.14, 0.12, 0.025
#: Inches of a character of running text, which is narrower than a digit.
LETTER = 0.057
#: Characters in a line of a label, and of a column's heading.
LABEL_WIDTH, HEADING_WIDTH = 32, 15
#: An interval this many times the usual width is cut off with an arrow, and does not stretch the axis.
STRETCH = 2.5
#: Levels of one variable. Beyond this many, the largest are shown.
MOST_LEVELS = 10
FEW_SUBGROUPS = 6  # for which there is room to write the shrunken estimates too
LONGEST_ARM = 28  # characters of a name beneath the axis
#: Inches across a plot for a phone, and the characters in a line of its labels.
NARROW, NARROW_LABEL = 3.9, 18
SHRUNK_OFFSET = 0.04  # inches of a shrunken estimate below the middle of its line, and of the plain one above


class Line(NamedTuple):
    """A ``style`` is "part", "heading", "member", "overall", or empty. ``row`` is an estimate to draw.

    Any text for its ``shrunk`` estimate goes under its own.
    """

    label: str
    style: str = ""
    counts: Sequence[str] = ()
    row: pd.Series | None = None
    text: str = ""
    p_value: str = ""
    shrunk: str = ""


@dataclass(frozen=True)
class ForestPlot:
    """Lines in ``groups`` that stay together, under the ``headings`` of the labels and of the counts.

    ``favours`` names what each side of no effect favours, and ``average`` is where a dashed line goes. With
    ``shrunk``, each row that has a shrunken estimate shows that too.
    """

    shown: Differences
    headings: Sequence[str]
    groups: Sequence[Sequence[Line]]
    p_heading: str = ""
    average: float | None = None
    favours: Sequence[str] = field(default_factory=tuple)
    shrunk: bool = False
    width: float = WIDTH

    @cached_property
    def lines(self) -> list[Line]:
        """All lines, from the top."""
        return [line for group in self.groups for line in group]

    @property
    def height(self) -> float:
        """The inches of the whole."""
        return self._head + sum(map(self._height, self.lines)) + self._foot

    @property
    def alt(self) -> str:
        """The content, for those who cannot see it."""
        return "Forest plot. " + " ".join(
            f"{line.label}: {line.text}".strip() + (";" if line.text else "") for line in self.lines
        )

    @property
    def key(self) -> str:
        """What explains any arrows, and any events that are withheld."""
        (low, high), rows = (
            np.divide(self._limits, self.shown.factor),
            [line.row for line in self.lines if line.row is not None],
        )
        is_cut = any(row["conf_low"] < low or row["conf_high"] > high for row in rows)
        is_hidden = any(cell.startswith(numbers.NOT_AVAILABLE) for line in self.lines for cell in line.counts)
        return (
            " Arrows mark longer intervals." * is_cut
            + " Dashes mark counts withheld for privacy." * is_hidden
        )

    def figure(self) -> Figure:
        """Draw the whole."""
        return self._draw(self.lines, head=True, foot=True)

    def narrow(self) -> Figure:
        """Draw it for a phone: without the counts, and with each test in the column of the estimates."""
        groups = [
            [
                line._replace(
                    counts=(), text=line.text or (line.p_value and f"interaction p: {line.p_value}")
                )
                for line in group
            ]
            for group in self.groups
        ]
        favours = self.favours if max(map(len, self.favours), default=0) <= NARROW_LABEL + 4 else ()
        return replace(
            self, headings=self.headings[:1], groups=groups, p_heading="", favours=favours, width=NARROW
        ).figure()

    def strips(self) -> list[Figure]:
        """Draw the head, each group, and the foot."""
        return [self._draw([], head=True), *map(self._draw, self.groups), self._draw([], foot=True)]

    @cached_property
    def _columns(self) -> list[tuple[str, float]]:
        """The heading and width of the labels, each count, the estimates, and any p-values."""

        def width(texts: Sequence[str]) -> float:
            return CHARACTER * max(len(part) for text in texts for part in text.split("\n")) + GUTTER

        first, *counts = self.headings
        labels = [self._label(line) for line in self.lines if line.counts or line.text]
        columns = [(first, width([first, *labels]) + INDENT)]
        for at, heading in enumerate(counts):
            text = "\n".join(wrap(part, HEADING_WIDTH) for part in heading.split("\n"))
            columns.append((text, width([text, *(line.counts[at] for line in self.lines if line.counts)])))
        title = f"{capitalised(self.shown.name)}\n(95% CI)"
        columns.append((title, width([title, *(f"{line.text}\n{line.shrunk}" for line in self.lines)])))
        return columns + ([(self.p_heading, width([self.p_heading, "<0.001"]))] if self.p_heading else [])

    @cached_property
    def _span(self) -> tuple[float, float]:
        """The left and right edges of the plot, in inches."""
        widths, before = [width for _, width in self._columns], len(self.headings)
        left = sum(widths[:before]) + GUTTER
        return left, max(self.width - sum(widths[before:]), left + 1)

    @cached_property
    def _limits(self) -> tuple[float, float]:
        shown, rows = self.shown, [line.row for line in self.lines if line.row is not None]
        ends = np.array([[row["conf_low"], row["conf_high"]] for row in rows]).reshape(-1, 2) * shown.factor
        ends = np.log(ends) if shown.logged else ends
        widths = np.diff(ends)[:, 0]
        usual = np.median(widths) if len(ends) else 0
        middles = ends[widths <= 2 * STRETCH * usual].mean(axis=1)
        ends = np.append(ends[widths <= STRETCH * usual], middles) if len(ends) else np.array([-1.0, 1.0])
        low, high = min(ends.min(), 0), max(ends.max(), 0)
        margin = 0.06 * (high - low) or 1
        return (
            (math.exp(low - margin), math.exp(high + margin))
            if shown.logged
            else (low - margin, high + margin)
        )

    def _label(self, line: Line) -> str:
        usual = NARROW_LABEL if self.width == NARROW else LABEL_WIDTH
        return wrap(line.label, usual if line.counts or line.text else round(self._span[0] / LETTER))

    def _height(self, line: Line) -> float:
        leading = LEADING * (3 if line.style == "part" or self._has_shrunk(line) else 1)
        return LINE_HEIGHT * max(self._label(line).count("\n") + 1, 1 + bool(line.shrunk)) + leading

    def _has_shrunk(self, line: Line) -> bool:
        return self.shrunk and line.row is not None and math.isfinite(line.row.get("shrunk", math.nan))

    @property
    def _head(self) -> float:
        return LINE_HEIGHT * (max(text.count("\n") for text, _ in self._columns) + 1) + 4 * LEADING

    @property
    def _foot(self) -> float:
        return LINE_HEIGHT * (3 + bool(self.favours))

    def _draw(self, lines: Sequence[Line], head: bool = False, foot: bool = False) -> Figure:
        top, bottom, body = self._head * head, self._foot * foot, sum(map(self._height, lines))
        width = max(self.width, self._span[1] + sum(size for _, size in self._columns[len(self.headings) :]))
        height, (left, right) = top + body + bottom, self._span
        figure = ShownFigure(figsize=(width, height))
        edges = np.cumsum([size for _, size in self._columns])
        edges[len(self.headings) :] += width - edges[-1] - 0.01

        def write(cells: Sequence[str], y: float, indent: float = 0, **style: Any) -> None:
            for at, text in enumerate(cells[: len(edges)]):
                x, side = (edges[at], "right") if at else (indent + 0.01, "left")
                if text:
                    figure.text(
                        x / width,
                        1 - y / height,
                        printable(text),
                        ha=side,
                        va="center",
                        linespacing=1.0,
                        **style,
                    )

        if head:
            write([text for text, _ in self._columns], top / 2, fontweight="bold")
            for y in (0.01, top - 0.01):
                figure.add_artist(Line2D([0, 1], [1 - y / height] * 2, color=INK, linewidth=0.6))
        if not (lines or foot):
            return figure
        axes = figure.add_axes(
            (
                left / width,
                (bottom - 0.01 * (not lines)) / height,
                (right - left) / width,
                max(body, 0.01) / height,
            )
        )
        self._frame(axes, body, foot)
        y = 0.0
        for line in lines:
            middle, y = y + self._height(line) / 2, y + self._height(line)
            counts = line.counts or [""] * (len(self.headings) - 1)
            bold = {"fontweight": "bold"} if line.style in ("part", "overall") else {}
            colour = {"color": ACCENT} if line.style == "part" else {}
            cells = [self._label(line), *counts, "" if line.shrunk else line.text, line.p_value]
            if line.shrunk:
                before = [""] * len(self.headings)
                write([*before, line.text], top + middle - LINE_HEIGHT / 2)
                write([*before, line.shrunk], top + middle + LINE_HEIGHT / 2, color=SECOND)
            write(cells, top + middle, INDENT * (line.style == "member"), **bold, **colour)
            if line.row is not None:
                self._mark(axes, line, middle)
        return figure

    def _frame(self, axes: Axes, body: float, foot: bool) -> None:
        shown = self.shown
        axes.set(xlim=self._limits, ylim=(max(body, 0.01), 0), yticks=[], facecolor="none")
        if shown.logged:
            ratio_axis(axes, "x", *self._limits)
        else:
            digits = len(numbers.number(max(map(abs, self._limits)), 0)) + 2
            axes.locator_params(
                axis="x", nbins=int(np.clip(np.ptp(self._span) / (1.5 * CHARACTER * digits), 3, 5))
            )
        axes.spines["left"].set_visible(False)
        axes.axvline(shown.null, color=INK, linewidth=0.6)
        if self.average is not None:
            axes.axvline(self.average * shown.factor, color=GREY, linewidth=0.7, linestyle=(0, (3, 2)))
        if not foot:
            axes.set_axis_off()
            return
        axes.set_xlabel(wrap(shown.title, 200), labelpad=2)
        for text, side, shift in zip(self.favours, ("right", "left"), (-8, 8), strict=False):
            place = {
                "xycoords": ("data", "axes fraction"),
                "textcoords": "offset points",
                "annotation_clip": False,
            }
            axes.annotate(text, (shown.null, 0), (shift, -30), ha=side, va="top", color=GREY, **place)  # type: ignore[arg-type]

    def _mark(self, axes: Axes, line: Line, y: float) -> None:
        assert line.row is not None
        if not self._has_shrunk(line):
            return mark(axes, self.shown, line.row, y, ACCENT, "D" if line.style == "overall" else "s")
        mark(axes, self.shown, line.row, y - SHRUNK_OFFSET, ACCENT, "s")
        mark(axes, self.shown, as_shrunk(line.row), y + SHRUNK_OFFSET, SECOND, "o")


def mark(axes: Axes, shown: Differences, row: pd.Series, y: float, colour: str, marker: str) -> None:
    """Draw an estimate and its interval, with an arrow where it leaves the axes. A circle is open."""
    value, *ends = (row[name] * shown.factor for name in ("estimate", "conf_low", "conf_high"))
    limits = axes.get_xlim()
    axes.plot(np.clip(ends, *limits), [y, y], color=colour, linewidth=1, solid_capstyle="butt")
    for end, limit, arrow in zip(ends, limits, "<>", strict=True):
        if (end < limit) if arrow == "<" else (end > limit):
            axes.plot(limit, y, arrow, color=colour, markersize=3.5, clip_on=False)
    if limits[0] <= value <= limits[1]:
        face = "white" if marker == "o" else colour
        axes.plot(value, y, marker, color=colour, markerfacecolor=face, markersize=4)


def estimate_line(
    label: str, style: str, counts: Sequence[str], row: pd.Series, shown: Differences, decimals: int
) -> Line:
    """Return the line of one estimate."""
    if not shown.is_known(row):
        return Line(label, style, counts, None, "too few events")
    return Line(label, style, counts, row, shown.cell(row, decimals))


def count_headings(contrast: Contrast) -> list[str]:
    """Return the headings of a subgroup's counts."""
    words = contrast.words
    events = "events/n" if contrast.fit.study.sampling.prevalence is None else "cases/n"
    counted = "n" if words.design.outcome.events(contrast.fit.study) is None else events
    return [f"{words.arm(arm.level)}\n{counted}" for arm in words.arms] or ["n"]


def count_cells(row: pd.Series) -> list[str]:
    """Return a subgroup's counts by arm, with any events."""
    return [
        (f"{numbers.number(row[f'events_{arm}'], 0)}/" if f"events_{arm}" in row else "")
        + numbers.count(row[f"n_{arm}"])
        for arm in ("treated", "control")
        if f"n_{arm}" in row
    ] or [numbers.count(row["n"])]


def _overall(contrast: Contrast, label: str, style: str) -> Line:
    study, words, shown = contrast.fit.study, contrast.words, contrast.words.effect_scale
    events, counts = words.design.outcome.events(study), {"n": study.n}
    for arm in words.arms:
        counts[f"n_{arm.role}"] = np.sum(rows := study.w == arm.code)
        counts |= {} if events is None else {f"events_{arm.role}": events[rows].sum()}
    decimals = shown.decimals(contrast.average.to_frame().T) if shown.logged else contrast.decimals
    return estimate_line(label, style, count_cells(pd.Series(counts)), contrast.average, shown, decimals)


def _favours(contrast: Contrast, treated: str = "") -> tuple[str, ...]:
    words = contrast.words
    if contrast.fit.study.benefit is None or not words.arms:
        return ()
    names = [treated or words.arm(words.arms[0].level), words.arm(words.arms[1].level)]
    if names[0] == "Exposed":  # an exposure is nobody's choice of treatment
        return ()
    if names[0] == words.roles[0] or words.study.uptake or max(map(len, names)) > LONGEST_ARM:
        names = ["Treatment", "Control"]
    left, right = names[:: -contrast.fit.study.better]
    return printable(f"← {left} better"), printable(f"{right} better →")


def subgroup_plot(contrast: Contrast, blocks: Sequence[Block], parts: bool = True) -> ForestPlot:
    """Lay out subgroups under the whole study. With `parts`, say which were prespecified."""
    shown, groups = contrast.words.effect_scale, []
    is_few = sum(len(one.names) for one in blocks) <= FEW_SUBGROUPS
    for at, block in enumerate(blocks):
        table, title, decimals = block.table(shown.kind), block.title, block.decimals(shown)
        lines = [] if at else [_overall(contrast, "All", "overall")]
        if parts and (at == 0 or block.prespecified != blocks[at - 1].prespecified):
            lines.append(Line("Prespecified" if block.prespecified else "Chosen by the data", "part"))
        kept, extremes = block.known | block.showable, block.extremes(contrast.words)
        if kept.sum() > MOST_LEVELS + 2:
            kept = (table["n"].rank(method="first", ascending=False) <= MOST_LEVELS).to_numpy(copy=True)
            kept[extremes] = True
            title = f"{title} ({kept.sum()} of {len(table):,} shown: the largest and the most extreme)"
        lines.append(Line(title, "heading", p_value=numbers.p_value(block.p_value)))
        quoted = table.index[extremes]
        for (name, row), showable in zip(table[kept].iterrows(), block.showable[kept], strict=True):
            line = estimate_line(str(name), "member", count_cells(row), row, shown, decimals)
            if line.row is not None and (is_few or name in quoted) and not block.prespecified:
                line = line._replace(shrunk=shown.cell(as_shrunk(row), decimals))
            elif line.row is not None and block.prespecified:
                line = line._replace(row=row.drop("shrunk"))
            lines.append(
                line if showable else Line(str(name), "member", text=why_not_shown(row, contrast.words))
            )
        groups.append(lines)
    headings = ["Subgroup", *count_headings(contrast)]
    return ForestPlot(
        shown, headings, groups, "p for\ninteraction", contrast.average["estimate"], _favours(contrast), True
    )


def sites_plot(contrast: Contrast) -> ForestPlot:
    """Lay out every site's effect, their mean, and what to expect in a new site."""
    words, shown, spread = contrast.words, contrast.words.effect_scale, contrast.fit.between_sites()
    table = discreet(contrast.fit._sites(None))
    column, decimals = str(table.index.name), shown.decimals(table)
    lines = [
        estimate_line(words.level(column, str(name)), "", count_cells(row), row, shown, decimals)
        for name, row in table[is_showable(table)].iterrows()
    ]
    small = [Line(f"{len(table) - len(lines):,} too small to show")] * (len(lines) < len(table))
    ends = [
        estimate_line(label, "overall", (), spread.loc[name], shown, decimals)
        for name, label in (("mean", "Mean"), ("new_site", "A new site"))
    ]
    groups = [lines[at : at + MOST_LEVELS] for at in range(0, len(lines), MOST_LEVELS)] or [[]]
    groups[-1] += small + ends
    headings = [capitalised(words.term(column)), *count_headings(contrast)]
    return ForestPlot(shown, headings, groups, "", spread["estimate"]["mean"], _favours(contrast))


def quarters_plot(
    contrast: Contrast, table: pd.DataFrame, heading: str, scale: str | None = None
) -> ForestPlot:
    """Lay out groups that are ranked from Q1, the lowest. By default, they are on the fit's own scale."""
    shown, showable = contrast.words.on(scale or contrast.fit.study.scale), is_showable(table)
    lines = [
        estimate_line(
            quarter_name(str(name)), "", count_cells(row), row, shown, shown.decimals(table[showable])
        )
        if is_shown
        else Line(quarter_name(str(name)), text=why_not_shown(row, contrast.words))
        for (name, row), is_shown in zip(table.iterrows(), showable, strict=True)
        if showable.any()
    ]
    headings = [heading, *count_headings(contrast)]
    average = contrast.average if shown.logged else contrast.difference
    return ForestPlot(shown, headings, [lines], "", average["estimate"], _favours(contrast))


def quarter_name(name: str) -> str:
    """Return the display name of a quarter."""
    return {"Q1": "Lowest", "Q2": "Second", "Q3": "Third", "Q4": "Highest"}.get(name, name)


def arms_plot(contrasts: Sequence[Contrast]) -> ForestPlot:
    """Lay out each arm's average effect against the reference."""
    first = contrasts[0]
    lines = [
        _overall(
            contrast, contrast.words.arm(contrast.words.arms[0].level) if contrast.words.arms else "All", ""
        )._replace(p_value=numbers.p_value(contrast.average["p_value"]))
        for contrast in contrasts
    ]
    headings = count_headings(first)
    if first.words.arms:
        headings[0] = "Listed arm\n" + headings[0].rpartition("\n")[2]
    return ForestPlot(
        first.words.effect_scale, ["Arm", *headings], [lines], "p", None, _favours(first, "Listed arm")
    )

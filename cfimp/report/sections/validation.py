"""How the model's predictions held in other people."""

from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfimp.base.errors import CfimpError
from cfimp.effects.estimates import USUAL_LEVEL
from cfimp.effects.subgroup_bins import QUARTERS
from cfimp.report import drawing
from cfimp.report.drawing import ACCENT, GREY, INK, data_uri, house_style, wrap
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.fonts import families_for
from cfimp.report.forest_plot import quarter_name
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.caveats import title_of
from cfimp.text.phrases import capitalised
from cfimp.text.subgroups import is_showable, why_not_shown
from cfimp.text.validation import SLOPE, ValidationText
from cfimp.text.wording import ESTIMATE_HEADER, Wording, plain_cells

MOST_SITES, AXIS_WIDTH = 20, 40


def plot(text: ValidationText, bins: int) -> Figure:
    """Do the work of `Validation.plot`."""
    if not text.has_sizes:
        raise CfimpError(
            "Cases were matched with controls, so there are no effects to plot. See calibration()."
        )
    with house_style(families_for(text.words.user_texts())):
        figure = calibration_plot(text, bins)
        figure.draw_without_rendering()
    return figure


def calibration_plot(text: ValidationText, bins: int) -> Figure:
    """Draw each group's observed effect against that predicted, with a panel for each contrast."""
    columns = min(len(text.each), 2)
    rows = -(-len(text.each) // columns)
    figure = drawing.sheet(2.5 * rows)
    for at, (contrast, words) in enumerate(text.each, 1):
        axes = figure.add_subplot(rows, columns, at)
        _panel(axes, contrast.groups(bins, USUAL_LEVEL), words)
        if text.several:
            axes.set_title(wrap(words.contrast, AXIS_WIDTH), fontsize="medium", fontweight="bold")
        else:
            axes.set_box_aspect(0.6)
    return figure


def _panel(axes: Axes, table: pd.DataFrame, words: Wording) -> None:
    shown = words.effect_scale
    table = table[is_showable(table) & np.array([shown.is_known(row) for _, row in table.iterrows()])]
    table = table[np.isfinite(table["predicted"])] * shown.factor
    axes.vlines(table["predicted"], table["conf_low"], table["conf_high"], ACCENT, linewidth=1)
    axes.plot(table["predicted"], table["estimate"], "s", color=ACCENT, markersize=4)
    axes.axhline(shown.null, color=INK, linewidth=0.6)
    if len(table):
        to, back = (np.log, np.exp) if shown.logged else (np.positive, np.positive)
        values, widths = to(table["predicted"]), to(table["conf_high"]) - to(table["conf_low"])
        margin = 0.15 * (np.ptp(values) or widths.median())
        ends = back(np.array([values.min() - margin, values.max() + margin]))
        axes.plot(ends, ends, color=GREY, linewidth=0.8, linestyle=(0, (3, 2)))
        axes.set_xlim(*ends)
        if shown.logged:
            low, high = min(table["conf_low"].min(), ends[0], 1), max(table["conf_high"].max(), ends[1], 1)
            drawing.ratio_axis(axes, "y", low / 1.05, high * 1.05)
            axes.set_xscale("log")
            axes.set_xticks(
                ticks := np.geomspace(ends[0], ends[1], 7)[1::2], [f"{tick:.3g}" for tick in ticks]
            )
            axes.minorticks_off()
    title = shown.title[0].lower() + shown.title[1:]
    axes.set(xlabel=wrap(f"Predicted {title}", AXIS_WIDTH), ylabel=wrap(f"Observed {title}", 28))


class Exhibits:
    """What ``templates/validation.html`` reads. Images are ``vector``, or else for Word."""

    slope = SLOPE

    def __init__(self, text: ValidationText, vector: bool) -> None:
        self.text, self.vector = text, vector

    @cached_property
    def figure(self) -> Picture | None:
        if not self.text.has_groups:
            return None
        return Picture(
            "calibration",
            lambda: data_uri(calibration_plot(self.text, QUARTERS), self.vector),
            "The observed effect against the predicted, by quarter of the prediction.",
            "Bars are 95% confidence intervals. Right predictions would lie on the dashed line, and useless "
            "ones on a level line."
            + (" The quarters are formed within each part." if self.text.sites else ""),
            "Calibration plot. The table by quarter has its numbers.",
        )

    @cached_property
    def calibration(self) -> Table:
        text, rows = self.text, []
        for contrast, words in text.each:
            table, logged = contrast.calibration(USUAL_LEVEL), words.effect_scale.logged
            cells, unit = (plain_cells, "log ratio") if logged else (words.effect_cells, words.unit)
            unit = f" ({unit})" if unit else ""
            lines = [["Calibration slope", *plain_cells(table.loc["slope"], 2)]]
            if text.has_sizes:
                lines.append([f"Area under the targeting curve{unit}", *cells(table.loc["rate"])])
            if text.has_sizes and text.sites is None:
                lines.append([f"Observed average less predicted{unit}", *cells(table.loc["mean"])])
            rows += self._under(words, lines)
        note = (
            "P-values are two-sided tests of 0. The area is above 0 if those with the highest predicted "
            f"{text.words.gain} do have more."
        )
        note += " Intervals here do not allow for the number of arms." if text.several else ""
        return Table("calibration", "How the predictions held.", ["", *ESTIMATE_HEADER], rows, note)

    @cached_property
    def groups(self) -> Table | None:
        if not self.text.has_groups:
            return None
        tables = [
            contrast.groups(QUARTERS, USUAL_LEVEL).rename(quarter_name) for contrast in self.text.contrasts
        ]
        return self._compared("quarters", "quarter of the prediction", "Quarter", tables)

    @cached_property
    def sites(self) -> Table | None:
        if (sites := self.text.sites) is None:
            return None
        words, tables = self.text.words, [contrast.by_site(USUAL_LEVEL) for contrast in self.text.contrasts]
        largest = [t.nlargest(MOST_SITES, "n").rename(words.levels(sites.name, sites.labels)) for t in tables]
        whose = words.name(sites.name) + (
            f": the {MOST_SITES} largest of {len(sites.labels):,}" if len(sites.labels) > MOST_SITES else ""
        )
        return self._compared("sites", whose, capitalised(words.term(sites.name)), largest)

    @property
    def warnings(self) -> list[tuple[str, str]]:
        return [(title_of(fact), caveat.prose) for fact, caveat in self.text.caveats if fact.serious]

    def _compared(self, name: str, by: str, heading: str, tables: list[pd.DataFrame]) -> Table | None:
        if not self.text.has_sizes:
            return None
        rows, shown = [], self.text.words.effect_scale
        for (_, words), table in zip(self.text.each, tables, strict=True):
            decimals, lines = shown.decimals(table) + (not shown.logged), []
            for (label, row), is_shown in zip(table.iterrows(), is_showable(table), strict=True):
                predicted = numbers.number(shown.factor * row["predicted"], decimals)
                cells = (
                    [predicted, *shown.cells(row, decimals)]
                    if is_shown
                    else ["", "", why_not_shown(row, words)]
                )
                lines.append([str(label), numbers.count(row["n"]), *cells])
            rows += self._under(words, lines)
        header = [heading, "n", "Predicted", "Observed", "95% CI"]
        return Table(f"validation-{name}", f"{shown.title} by {by}.", header, rows)

    def _under(self, words: Wording, lines: list[list[str]]) -> list[Row]:
        several = self.text.several
        return ([Row([words.contrast], "heading")] if several else []) + [
            Row(line, "member" if several else "") for line in lines
        ]


class ValidationSection(Content):
    """It is there only if the report was given a validation."""

    @property
    def applies(self) -> bool:
        return self.spec.validation is not None

    @cached_property
    def exhibits(self) -> Exhibits:
        assert self.spec.validation is not None
        return Exhibits(self.spec.validation, self.spec.vector)

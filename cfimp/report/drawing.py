"""The look that all figures share, and their conversion to images."""

from __future__ import annotations

import base64
import io
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from cfimp.base.names import printable
from cfimp.base.process import SETTINGS_LOCK, ignoring

#: A dark blue that stays distinct from the greys for colour-blind readers and in greyscale.
ACCENT = "#14548c"
INK = "#1c1c1c"
GREY = "#767676"
PALE = "#d6d6d6"
#: An orange that every kind of colour vision tells from the accent; and with it, the colours of several arms.
SECOND = "#c25400"
ARM_COLOURS = (ACCENT, SECOND, "#008a66", "#a8528a", "#8a7400")
#: The accent, light enough for a dark line to show on it.
TINT = "#6f9cc6"
#: Inches: the text's width on A4 and on a phone, a line of a row's label, and the axis with its title.
WIDTH = 6.7
PHONE_WIDTH = 4.7
LINE_HEIGHT = 0.14
AXIS_HEIGHT = 0.62
#: A row's label wraps at this many characters, which leaves over half the width for the data.
LABEL_WIDTH = 44
LABEL_LINES = 2
AXIS_LABEL_WIDTH = 90
#: Inches of rows in a figure. One that does not fit moves to the next page and leaves a gap of its height.
ROOM = 2.2
#: Dots per inch of a figure in a Word file, as journals ask; and in a notebook.
PRINT_DPI, SCREEN_DPI = 300, 130
#: The ticks of an axis of ratios, from the finest set to the coarsest.
RATIO_TICKS = (
    [k / 20 for k in range(10, 41)],
    [k / 10 for k in range(5, 21)],
    [0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3],
    [2.0**k for k in range(-3, 8)],
    [m * 10.0**k for k in range(-3, 4) for m in (1, 3)],
    [10.0**k for k in range(-6, 7)],
)
MOST_TICKS = 6
MISSING_GLYPHS = "Glyph .* missing from|Matplotlib currently does not"


class ShownFigure(Figure):
    """A figure that a notebook shows as a picture, though pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return _encoded(self, "png", SCREEN_DPI)


@contextmanager
def house_style(families: Sequence[str]) -> Iterator[None]:
    """Draw in the report's style, whatever the user's own Matplotlib settings are."""
    settings = {
        "font.family": list(families),
        "font.size": 9,
        "text.color": INK,
        "text.parse_math": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.linewidth": 0.6,
        "axes.formatter.useoffset": False,
        "xtick.major.width": 0.6,
        "ytick.major.width": 0.6,
        "svg.hashsalt": "cfimp",
    }
    # fonts.families_for has told of missing glyphs once, with the remedy.
    with SETTINGS_LOCK, matplotlib.style.context(["default", settings]), ignoring(MISSING_GLYPHS):
        yield


def sheet(height: float) -> Figure:
    """Start a figure as wide as the text, without touching pyplot's global state."""
    return ShownFigure(figsize=(WIDTH, height), layout="constrained")


def canvas(height: float) -> tuple[Figure, Axes]:
    """Start one with a single plot."""
    figure = sheet(height)
    return figure, figure.add_subplot()


def for_phone(draw: Callable[[], Figure]) -> Figure:
    """Draw a figure narrower, so that its type stays legible on a small screen."""
    figure = draw()
    figure.set_size_inches(PHONE_WIDTH, figure.get_figheight() + LINE_HEIGHT)
    return figure


def rows_that_fit(labels: Sequence[str]) -> int:
    """Return how many of these labelled rows, from the first, a figure has room for."""
    rows = 0
    while rows < len(labels) and (rows + 1) * row_height(labels[: rows + 1]) <= ROOM:
        rows += 1
    return len(labels) if len(labels) - rows <= 2 else rows  # to leave out one or two would save nothing


def row_height(labels: Sequence[str], width: int = LABEL_WIDTH) -> float:
    """Return the inches that each row needs."""
    lines = max((wrap(label, width).count("\n") + 1 for label in labels), default=1)
    return LINE_HEIGHT * (lines * 0.95 + 0.4)


def row_canvas(labels: Sequence[str]) -> tuple[Figure, Axes]:
    """Start a figure with a labelled row at y = 0, 1, ... from the top."""
    figure, axes = canvas(AXIS_HEIGHT + max(len(labels), 2) * row_height(labels))
    label_rows(axes, labels)
    return figure, axes


def label_rows(axes: Axes, labels: Sequence[str], width: int = LABEL_WIDTH, null: float = 0) -> None:
    """Name the rows of a plot, and draw its line of no effect."""
    axes.set_yticks(range(len(labels)), [wrap(label, width) for label in labels], linespacing=1.1)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.axvline(null, color=INK, linewidth=0.6)


def wrap(text: str, width: int = AXIS_LABEL_WIDTH) -> str:
    """Break a label into lines. One still too long loses its middle, since names differ at the end."""
    text = printable(text)
    columns = sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)
    width = width * len(text) // max(columns, 1) or width
    lines = textwrap.wrap(text, width)
    if len(lines) > 1 and " " not in text and (cut := lines[0].rfind("_") + 1) >= len(text) - width:
        lines = [text[:cut], text[cut:]] if cut else lines
    if len(lines) > LABEL_LINES:
        rest = " ".join(text.split())[len(lines[0]) :].strip()
        lines = [lines[0], rest if len(rest) <= width else "\N{HORIZONTAL ELLIPSIS}" + rest[1 - width :]]
    return "\n".join(lines)


def key(axes: Axes, entries: Sequence[tuple[str, str]]) -> None:
    """Name the marks just above the plot, each (text, colour) in the colour of its mark."""
    anchor = None
    for text, colour in entries:
        anchor = axes.annotate(
            printable(text),
            (1, 0) if anchor else (0, 1),
            xycoords=anchor or "axes fraction",
            xytext=(12, 0) if anchor else (0, 2),
            textcoords="offset points",
            va="bottom",
            color=colour,
        )


def ratio_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """Make the "x" or the "y" axis logarithmic between two limits, with round ratios as its ticks."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    sets = (
        [tick for tick in ticks if low <= tick <= high]
        for ticks in RATIO_TICKS
        if ticks[0] <= 1.5 * low and high <= 1.5 * ticks[-1]
    )
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(FixedLocator(next((shown for shown in sets if len(shown) <= MOST_TICKS), [1])))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: f"{value:g}")


def data_uri(figure: Figure, vector: bool = True) -> str:
    """Encode a figure as SVG, with letters as outlines so that it looks the same everywhere; or as PNG."""
    kind, image = (
        ("svg+xml", _encoded(figure, "svg")) if vector else ("png", _encoded(figure, "png", PRINT_DPI))
    )
    return f"data:image/{kind};base64,{base64.b64encode(image).decode('ascii')}"


def _encoded(figure: Figure, kind: str, dpi: int = 72) -> bytes:
    buffer, unsigned = io.BytesIO(), ["Date", "Creator", "Format", "Type"] if kind == "svg" else ["Software"]
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=dict.fromkeys(unsigned))
    return buffer.getvalue()

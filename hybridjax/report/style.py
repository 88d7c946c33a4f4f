"""The look that all plots share."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import dates as mdates
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..aliases import NumbersLike, Options
from .words import key_words, measure_words

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#B8A800"
COLOURS = [BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, "#000000"]
INK = "#333333"
SHADE = "#E4E4E4"
DASHES = ["-", "--", "-.", ":"]
MOST_SERIES = 8
LegendEntries = list[tuple[Artist, str]]
WIDTH = 8.0
_LEGEND_CHARACTERS = 110
"""How many fit across a figure."""

Handle = Artist | tuple[Artist, ...]
"""What a legend shows beside a label: one mark, or several on top of each other."""


class Plot(Figure):
    """A figure that shows itself in a notebook, without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def panels(heights: Sequence[float], share_x: bool = True) -> tuple[Figure, list[Axes]]:
    """Axes one above the other, each of this height in inches."""
    figure = Plot((WIDTH, sum(heights) + 0.6), layout="constrained")
    axes = figure.subplots(len(heights), sharex=share_x, height_ratios=heights, squeeze=False)
    return figure, [styled(axis) for axis in axes.flat]


def tiles(count: int, height: float = 3.0, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """Axes side by side, in as many rows as it takes."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Plot((WIDTH, height * rows), layout="constrained")
    return figure, [styled(figure.add_subplot(rows, columns, index + 1)) for index in range(count)]


def styled(axis: Axes) -> Axes:
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(color="#EEEEEE")
    axis.set_axisbelow(True)
    axis.tick_params(labelsize=9)
    axis.margins(x=0.01)
    axis.yaxis.set_major_formatter(ticker.FuncFormatter(_tick_label))
    return axis


def _tick_label(value: float, _position: int | None) -> str:
    """With commas between thousands, and a true minus sign."""
    return f"{value:,.10g}".replace("-", "−")


def literal(text: object, limit: int = 60) -> str:
    """A user's name for something, safe from being read as mathematics."""
    text = str(text)
    if len(text) > limit:
        text = text[: limit - 1] + "…"
    return text.replace("$", r"\$")


def measure_label(name: str) -> str:
    label = literal(measure_words(name))
    return f"{label} (people)" if name.endswith("_infected") else label


def key_label(key: str) -> str:
    return literal(key_words(key))


def legend(axis: Axes, entries: Sequence[tuple[Handle, object]], title: str | None = None) -> None:
    """Above the axis, where it hides nothing."""
    handles = [handle for handle, _ in entries]
    labels = [literal(label, 36) for _, label in entries]
    entry_width = max(map(len, labels)) + 5  # with its handle
    columns = max(min(len(entries), _LEGEND_CHARACTERS // entry_width), 1)
    axis.legend(
        handles,
        labels,
        title=title,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        title_fontsize=9,
        alignment="left",
        borderaxespad=0.1,
    )


def time_axis(axis: Axes, times: NumbersLike, unit: str | None = None) -> None:
    if np.asarray(times).dtype.kind == "M":
        # The locator counts in months until there are `minticks` whole years, and its longest step
        # in months is half a year. So `maxticks` has to exceed twice `minticks`.
        locator = mdates.AutoDateLocator(minticks=4, maxticks=9)
        axis.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
        axis.set_xlabel("Date")
    else:
        axis.set_xlabel("Time" if unit is None else literal(f"Time ({unit})"))


def band(
    axis: Axes, times: NumbersLike, lower: NumbersLike, upper: NumbersLike, **style: object
) -> PolyCollection:
    options: Options = {"color": BLUE, "alpha": 0.22, "linewidth": 0} | style
    return axis.fill_between(times, lower, upper, **options)


def dots(axis: Axes, times: NumbersLike, values: NumbersLike) -> Line2D:
    size = 4 if len(values) < 60 else 1.8
    (line,) = axis.plot(times, values, "o", color=INK, markersize=size, markeredgewidth=0)
    return line


def limit_height(axis: Axes, bottom: float, most: float) -> None:
    """Keep a wide band from squashing the curves. With nothing above zero, the top stays."""
    _, top = axis.get_ylim()
    axis.set_ylim(bottom, min(top, most) or None)

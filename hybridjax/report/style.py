"""The look that all plots share."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates as mdates
from matplotlib import ticker
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#B8A800",
)
COLOURS = [BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, "#000000"]
INK, SHADE = "#333333", "#E4E4E4"
DASHES = ["-", "--", "-.", ":"]
WIDTH = 8.0


class Plot(Figure):
    """A figure that shows itself in a notebook, without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


def panels(heights: Sequence[float], share_x: bool = True) -> tuple[Figure, list[Any]]:
    """Axes one above the other, each of this height in inches."""
    figure = Plot((WIDTH, sum(heights) + 0.6), layout="constrained")
    axes = figure.subplots(len(heights), sharex=share_x, height_ratios=heights, squeeze=False)[:, 0]
    return figure, [styled(axis) for axis in axes]


def tiles(count: int, height: float = 3.0, columns: int = 2) -> tuple[Figure, list[Any]]:
    """Axes side by side, in as many rows as it takes."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Plot((WIDTH, height * rows), layout="constrained")
    return figure, [styled(figure.add_subplot(rows, columns, index + 1)) for index in range(count)]


def styled(axis: Any) -> Any:
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(color="#EEEEEE")
    axis.set_axisbelow(True)
    axis.tick_params(labelsize=9)
    axis.margins(x=0.01)
    axis.yaxis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))
    )
    return axis


def literal(text: object, limit: int = 60) -> str:
    """A user's name for something, safe from being read as mathematics."""
    text = str(text)
    return (text if len(text) <= limit else text[: limit - 1] + "…").replace("$", r"\$")


def measure_label(name: str) -> str:
    return name.replace("_", " ").capitalize() + (" (people)" if name.endswith("_infected") else "")


def legend(axis: Any, entries: Sequence[tuple[Any, object]], title: str | None = None) -> None:
    """Above the axis, where it hides nothing."""
    handles, labels = (
        [handle for handle, _ in entries],
        [literal(label, 36) for _, label in entries],
    )
    columns = max(min(len(entries), 110 // (max(map(len, labels)) + 5)), 1)
    axis.legend(
        handles, labels, title=title, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9,
        title_fontsize=9, alignment="left", borderaxespad=0.1,
    )  # fmt: skip


def time_axis(axis: Any, times: Any, unit: str | None = None) -> None:
    if np.asarray(times).dtype.kind == "M":
        locator = mdates.AutoDateLocator(maxticks=9)
        axis.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
        axis.set_xlabel("Date")
    else:
        axis.set_xlabel("Time" if unit is None else literal(f"Time ({unit})"))


def band(axis: Any, times: Any, lower: Any, upper: Any, **style: Any) -> Any:
    return axis.fill_between(
        times, lower, upper, **{"color": BLUE, "alpha": 0.22, "linewidth": 0} | style
    )

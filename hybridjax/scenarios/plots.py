"""Plots of a comparison, and of Sobol indices."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    COLOURS,
    DASHES,
    ORANGE,
    band,
    key_label,
    legend,
    literal,
    measure_label,
    panels,
    time_axis,
)

_MOST_OUTCOMES = 8
_MOST_KEYS = 15


def plot_curves(curves: pd.DataFrame, label: str, unit: str | None) -> Figure:
    figure, (axis,) = panels([3.4])
    times = "date" if curves.get("date") is not None else "time"
    entries = []
    for index, (scenario, rows) in enumerate(curves.groupby("scenario", sort=False)):
        colour = COLOURS[index % len(COLOURS)]
        dashes = DASHES[index % len(DASHES)]
        (line,) = axis.plot(rows[times], rows["median"], color=colour, linestyle=dashes)
        area = band(axis, rows[times], rows["lower"], rows["upper"], color=colour)
        entries.append(((area, line), scenario))
    legend(axis, entries)
    axis.set_ylabel(literal(f"{label} (people)"))
    time_axis(axis, curves[times], unit)
    return figure


def plot_indices(table: pd.DataFrame) -> Figure:
    """The keys that matter most are on top."""
    outcomes = list(table.groupby("outcome", sort=False))[:_MOST_OUTCOMES]
    keys = min(len(set(table["key"])), _MOST_KEYS)
    figure, axes = panels([0.5 + 0.35 * keys] * len(outcomes))
    entries = []
    for axis, (outcome, rows) in zip(axes, outcomes, strict=True):
        rows = rows.nlargest(keys, "total")
        entries = []
        kinds = [("first", -0.18, BLUE, "alone"), ("total", 0.18, ORANGE, "with its interactions")]
        for order, offset, colour, label in kinds:
            heights = np.arange(keys) + offset
            bars = axis.barh(heights, rows[order], 0.34, color=colour)
            axis.hlines(heights, rows[f"{order}_lower"], rows[f"{order}_upper"], color="black")
            entries.append((bars[0], label))
        axis.set_yticks(range(keys), list(map(key_label, rows["key"])))
        axis.set_ylim(keys - 0.5, -0.5)
        axis.set_title(measure_label(str(outcome)), fontsize=10, loc="right")
    legend(axes[0], entries)
    axes[-1].set_xlabel("Share of the variance")
    return figure

"""Plots of a sweep."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.style import BLUE, key_label, literal, measure_label, tiles
from ..report.words import key_words, mid_sentence
from .design import LABEL, Columns, Grid, Rows

_MOST_MARKERS_ON_A_LINE = 40


class _Shown(NamedTuple):
    """The scenarios that are plotted."""

    values: Columns
    """Of the one or two keys on the plot's axes."""
    scenarios: np.ndarray
    """Their numbers. For a grid, it has an axis for each of those keys."""
    note: str | None
    """What becomes of the other keys, if there are any."""


def plot_sweep(design: str, values: Columns, measures: Columns) -> Figure:
    """`values` are a sweep's `axes`. Failed scenarios are blank."""
    is_grid = design == "grid"
    shown = _slice_of_grid(values) if is_grid else _sample_of_rows(values)
    figure, axes = tiles(len(measures))
    for axis, (name, measure) in zip(axes, measures.items(), strict=True):
        label = measure_label(name)
        heights = measure.ravel()[shown.scenarios]
        if len(shown.values) == 1:
            _draw_over_one_key(axis, shown.values, heights, label, is_grid)
        else:
            _draw_over_two_keys(axis, shown.values, heights, label, is_grid)
    if shown.note is not None:
        figure.suptitle(literal(shown.note, 120), fontsize=9)
    return figure


def _slice_of_grid(values: Columns) -> _Shown:
    grid = Grid(values)
    keys = list(values)
    varying = [key for key in keys if len(values[key]) > 1]
    plotted = varying[:2] or keys[:1]
    picked = {key: values[key][picks] for key, picks in grid.picks().items()}
    scenarios = grid.shown().reshape([len(picked[key]) for key in plotted])
    held = [
        f"{mid_sentence(key_words(key))} = {picked[key][0]:.4g}"
        for key in keys
        if key not in plotted
    ]
    note = f"At {', '.join(held)}" if held else None
    return _Shown({key: picked[key] for key in plotted}, scenarios, note)


def _sample_of_rows(values: Columns) -> _Shown:
    keys = [key for key in values if key != LABEL]
    varying = [key for key in keys if np.ptp(values[key]) > 0]
    plotted = varying[:2] or keys[:1]
    scenarios = Rows(values).shown()
    others = [key for key in keys if key not in plotted]
    note = f"Other keys vary too: {', '.join(map(key_words, others))}" if others else None
    return _Shown({key: values[key][scenarios] for key in plotted}, scenarios, note)


def _draw_over_one_key(
    axis: Axes, values: Columns, heights: np.ndarray, label: str, is_grid: bool
) -> None:
    [(key, x)] = values.items()
    if is_grid:
        marker = "o" if len(heights) <= _MOST_MARKERS_ON_A_LINE else ""
        axis.plot(x, heights, color=BLUE, markersize=3, marker=marker)
    else:
        axis.plot(x, heights, color=BLUE, markersize=3, marker="o", linestyle="")
    axis.set_xlabel(key_label(key), fontsize=9)
    axis.set_ylabel(label, fontsize=9)


def _draw_over_two_keys(
    axis: Axes, values: Columns, heights: np.ndarray, label: str, is_grid: bool
) -> None:
    (x_key, x), (y_key, y) = values.items()
    if is_grid:
        drawn = axis.pcolormesh(x, y, heights.T, cmap="viridis", shading="nearest", rasterized=True)
    else:
        area = min(25_000 / len(heights), 50)
        drawn = axis.scatter(x, y, c=heights, cmap="viridis", s=area, linewidths=0)
    axis.figure.colorbar(drawn)
    axis.set_xlabel(key_label(x_key), fontsize=9)
    axis.set_ylabel(key_label(y_key), fontsize=9)
    axis.set_title(label, fontsize=10, loc="left")

"""A picture of an atlas."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    INK,
    ORANGE,
    SHADE,
    Handle,
    key_label,
    legend,
    measure_label,
    panels,
)

_MARKS = [
    {"marker": "*", "markersize": 15, "color": ORANGE, "zorder": 4},
    {"marker": "o", "markersize": 8, "color": "white"},
]


def plot_cells(
    cells: pd.DataFrame,
    ranges: Mapping[str, tuple[float, float]],
    column: str,
    marks: Mapping[str, Mapping[str, float]],
) -> Figure:
    """Cells that break a constraint are grey."""
    keys = list(ranges)[:2]
    figure, (axis,) = panels([2.8 if len(keys) == 1 else 4.6])
    is_feasible = np.asarray(cells.get("feasible", np.ones(len(cells), bool)))
    draw = _draw_steps if len(keys) == 1 else _draw_map
    entries = draw(axis, cells, keys, column, is_feasible)
    for (name, point), style in zip(marks.items(), _MARKS, strict=True):
        x = point[keys[0]]
        holding = cells.loc[cells[f"{keys[0]}.lower"].le(x) & cells[f"{keys[0]}.upper"].ge(x)]
        y = holding[column].iloc[0] if len(keys) == 1 else point[keys[1]]
        (mark,) = axis.plot(x, y, linestyle="", markeredgecolor=INK, clip_on=False, **style)
        entries.append((mark, name))
    legend(axis, entries)
    axis.set(xlim=ranges[keys[0]], xlabel=key_label(keys[0]))
    if len(keys) > 1:
        axis.set(ylim=ranges[keys[1]], ylabel=key_label(keys[1]))
    return figure


def _draw_steps(
    axis: Axes, cells: pd.DataFrame, keys: list[str], column: str, is_feasible: np.ndarray
) -> list[tuple[Handle, str]]:
    entries = []
    for rows, colour, name in [
        (is_feasible, BLUE, "cells"),
        (~is_feasible, "#999999", "breaks a constraint"),
    ]:
        own = cells.loc[rows]
        if len(own):
            ends = own[f"{keys[0]}.lower"], own[f"{keys[0]}.upper"]
            entries.append((axis.hlines(own[column], *ends, colour, linewidth=2.5), name))
    axis.set_ylabel(measure_label(column))
    return entries


def _draw_map(
    axis: Axes, cells: pd.DataFrame, keys: list[str], column: str, is_feasible: np.ndarray
) -> list[tuple[Handle, str]]:
    x, y = (cells[[f"{key}.lower", f"{key}.upper"]].to_numpy() for key in keys)
    corners = np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=-1)
    plain = {"linewidths": 0, "antialiaseds": False, "rasterized": True}
    is_coloured = is_feasible if is_feasible.any() else ~is_feasible
    values = cells[column].to_numpy()[is_coloured]
    drawn = PolyCollection(list(corners[is_coloured]), array=values, cmap="viridis", **plain)
    axis.add_collection(drawn)
    axis.figure.colorbar(drawn, label=measure_label(column))
    if is_coloured.all():
        return []
    axis.add_collection(PolyCollection(list(corners[~is_coloured]), facecolors=SHADE, **plain))
    return [(axis.fill([], [], color=SHADE)[0], "breaks a constraint")]

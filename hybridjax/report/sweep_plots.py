"""Plots of a sweep."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from .style import BLUE, literal, tiles

if TYPE_CHECKING:
    from ..exploration.sweep import Sweep

_MOST_CELLS = 400


def plot_sweep(sweep: "Sweep") -> Figure:
    """Keys after the first two that vary are held at their middle value. Failed scenarios are blank."""
    keys = [key for key, values in sweep.axes.items() if len(values) > 1][:2] or list(sweep.axes)[:1]
    picks = {
        key: np.argsort(values)[:: -(-len(values) // _MOST_CELLS)] if key in keys else [len(values) // 2]
        for key, values in sweep.axes.items()
    }
    ticks = [sweep.axes[key][picks[key]] for key in keys]
    figure, axes = tiles(len(sweep.measures))
    for axis, (name, values) in zip(axes, sweep.measures.items(), strict=True):
        shown = values[np.ix_(*picks.values())].reshape([len(tick) for tick in ticks])
        if len(keys) == 1:
            axis.plot(ticks[0], shown, color=BLUE, marker="o" if len(shown) <= 40 else None, markersize=3)
        else:
            figure.colorbar(axis.pcolormesh(*ticks, shown.T, cmap="viridis", shading="nearest", rasterized=True))
            axis.set_ylabel(literal(keys[1]), fontsize=9)
        axis.set_xlabel(literal(keys[0]), fontsize=9)
        axis.set_title(literal(name.replace("_", " ")), fontsize=10, loc="left")
    if held := [f"{key} = {sweep.axes[key][picks[key][0]]:.4g}" for key in picks if key not in keys]:
        figure.suptitle(literal("At " + ", ".join(held), 120), fontsize=9)
    return figure

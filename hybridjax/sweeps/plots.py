"""Plots of a sweep."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ..report.style import BLUE, literal, measure_label, tiles
from .design import LABEL, Grid, Rows

if TYPE_CHECKING:
    from .sweep import Sweep


def plot_sweep(sweep: "Sweep") -> Figure:
    """Failed scenarios are blank."""
    varied = [key for key, values in sweep.axes.items() if key != LABEL]
    keys = [key for key in varied if np.ptp(sweep.axes[key]) > 0][:2] or varied[:1]
    if sweep.design == "grid":
        design = Grid(sweep.axes)
        keys = [key for key in varied if len(sweep.axes[key]) > 1][:2] or keys
        at = {key: sweep.axes[key][picks] for key, picks in design.picks().items()}
        rows = design.shown().reshape([len(at[key]) for key in keys])
        others = "At " + ", ".join(f"{key} = {at[key][0]:.4g}" for key in varied if key not in keys)
    else:
        rows = Rows(sweep.axes).shown()
        at = {key: sweep.axes[key][rows] for key in keys}
        others = "Other keys vary too: " + ", ".join(key for key in varied if key not in keys)
    figure, axes = tiles(len(sweep.measures))
    for axis, (name, values) in zip(axes, sweep.measures.items(), strict=True):
        ticks, shown, label = (
            [at[key] for key in keys],
            values.ravel()[rows],
            literal(measure_label(name)),
        )
        if len(keys) == 1:
            line = (
                {"marker": "o" if len(shown) <= 40 else ""}
                if sweep.design == "grid"
                else {"marker": "o", "ls": ""}
            )
            axis.plot(*ticks, shown, color=BLUE, markersize=3, **line)
            axis.set_ylabel(label, fontsize=9)
        else:
            if sweep.design == "grid":
                drawn = axis.pcolormesh(
                    *ticks, shown.T, cmap="viridis", shading="nearest", rasterized=True
                )
            else:
                drawn = axis.scatter(
                    *ticks, c=shown, cmap="viridis", s=min(25_000 / len(shown), 50), linewidths=0
                )
            figure.colorbar(drawn)
            axis.set_ylabel(literal(keys[1]), fontsize=9)
            axis.set_title(label, fontsize=10, loc="left")
        axis.set_xlabel(literal(keys[0]), fontsize=9)
    if len(varied) > len(keys):
        figure.suptitle(literal(others, 120), fontsize=9)
    return figure

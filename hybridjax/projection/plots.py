"""The plot of a projection."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..aliases import NumbersLike
from ..report.style import BLUE, ORANGE, SHADE, band, legend, panels, time_axis


def plot_projection(town: pd.DataFrame, region: pd.DataFrame) -> Figure:
    groups = list(region.groupby("quantity", sort=False))
    figure, axes = panels([2.4] + [1.6] * len(groups))
    town_axis, *region_axes = axes
    _draw_town(town_axis, town, lifted=region["date"].iloc[0])
    for axis, (name, rows) in zip(region_axes, groups, strict=True):
        axis.plot(rows["date"], rows["fit"], "--", color=ORANGE)
        axis.plot(rows["date"], rows["central"], color=BLUE)
        band(axis, rows["date"], rows["lower"], rows["upper"])
        axis.set(ylabel=f"Region: {name}\n(people)", ylim=(0, None))
    time_axis(axes[-1], town["date"])
    return figure


def _draw_town(axis: Axes, town: pd.DataFrame, lifted: NumbersLike) -> None:
    dates = town["date"]
    (target,) = axis.plot(dates, town["target"], "--", color=ORANGE)
    (mean,) = axis.plot(dates, town["mean"], color=BLUE)
    replicates = band(axis, dates, town["lower"], town["upper"])
    calibration = axis.axvspan(dates.iloc[0], lifted, color=SHADE, zorder=0)
    entries = [
        (target, "the regional fit"),
        (mean, "from the town"),
        (replicates, "90% of replicates"),
        (calibration, "calibration"),
    ]
    legend(axis, entries)
    axis.set_ylabel("Town: infected\n(people)")

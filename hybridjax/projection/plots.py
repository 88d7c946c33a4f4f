"""The plot of a projection."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from ..report.style import BLUE, ORANGE, SHADE, band, legend, panels, time_axis

if TYPE_CHECKING:
    from .projection import Projection


def plot_projection(projection: "Projection") -> Figure:
    groups, town = list(projection.region.groupby("quantity", sort=False)), projection.town
    figure, axes = panels([2.4] + [1.6] * len(groups))
    entries = [
        (axes[0].plot(town["date"], town["target"], "--", color=ORANGE)[0], "the regional fit"),
        (axes[0].plot(town["date"], town["mean"], color=BLUE)[0], "from the town"),
        (band(axes[0], town["date"], town["lower"], town["upper"]), "90% of replicates"),
        (
            axes[0].axvspan(
                town["date"].iloc[0], groups[0][1]["date"].iloc[0], color=SHADE, zorder=0
            ),
            "calibration",
        ),
    ]
    legend(axes[0], entries)
    axes[0].set_ylabel("Town: infected\n(people)")
    for axis, (name, rows) in zip(axes[1:], groups, strict=True):
        axis.plot(rows["date"], rows["fit"], "--", color=ORANGE)
        axis.plot(rows["date"], rows["central"], color=BLUE)
        band(axis, rows["date"], rows["lower"], rows["upper"])
        axis.set(ylabel=f"Region: {name}\n(people)", ylim=(0, None))
    time_axis(axes[-1], town["date"])
    return figure

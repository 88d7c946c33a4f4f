"""The plot of an ensemble."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from ..report.style import BLUE, band, legend, panels, time_axis
from ..study.timeline import Timeline


def plot_ensemble(
    timeline: Timeline, times: np.ndarray, infected: Float[np.ndarray, "replicate time"]
) -> Figure:
    figure, (axis,) = panels([3.2])
    dates = timeline._calendar.dates(times)
    lowest, low, median, high, highest = np.quantile(
        infected, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0
    )
    (line,) = axis.plot(dates, median, color=BLUE)
    inner = band(axis, dates, low, high, alpha=0.4)
    outer = band(axis, dates, lowest, highest)
    median_label = f"median of {len(infected):,} runs"
    legend(axis, [(line, median_label), (inner, "50% of runs"), (outer, "90%")])
    axis.set_ylabel("Infected (people)")
    time_axis(axis, dates, timeline.unit)
    return figure

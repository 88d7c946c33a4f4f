"""The sources' figures that no result draws by itself."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    COLOURS,
    DASHES,
    INK,
    ORANGE,
    dots,
    legend,
    measure_label,
    panels,
    tiles,
    time_axis,
)
from ..simulation.results.result import Result
from ..study.calendar import Calendar

Measures = Mapping[str, Mapping[str, np.ndarray]]
"""By setting, and then by measure: a value for each replicate."""


def plot_against_data(
    origin: datetime.date | None, observed: np.ndarray, curves: Mapping[str, np.ndarray]
) -> Figure:
    figure, (axis,) = panels([3.0])
    dates = Calendar(origin).dates(np.arange(len(observed)))
    entries = [(dots(axis, dates, observed), "data")]
    for (name, curve), colour, dash in zip(curves.items(), COLOURS, DASHES, strict=False):
        (line,) = axis.plot(dates, curve, dash, color=colour)
        entries.append((line, f"model, {name}"))
    legend(axis, entries)
    axis.set_ylabel("Active cases (people)")
    time_axis(axis, dates)
    return figure


def plot_r0(ps: np.ndarray, us: np.ndarray, r0: np.ndarray, marked: np.ndarray) -> Figure:
    figure, (axis,) = panels([3.2])
    figure.colorbar(axis.contourf(ps, us, r0.T, levels=16, cmap="viridis"), label="R0")
    axis.clabel(axis.contour(ps, us, r0.T, levels=[1], colors="white"), fmt="R0 = 1")
    rows, columns = np.nonzero(marked)
    axis.plot(ps[rows], us[columns], ".", color="white", markeredgecolor=INK, markeredgewidth=0.4)
    axis.set(xlabel="Protected fraction p", ylabel="Opposed fraction u")
    return figure


def plot_by_region(runs: Mapping[str, Result]) -> Figure:
    """The infected of each run, in a panel for each region."""
    study = next(iter(runs.values())).study
    figure, axes = tiles(len(study.regions), 2.0)
    for at, (axis, region) in enumerate(zip(axes, study.regions, strict=True)):
        for index, (name, run) in enumerate(runs.items()):
            dash = DASHES[index % len(DASHES)]
            axis.plot(run.times, run["I"][:, at], dash, color=COLOURS[index], label=name)
        axis.set_title(f"Region {region}" if region.isdigit() else region, fontsize=10, loc="left")
        axis.set_ylabel("Infected (people)")
        time_axis(axis, study.timeline.times, study.timeline.unit)
    if len(runs) > 1:
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper left", ncols=5, frameon=False, fontsize=9)
    return figure


def plot_indicators(
    stochastic: Measures, deterministic: Measures, names: Sequence[str], labels: tuple[str, str]
) -> Figure:
    """For each setting, a box of one model's replicates, and a mark for the other's one value."""
    figure, axes = tiles(len(names), 0.9 + 0.26 * len(stochastic))
    heights = {setting: -row for row, setting in enumerate(stochastic)}
    line = {"color": BLUE}
    handles = []
    for index, (axis, name) in enumerate(zip(axes, names, strict=True)):
        boxes = axis.boxplot(
            [measures[name] for measures in stochastic.values()],
            positions=list(heights.values()),
            orientation="horizontal",
            whis=(0, 100),
            widths=0.6,
            boxprops=line,
            whiskerprops=line,
            capprops=line,
            medianprops=line,
        )
        values = [measures[name].item() for measures in deterministic.values()]
        positions = [heights[setting] for setting in deterministic]
        (marks,) = axis.plot(values, positions, "D", color=ORANGE, markersize=4)
        on_the_left = index % 2 == 0
        ticks = [setting if on_the_left else "" for setting in heights]
        axis.set_yticks(list(heights.values()), ticks)
        unit = "" if name.endswith("infected") else " (days)"
        axis.set_xlabel(measure_label(name) + unit)
        axis.margins(x=0.05)
        axis.locator_params(axis="x", nbins=5)
        handles = [boxes["boxes"][0], marks]
    figure.legend(handles, labels, loc="outside upper left", ncols=2, frameon=False, fontsize=9)
    return figure


def plot_running_mean(running: np.ndarray) -> Figure:
    figure, (axis,) = panels([2.2])
    axis.plot(np.arange(1, len(running) + 1), running, color=BLUE)
    axis.axvline(30, color=INK, linestyle=":", linewidth=1)
    axis.set(xlabel="Runs averaged", ylabel="Mean infected (people)", ylim=(0, None))
    return figure

"""Plots of one run."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..report.style import BLUE, COLOURS, DASHES, SHADE, legend, literal, panels, tiles, time_axis
from .result import Result
from .tables import named_decisions, named_states

_MOST_LINES = 12
_MOST_PANELS = 4


def plot_run(result: Result) -> Figure:
    study = result.study
    times = study.timeline._calendar.dates(result.times)
    decision_times, decisions = named_decisions(result)
    shown = [
        name for name in decisions if name in result.decisions and name != study._travel.confined
    ][:_MOST_PANELS]
    figure, axes = panels([3.0] + [1.2] * len(shown))
    if study._has_compartments:
        infected = sum(np.asarray(result[name]) for name in study.model.infected)
        entries, title = _by_place(result, axes[0], times, infected, np.sum)
        axes[0].set_ylabel("Infected (people)")
    else:
        states = list(named_states(result).items())[:_MOST_LINES]
        entries = [
            (_line(axes[0], times, v.reshape(len(v), -1), i), name)
            for i, (name, v) in enumerate(states)
        ]
        axes[0].set_ylabel("State")
        title = None
    steps = study.timeline._calendar.dates(np.append(decision_times, study.timeline.end))
    for axis, name in zip(axes[1:], shown, strict=True):
        held = np.concatenate([decisions[name], decisions[name][-1:]])
        _by_place(result, axis, steps, held, np.mean, drawstyle="steps-post")
        axis.set_ylabel(literal(name))
    entries += [(patch, "confinement") for patch in shade_confinement(result, axes)[:1]]
    if len(entries) > 1:
        legend(axes[0], entries, title)
    time_axis(axes[-1], times, study.timeline.unit)
    return figure


def shade_confinement(result: Result, axes: list[Any]) -> list[Any]:
    periods = [result.study.timeline._calendar.dates(period) for period in result.confinement()]
    return [
        axis.axvspan(*period, color=SHADE, linewidth=0, zorder=0)
        for period in periods
        for axis in axes
    ]


def plot_compartments(result: Result) -> Figure:
    """Each compartment, summed over the regions."""
    names = result.study.model.compartments[:_MOST_LINES]
    times = result.study.timeline._calendar.dates(result.times)
    figure, axes = tiles(len(names), 1.9)
    for axis, name in zip(axes, names, strict=True):
        axis.plot(times, np.asarray(result[name]).reshape(len(times), -1).sum(axis=1), color=BLUE)
        axis.set_ylabel(literal(f"{name} (people)"))
        time_axis(axis, times, result.study.timeline.unit)
    shade_confinement(result, axes)
    return figure


def _line(axis: Any, times: Any, values: np.ndarray, index: int, **style: Any) -> Any:
    colour = COLOURS[index % len(COLOURS)]
    return axis.plot(
        times, values, color=colour, linestyle=DASHES[index % len(DASHES)], linewidth=1.6, **style
    )[0]


def _by_place(
    result: Result, axis: Any, times: Any, values: Any, pool: Any, **style: Any
) -> tuple[list[Any], str | None]:
    """A line for each region; for each stratum if there is one region; or one line if there are many."""
    study = result.study
    names, title = study.regions, "Region"
    if study.strata and values.ndim == 3:
        names, title = (study.strata.names, "Stratum") if len(names) == 1 else (names, title)
        values = pool(values, axis=2 if title == "Stratum" else 1)
    values = values.reshape(len(values), -1)
    if values.shape[1] > _MOST_LINES:
        return [
            (_line(axis, times, pool(values, axis=1), 0, **style), f"all {values.shape[1]:,}")
        ], title
    lines = [_line(axis, times, column, index, **style) for index, column in enumerate(values.T)]
    return list(zip(lines, names, strict=False)), title

"""Plots of one run."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...aliases import Numbers
from ...decisions.cost import confinement_level, confining_rules
from ...models.model import counter
from ...report.style import BLUE, COLOURS, DASHES, SHADE, legend, literal, panels, tiles, time_axis
from .arrays import AbstractRun
from .periods import Period, periods_confined, periods_on
from .tables import named_decisions, named_states

_MOST_LINES = 12
_MOST_PANELS = 4
_MOST_RULES = 8

Entries = list[tuple[Artist, str]]
"""For a legend."""


def plot_run(run: AbstractRun) -> Figure:
    study = run.study
    dates = study.timeline._calendar.dates
    decision_times, decisions = named_decisions(run)
    # Confinement is shaded, and needs no panel.
    changed = [name for name in decisions if name in run.decisions]
    shown = [name for name in changed if name != study._travel.confined][:_MOST_PANELS]
    rules = dict(list(periods_on(run).items())[:_MOST_RULES])
    rule_heights = [0.15 + 0.2 * len(rules)] if rules else []
    figure, axes = panels([3.0, *rule_heights, *[1.2] * len(shown)])
    top, parameter_axes = axes[0], axes[1 + len(rule_heights) :]

    entries, title = _draw_states(run, top)
    if rules:
        _draw_rules(run, axes[1], rules)
    edges = dates(np.append(decision_times, study.timeline.end))
    for axis, name in zip(parameter_axes, shown, strict=True):
        held_to_the_end = np.concatenate([decisions[name], decisions[name][-1:]])
        _draw_by_place(run, axis, edges, held_to_the_end, np.mean, drawstyle="steps-post")
        axis.set_ylabel(literal(name))

    patches = _shade_confinement(run, [top, *parameter_axes])
    if patches:
        entries.append((patches[0], _shade_label(run)))
    if len(entries) > 1:
        legend(top, entries, title)
    time_axis(axes[-1], edges, study.timeline.unit)
    return figure


def plot_compartments(run: AbstractRun) -> Figure:
    """Each compartment, summed over the regions."""
    curves = {f"{name} (people)": _total(run[name]) for name in run.study.model.compartments}
    return _plot_tiles(run, np.asarray(run.times), curves)


def plot_incidence(run: AbstractRun) -> Figure:
    """Each flow's mean rate between the recorded times, summed over the regions."""
    times = np.asarray(run.times)
    curves = {
        flow: np.diff(_total(run._inner[counter(flow)])) / np.diff(times)
        for flow in run.study._counted
    }
    return _plot_tiles(run, (times[1:] + times[:-1]) / 2, curves)


def _total(people: Numbers) -> np.ndarray:
    return np.asarray(people).reshape(len(people), -1).sum(axis=1)


def _plot_tiles(run: AbstractRun, times: np.ndarray, curves: dict[str, np.ndarray]) -> Figure:
    dates = run.study.timeline._calendar.dates(times)
    shown = list(curves)[:_MOST_LINES]
    figure, axes = tiles(len(shown), 1.9)
    for axis, label in zip(axes, shown, strict=True):
        axis.plot(dates, curves[label], color=BLUE)
        axis.set_ylabel(literal(label))
        time_axis(axis, dates, run.study.timeline.unit)
    _shade_confinement(run, axes)
    return figure


def _draw_states(run: AbstractRun, axis: Axes) -> tuple[Entries, str | None]:
    """The infected, or a plain vector field's state. Returns the legend's entries and title."""
    times = run.study.timeline._calendar.dates(run.times)
    if run.study._has_compartments:
        infected = np.sum([run[name] for name in run.study.model.infected], axis=0)
        axis.set_ylabel("Infected (people)")
        return _draw_by_place(run, axis, times, infected, np.sum)
    entries: Entries = []
    for index, (name, values) in enumerate(list(named_states(run).items())[:_MOST_LINES]):
        entries.append((_line(axis, times, values.reshape(len(values), -1), index), name))
    axis.set_ylabel("State")
    return entries, None


def _draw_rules(run: AbstractRun, axis: Axes, rules: dict[str, list[Period]]) -> None:
    """A row for each rule, with a bar wherever it is on."""
    dates = run.study.timeline._calendar.dates
    for row, periods in enumerate(rules.values()):
        for period in periods:
            axis.fill_between(dates(period), row - 0.3, row + 0.3, color="#777777", linewidth=0)
    axis.set_yticks(range(len(rules)), [literal(f"{name} on", 20) for name in rules])
    axis.set_ylim(len(rules) - 0.5, -0.5)
    axis.tick_params(axis="y", length=0)


def _shade_confinement(run: AbstractRun, axes: Sequence[Axes]) -> list[Artist]:
    patches: list[Artist] = []
    for period in periods_confined(run):
        start, end = run.study.timeline._calendar.dates(period)
        patches += [axis.axvspan(start, end, color=SHADE, linewidth=0, zorder=0) for axis in axes]
    return patches


def _shade_label(run: AbstractRun) -> str:
    names = confining_rules(run)
    if not names:
        return "confinement"
    is_by_region = confinement_level(run)[0].size > 1
    return f"{' or '.join(names)} on" + (" in some region" if is_by_region else "")


def _draw_by_place(
    run: AbstractRun,
    axis: Axes,
    times: np.ndarray,
    values: np.ndarray,
    pool: Callable[..., np.ndarray],
    drawstyle: str = "default",
) -> tuple[Entries, str]:
    """A line for each region; for each stratum if there is one region; or one if there are many."""
    study = run.study
    names, title = study.regions, "Region"
    if study.strata and values.ndim == 3:
        if len(study.regions) == 1:
            names, title = study.strata.names, "Stratum"
            values = pool(values, axis=2)
        else:
            values = pool(values, axis=1)
    values = values.reshape(len(values), -1)
    count = values.shape[1]
    if count > _MOST_LINES:
        return [(_line(axis, times, pool(values, axis=1), 0, drawstyle), f"all {count:,}")], title
    lines = [_line(axis, times, column, index, drawstyle) for index, column in enumerate(values.T)]
    return list(zip(lines, names, strict=False)), title


def _line(
    axis: Axes, times: np.ndarray, values: np.ndarray, index: int, drawstyle: str = "default"
) -> Artist:
    colour = COLOURS[index % len(COLOURS)]
    dashes = DASHES[index % len(DASHES)]
    lines = axis.plot(
        times, values, color=colour, linestyle=dashes, linewidth=1.6, drawstyle=drawstyle
    )
    return lines[0]

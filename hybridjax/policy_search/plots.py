"""Plots of a search over policies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..decisions.cost import Cost
from ..report.style import BLUE, INK, ORANGE, key_label, legend, measure_label, panels


def plot_search(history: pd.DataFrame, best_cost: float, is_global: bool) -> Figure:
    figure, (axis,) = panels([2.8])
    if is_global:
        _draw_cells(axis, history, best_cost)
        return figure
    if not any(history["width"]):
        _draw_solves(axis, history, best_cost)
        return figure
    entries = []
    faint = {"linewidth": 1, "alpha": 0.7}
    for _, rows in history.query("width > 0").groupby("start"):
        (hard,) = axis.plot(rows["step"], rows["cost"], color=BLUE, **faint)
        (smooth,) = axis.plot(rows["step"], rows["smooth_cost"], "--", color=ORANGE, **faint)
        entries = [(hard, "the rule itself"), (smooth, "its smoothed version")]
    local = history.query("width == 0")
    (trials,) = axis.plot(local["step"], local["cost"], ".", color=BLUE, markersize=3)
    best = axis.axhline(best_cost, color=INK, linestyle=":")
    legend(axis, [*entries, (trials, "trials near the best"), (best, "best")])
    axis.set(xlabel="Step of the search", ylabel="Cost")
    return figure


def _draw_cells(axis: Axes, history: pd.DataFrame, best_cost: float) -> None:
    """Over the first key. A history has the keys in its last columns."""
    key = next(name for name in history.columns if name.startswith("policy."))
    is_feasible = np.asarray(history.get("feasible", np.ones(len(history), bool)))
    entries = []
    for rows, colour, name in [
        (is_feasible, BLUE, "each course of the epidemic"),
        (~is_feasible, ORANGE, "breaks a constraint"),
    ]:
        if rows.any():
            (dots,) = axis.plot(
                *history.loc[rows, [key, "cost"]].to_numpy().T, ".", color=colour, markersize=3
            )
            entries.append((dots, name))
    legend(axis, [*entries, (axis.axhline(best_cost, color=INK, linestyle=":"), "best")])
    axis.set(xlabel=key_label(key), ylabel="Cost")


def _draw_solves(axis: Axes, history: pd.DataFrame, best_cost: float) -> None:
    entries = []
    for _, rows in history.groupby("start"):
        (line,) = axis.plot(rows["step"], rows["cost"], ".-", color=BLUE, linewidth=1, markersize=3)
        entries = [(line, "each start")]
    if "feasible" in history and not all(history["feasible"]):
        broken = history.query("not feasible")
        (marks,) = axis.plot(broken["step"], broken["cost"], "x", color=ORANGE, markersize=4)
        entries.append((marks, "breaks a constraint"))
    best = axis.axhline(best_cost, color=INK, linestyle=":")
    legend(axis, [*entries, (best, "best")])
    axis.set(xlabel="Point tried", ylabel="Cost")


def plot_outcome_front(front: pd.DataFrame) -> Figure:
    """For a front between two outcomes, which are its first two columns."""
    figure, (axis,) = panels([3.0])
    first, second = front.columns[:2]
    axis.step(front[second], front[first], ".-", where="post", color=BLUE, linewidth=1)
    axis.set(xlabel=measure_label(second), ylabel=measure_label(first))
    return figure


def plot_front(front: pd.DataFrame, chosen: tuple[float, float] | None = None) -> Figure:
    """`chosen` is the restriction and the infection of a point to mark."""
    figure, (axis,) = panels([3.0])
    percent = 100 * front["infection"]
    (line,) = axis.step(front["restriction"], percent, ".-", where="post", color=BLUE, linewidth=1)
    if chosen is not None:
        restriction, infection = chosen
        (star,) = axis.plot(
            restriction, 100 * infection, "*", color=ORANGE, markersize=14, markeredgecolor=INK
        )
        legend(axis, [(line, "Pareto front"), (star, "the optimum for the study's weights")])
    axis.set(
        xlabel=f"Restriction: the cost of {' and '.join(Cost._restrictions)}",
        ylabel="Mean infected (% of population)",
    )
    return figure

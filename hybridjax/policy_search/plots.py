"""Plots of a search over policies."""

import pandas as pd
from matplotlib.figure import Figure

from ..report.style import BLUE, INK, ORANGE, legend, panels
from .scores import restriction_names


def plot_search(history: pd.DataFrame, best_cost: float) -> Figure:
    figure, (axis,) = panels([2.8])
    entries = []
    faint = {"linewidth": 1, "alpha": 0.7}
    for _, rows in history.query("width > 0").groupby("start"):
        (hard,) = axis.plot(rows["step"], rows["cost"], color=BLUE, **faint)
        (smooth,) = axis.plot(rows["step"], rows["smooth_cost"], "--", color=ORANGE, **faint)
        entries = [(hard, "hard rule"), (smooth, "sigmoid")]
    local = history.query("width == 0")
    (trials,) = axis.plot(local["step"], local["cost"], ".", color=BLUE, markersize=3)
    best = axis.axhline(best_cost, color=INK, linestyle=":")
    legend(axis, [*entries, (trials, "trials near the best"), (best, "best")])
    axis.set(xlabel="Step, as the sigmoid narrows", ylabel="Cost")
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
        xlabel=f"Restriction: the cost of {' and '.join(restriction_names())}",
        ylabel="Mean infected (% of population)",
    )
    return figure

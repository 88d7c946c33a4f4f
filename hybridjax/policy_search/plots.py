"""Plots of a search over policies."""

from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from ..report.style import BLUE, INK, ORANGE, legend, panels

if TYPE_CHECKING:
    from .optimize import Optimum


def plot_optimum(optimum: "Optimum") -> Figure:
    figure, (axis,) = panels([2.8])
    entries = []
    for _, rows in optimum.history.query("width > 0").groupby("start"):
        hard = axis.plot(rows["step"], rows["cost"], color=BLUE, linewidth=1, alpha=0.7)[0]
        smooth = axis.plot(
            rows["step"], rows["smooth_cost"], "--", color=ORANGE, linewidth=1, alpha=0.7
        )[0]
        entries = [(hard, "hard rule"), (smooth, "sigmoid")]
    last = optimum.history.query("width == 0")
    entries.append(
        (
            axis.plot(last["step"], last["cost"], ".", color=BLUE, markersize=3)[0],
            "trials near the best",
        )
    )
    legend(axis, [*entries, (axis.axhline(optimum.cost, color=INK, linestyle=":"), "best")])
    axis.set(xlabel="Step, as the sigmoid narrows", ylabel="Cost")
    return figure


def plot_front(front: pd.DataFrame, chosen: tuple[float, float] | None = None) -> Figure:
    figure, (axis,) = panels([3.0])
    line = axis.step(
        front["restriction"], 100 * front["infection"], ".-", where="post", color=BLUE, linewidth=1
    )[0]
    if chosen is not None:
        star = axis.plot(
            chosen[0], 100 * chosen[1], "*", color=ORANGE, markersize=14, markeredgecolor=INK
        )[0]
        legend(axis, [(line, "Pareto front"), (star, "the optimum for the study's weights")])
    axis.set(
        xlabel="Restriction: the cost of protection and confinement",
        ylabel="Mean infected (% of population)",
    )
    return figure

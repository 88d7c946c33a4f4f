"""Plots of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ..report.style import BLUE, INK, ORANGE, band, legend, literal, panels, time_axis

if TYPE_CHECKING:
    from .result import Fit

MOST_SERIES = 8


def dots(axis: Any, times: Any, values: Any) -> Any:
    return axis.plot(
        times, values, "o", color=INK, markersize=4 if len(values) < 60 else 1.8, markeredgewidth=0
    )[0]


def plot_fit(fit: "Fit") -> Figure:
    groups = list(fit.curves.groupby("series", sort=False))[:MOST_SERIES]
    figure, axes = panels([3.0, 1.2] if len(groups) == 1 else [1.8, 0.8] * len(groups))
    breaks = (
        fit.study.timeline._calendar.dates(fit.parameters["start"][1:])
        if len(fit.parameters) <= 30
        else []
    )
    for (name, rows), top, bottom in zip(groups, axes[::2], axes[1::2], strict=True):
        dates, observed = rows["date"], rows["observed"]
        entries = [
            (dots(top, dates, observed), "data"),
            (top.plot(dates, rows["fitted"], color=BLUE)[0], "fit"),
        ]
        if np.isfinite(rows["lower"].to_numpy()).any():
            entries.append(
                (
                    band(top, dates, rows["lower"], rows["upper"]),
                    f"{fit.level:.0%} band of the curve",
                )
            )
        bottom.axhline(0, color=INK, linewidth=0.6)
        bottom.plot(dates, observed - rows["fitted"], color=BLUE, linewidth=1.2, zorder=3)
        if fit.reference is not None:
            entries.append(
                (top.plot(dates, rows["reference"], "--", color=ORANGE, zorder=1)[0], fit.reference)
            )
            bottom.plot(dates, observed - rows["reference"], "--", color=ORANGE, linewidth=1.2)
        for time in breaks:
            top.axvline(time, color="#BBBBBB", linewidth=0.7, linestyle=":", zorder=0)
        highest = max(observed.max(), rows["fitted"].max())
        top.set_ylim(min(observed.min(), 0), min(top.get_ylim()[1], 1.5 * highest))
        top.set_ylabel(literal(name, 24) + "\n(people)")
        bottom.set_ylabel("Residual")
        if top is axes[0]:
            legend(top, entries)
    time_axis(axes[-1], fit.curves["date"], fit.study.timeline.unit)
    return figure


def plot_estimates(fit: "Fit") -> Figure | None:
    """R over time, above each piecewise value with its interval."""
    stepped = [
        (n, rows)
        for n, rows in fit.estimates.groupby("name", sort=False)
        if len(rows) > 1 and n != "breakpoint"
    ]
    stepped, table = stepped[:MOST_SERIES], fit.reproduction
    heights = [2.0] * bool(table["R"].notna().any()) + [1.3] * len(stepped)
    if not heights:
        return None
    figure, axes = panels(heights)
    if len(heights) > len(stepped):
        axes[0].plot(table["date"], table["R"], color=BLUE)
        band(axes[0], table["date"], table["lower"], table["upper"])
        axes[0].axhline(1, color=INK, linewidth=0.8, linestyle="--")
        axes[0].set(
            ylabel="Effective R",
            ylim=(0, max(min(1.3 * table["R"].max(), 2.5 * table["R"].quantile(0.9)), 1.2)),
        )
    for axis, (name, rows) in zip(axes[len(axes) - len(stepped) :], stepped, strict=True):
        edges = fit.study.timeline._calendar.dates(np.append(rows["start"], rows["end"].iloc[-1]))
        value, lower, upper = (
            np.append(rows[column], rows[column].iloc[-1])
            for column in ("estimate", "lower", "upper")
        )
        axis.step(edges, value, where="post", color=BLUE)
        band(axis, edges, lower, upper, step="post")
        axis.set(
            ylabel=literal(name, 24),
            ylim=(min(lower.min(), 0), min(axis.get_ylim()[1], 2.5 * np.abs(value).max())),
        )
    time_axis(axes[-1], table["date"], fit.study.timeline.unit)
    return figure

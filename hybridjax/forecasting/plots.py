"""Plots of forecasts and backtests."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    GREEN,
    MOST_SERIES,
    ORANGE,
    LegendEntries,
    band,
    dots,
    legend,
    limit_height,
    literal,
    panels,
    time_axis,
)

_METHOD_STYLES = {"model": (BLUE, "-"), "persistence": (ORANGE, "--"), "log-linear": (GREEN, ":")}


def plot_forecast(table: pd.DataFrame, history: pd.DataFrame, level: float) -> Figure:
    groups = list(table.groupby("series", sort=False))[:MOST_SERIES]
    height = 3.2 if len(groups) == 1 else 2.0
    figure, axes = panels([height] * len(groups))
    for axis, (name, ahead) in zip(axes, groups, strict=True):
        past = history.loc[history["series"] == name]
        recent = past.tail(max(6 * len(ahead), 30))
        entries = _draw_forecast(axis, recent, ahead, level)
        axis.set_ylabel(literal(name, 24) + "\n(people)")
        if axis is axes[0]:
            legend(axis, entries)
    time_axis(axes[-1], table["date"])
    return figure


def _draw_forecast(
    axis: Axes, past: pd.DataFrame, ahead: pd.DataFrame, level: float
) -> LegendEntries:
    points = dots(axis, past["date"], past["observed"])
    (fitted,) = axis.plot(past["date"], past["fitted"], color=BLUE, linewidth=1)
    (median,) = axis.plot(ahead["date"], ahead["median"], color=ORANGE, marker=".")
    shading = band(axis, ahead["date"], ahead["lower"], ahead["upper"], color=ORANGE)
    highest = max(past["observed"].to_numpy().max(), ahead["median"].to_numpy().max())
    limit_height(axis, 0, 3 * highest)
    return [
        (points, "data"),
        (fitted, "fit"),
        (median, "forecast"),
        (shading, f"{level:.0%} interval"),
    ]


def plot_backtest(forecasts: pd.DataFrame) -> Figure:
    groups = [rows for _, rows in forecasts.groupby(["series", "horizon"], sort=False)]
    groups = groups[:MOST_SERIES]
    figure, axes = panels([2.4] * len(groups))
    for axis, rows in zip(axes, groups, strict=True):
        entries = _draw_methods(axis, rows)
        first = rows.iloc[0]
        axis.set_ylabel(f"{literal(first['series'], 24)} (people)\n{first['horizon']:g} ahead")
        if axis is axes[0]:
            legend(axis, entries)
    time_axis(axes[-1], forecasts["date"])
    return figure


def _draw_methods(axis: Axes, rows: pd.DataFrame) -> LegendEntries:
    model = rows.loc[rows["method"] == "model"]
    entries: LegendEntries = [(dots(axis, model["date"], model["observed"]), "data")]
    for method, (colour, dashes) in _METHOD_STYLES.items():
        own = rows.loc[rows["method"] == method]
        (line,) = axis.plot(own["date"], own["median"], dashes, color=colour)
        entries.append((line, method))
    shading = band(axis, model["date"], model["lower_90"], model["upper_90"])
    entries.append((shading, "90% interval"))
    limit_height(axis, 0, 2 * model["observed"].max())
    return entries

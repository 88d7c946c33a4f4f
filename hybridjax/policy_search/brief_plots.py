"""The pictures of a brief."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    INK,
    ORANGE,
    RED,
    Handle,
    band,
    dots,
    legend,
    literal,
    panels,
    tiles,
    time_axis,
)
from ..study.study import Study
from .evidence import Curves


def plot_futures(study: Study, curves: Curves) -> Figure:
    count = len(curves.panels)
    figure, axes = panels([3.4, 1.8][:count]) if count <= 2 else tiles(count, 2.3)
    entries = {}
    for at, axis in enumerate(axes):
        entries |= _draw(study, axis, curves, at)
    for axis in axes[-1:] if count <= 2 else axes:
        time_axis(axis, study.timeline._calendar.dates(curves.times), study.timeline.unit)
    handles = list(entries.values())
    figure.legend(handles, list(entries), loc="outside upper left", ncols=5, frameon=False)
    return figure


def _draw(study: Study, axis: Axes, curves: Curves, at: int) -> dict[str, Handle]:
    times, panel = curves.times, curves.panels[at]
    chosen, without = curves.chosen[at], curves.without[at]
    dates, today = study.timeline._calendar.dates, study.timeline.today
    ahead = times >= study.timeline._counted_from
    entries = {}
    for label, colour, own, rows in [
        (curves.without_label, ORANGE, without, ahead),
        ("with the recommendation", BLUE, chosen, slice(None)),
    ]:
        lower, median, upper = own[:, rows]
        shaded = band(axis, dates(times[rows]), lower, upper, color=colour)
        entries[label] = (shaded, *axis.plot(dates(times[rows]), median, color=colour))
    top = max(np.nanmax(chosen[2]), panel.cap or 0.0)
    if panel.data is not None:
        series = panel.data
        values = series.values * series.period / series.spans if series.quantity.flows else None
        series = series.shown if values is None else series
        entries["data"] = dots(
            axis, dates(series.times), series.values if values is None else values
        )
    if panel.cap is not None:
        entries["capacity"] = axis.axhline(panel.cap, color=RED, linestyle="--")
    if today is not None:
        entries["today"] = axis.axvline(dates([today])[0], color=INK, linestyle=":")
    # With no action the curve may be many times as high, which would flatten the rest.
    axis.set_ylim(min(np.nanmin(chosen[0]), 0.0), min(axis.get_ylim()[1], 1.6 * top) or None)
    place = "all regions" if panel.region is None else study.regions[panel.region]
    is_named = len(study.regions) > 1 and place not in panel.name
    title = panel.name
    if panel.data is not None and panel.data.name != title and panel.data.share_name != "observed":
        column = panel.data.share_name
        title = column if is_named or column == title else f"{column} ({title})"
    axis.set_ylabel(literal(f"{title}, {place}" if is_named else title, 36))
    return entries


def plot_prices(prices: pd.DataFrame, cost_name: str) -> Figure:
    figure, (axis,) = panels([2.6])
    (line,) = axis.plot(prices["probability"], prices["cost"], "o-", color=BLUE)
    chosen = prices.loc[prices["recommended"]]
    (star,) = axis.plot(chosen["probability"], chosen["cost"], "*", color=RED, markersize=14)
    legend(axis, [(line, "other choices"), (star, "the recommendation")])
    axis.xaxis.set_major_formatter(ticker.PercentFormatter(1, 0))
    axis.margins(x=0.04, y=0.1)
    axis.set(xlabel="Probability that the constraints hold", ylabel=literal(f"{cost_name}, mean"))
    return figure

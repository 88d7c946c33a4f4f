"""Plots of a fit."""

from collections.abc import Hashable
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    INK,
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
from ..report.words import key_words
from ..study.calendar import Calendar
from ..study.study import Study

_MOST_INTERVALS_MARKED = 30

_Group = tuple[Hashable, pd.DataFrame]


class _Fit(Protocol):
    """What the plots read of a `Fit`."""

    @property
    def study(self) -> Study: ...
    @property
    def curves(self) -> pd.DataFrame: ...
    @property
    def parameters(self) -> pd.DataFrame: ...
    @property
    def estimates(self) -> pd.DataFrame: ...
    @property
    def reproduction(self) -> pd.DataFrame: ...
    @property
    def level(self) -> float: ...
    @property
    def reference(self) -> str | None: ...


def plot_fit(fit: _Fit) -> Figure:
    """Each series with its fitted curve, above its residuals."""
    curves = _by_period(fit.curves)
    groups = _spread_out(list(curves.groupby("series", sort=False)))
    figure, axes = panels([3.0, 1.2] if len(groups) == 1 else [1.8, 0.8] * len(groups))
    for index, (name, rows) in enumerate(groups):
        top, bottom = axes[2 * index : 2 * index + 2]
        entries = _draw_curves(top, fit, rows)
        is_share = "trials" in rows and rows["trials"].notna().to_numpy().any()
        top.set_ylabel(literal(name, 24) + ("\n(share)" if is_share else "\n(people)"))
        _draw_residuals(bottom, fit, rows)
        if index == 0:
            legend(top, entries)
    time_axis(axes[-1], fit.curves["date"], fit.study.timeline.unit)
    return figure


def _by_period(curves: pd.DataFrame) -> pd.DataFrame:
    """A batch is drawn at its mean for one period, and a binomial count as a share."""
    sizes = curves.reindex(columns=["periods", "trials"]).prod(axis=1)
    columns = curves.columns.intersection(["observed", "fitted", "lower", "upper", "reference"])
    return curves.assign(**{name: curves[name] / sizes for name in columns})


def _spread_out(groups: list[_Group]) -> list[_Group]:
    """As many as a figure holds, from first to last."""
    count = min(len(groups), MOST_SERIES)
    return [groups[at] for at in np.linspace(0, len(groups) - 1, count).round().astype(int)]


def _draw_curves(axis: Axes, fit: _Fit, rows: pd.DataFrame) -> LegendEntries:
    dates = rows["date"]
    observed = rows["observed"].to_numpy()
    fitted = rows["fitted"].to_numpy()
    points = dots(axis, dates, observed)
    if "trials" in rows:  # one standard error of each share
        errors = np.sqrt(observed * (1 - observed) / rows["trials"])
        axis.vlines(dates, observed - errors, observed + errors, INK, linewidth=0.8)
    is_short = len(rows) < 5  # a line through so few would not be the model's curve
    (line,) = axis.plot(dates, fitted, "_" if is_short else "-", color=BLUE, markersize=14)
    entries: LegendEntries = [(points, "data"), (line, "fit")]
    if np.isfinite(rows["lower"].to_numpy()).any():
        bars = partial(axis.vlines, color=BLUE, linewidth=10, alpha=0.2)
        shading = (bars if is_short else partial(band, axis))(dates, rows["lower"], rows["upper"])
        entries.append((shading, f"{fit.level:.0%} band of the curve"))
    if fit.reference is not None:
        (line,) = axis.plot(dates, rows["reference"], "--", color=ORANGE, zorder=1)
        entries.append((line, fit.reference))
    if len(fit.parameters) <= _MOST_INTERVALS_MARKED:
        for date in fit.study.timeline._calendar.dates(fit.parameters["start"][1:]):
            axis.axvline(date, color="#BBBBBB", linewidth=0.7, linestyle=":", zorder=0)
    limit_height(axis, min(observed.min(), 0), 1.5 * max(observed.max(), fitted.max()))
    return entries


def _draw_residuals(axis: Axes, fit: _Fit, rows: pd.DataFrame) -> None:
    dates = rows["date"]
    axis.axhline(0, color=INK, linewidth=0.6)
    style = "o" if len(rows) < 5 else "-"
    axis.plot(dates, rows["observed"] - rows["fitted"], style, color=BLUE, linewidth=1.2, zorder=3)
    if fit.reference is not None:
        axis.plot(dates, rows["observed"] - rows["reference"], "--", color=ORANGE, linewidth=1.2)
    axis.set_ylabel("Residual")


def plot_estimates(fit: _Fit) -> Figure | None:
    """R over time, above each piecewise value with its interval."""
    piecewise = [
        (name, rows)
        for name, rows in fit.estimates.groupby("name", sort=False)
        if len(rows) > 1 and name != "breakpoint"
    ]
    piecewise = _spread_out(piecewise)
    has_r = bool(fit.reproduction["R"].notna().any())
    heights = [1.3] * len(piecewise)
    if has_r:
        heights.insert(0, 2.0)
    if not heights:
        return None

    figure, axes = panels(heights)
    if has_r:
        _draw_reproduction(axes[0], fit.reproduction)
    piecewise_axes = axes[1:] if has_r else axes
    for axis, (name, rows) in zip(piecewise_axes, piecewise, strict=True):
        _draw_steps(axis, rows, fit.study.timeline._calendar)
        axis.set_ylabel(literal(key_words(str(name)), 24))
    time_axis(axes[-1], fit.reproduction["date"], fit.study.timeline.unit)
    return figure


def _draw_reproduction(axis: Axes, table: pd.DataFrame) -> None:
    if "region" in table:
        for _, rows in table.groupby("region"):
            axis.plot(rows["date"], rows["R"], color=BLUE, linewidth=0.6, alpha=0.4)
    else:
        axis.plot(table["date"], table["R"], color=BLUE)
        band(axis, table["date"], table["lower"], table["upper"])
    axis.axhline(1, color=INK, linewidth=0.8, linestyle="--")
    # A brief spike is cut off, and the line at 1 always shows.
    top = min(1.3 * table["R"].max(), 2.5 * table["R"].quantile(0.9))
    axis.set(ylabel="Effective R", ylim=(0, max(top, 1.2)))


def _draw_steps(axis: Axes, rows: pd.DataFrame, calendar: Calendar) -> None:
    def at_edges(column: str) -> np.ndarray:
        """The last value is repeated, to draw its interval to the end."""
        return np.append(rows[column], rows[column].iloc[-1])

    edges = calendar.dates(np.append(rows["start"], rows["end"].iloc[-1]))
    values = at_edges("estimate")
    lower = at_edges("lower")
    axis.step(edges, values, where="post", color=BLUE)
    band(axis, edges, lower, at_edges("upper"), step="post")
    limit_height(axis, min(lower.min(), 0), 2.5 * np.abs(values).max())

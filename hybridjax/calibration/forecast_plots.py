"""Plots of forecasts and backtests."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from ..report.style import BLUE, GREEN, ORANGE, SHADE, band, legend, literal, panels, time_axis
from .fit_plots import MOST_SERIES, dots

if TYPE_CHECKING:
    from .backtest import Backtest
    from .forecast import Forecast
    from .projection import Projection


def plot_forecast(forecast: "Forecast") -> Figure:
    groups = list(forecast.table.groupby("series", sort=False))[:MOST_SERIES]
    figure, axes = panels([3.2 if len(groups) == 1 else 2.0] * len(groups))
    for axis, (name, ahead) in zip(axes, groups, strict=True):
        past = forecast.history[forecast.history["series"] == name].tail(max(6 * len(ahead), 30))
        entries = [
            (dots(axis, past["date"], past["observed"]), "data"),
            (axis.plot(past["date"], past["fitted"], color=BLUE, linewidth=1)[0], "fit"),
            (axis.plot(ahead["date"], ahead["median"], color=ORANGE, marker=".")[0], "forecast"),
            (band(axis, ahead["date"], ahead["lower"], ahead["upper"], color=ORANGE), f"{forecast.level:.0%} interval"),
        ]
        highest = max(past["observed"].max(), ahead["median"].max())
        axis.set(ylabel=literal(name, 24) + "\n(people)", ylim=(0, min(axis.get_ylim()[1], 3 * highest) or None))
        if axis is axes[0]:
            legend(axis, entries)
    time_axis(axes[-1], forecast.table["date"])
    return figure


def plot_backtest(backtest: "Backtest") -> Figure:
    groups = list(backtest.forecasts.groupby(["series", "horizon"], sort=False))[:MOST_SERIES]
    figure, axes = panels([2.4] * len(groups))
    for axis, (_, rows) in zip(axes, groups, strict=True):
        model = rows[rows["method"] == "model"]
        entries = [(dots(axis, model["date"], model["observed"]), "data")]
        for method, colour, dash in [("model", BLUE, "-"), ("persistence", ORANGE, "--"), ("log-linear", GREEN, ":")]:
            own = rows[rows["method"] == method]
            entries.append((axis.plot(own["date"], own["median"], dash, color=colour)[0], method))
        entries.append((band(axis, model["date"], model["lower_90"], model["upper_90"]), "90% interval"))
        label = f"{literal(rows['series'].iloc[0], 24)} (people)\n{rows['horizon'].iloc[0]:g} ahead"
        axis.set(ylabel=label, ylim=(0, min(axis.get_ylim()[1], 2 * model["observed"].max()) or None))
        if axis is axes[0]:
            legend(axis, entries)
    time_axis(axes[-1], backtest.forecasts["date"])
    return figure


def plot_projection(projection: "Projection") -> Figure:
    groups, town = list(projection.region.groupby("quantity", sort=False)), projection.town
    figure, axes = panels([2.4] + [1.6] * len(groups))
    entries = [
        (axes[0].plot(town["date"], town["target"], "--", color=ORANGE)[0], "the regional fit"),
        (axes[0].plot(town["date"], town["mean"], color=BLUE)[0], "from the town"),
        (band(axes[0], town["date"], town["lower"], town["upper"]), "90% of replicates"),
        (axes[0].axvspan(town["date"].iloc[0], groups[0][1]["date"].iloc[0], color=SHADE, zorder=0), "calibration"),
    ]
    legend(axes[0], entries)
    axes[0].set_ylabel("Town: infected\n(people)")
    for axis, (name, rows) in zip(axes[1:], groups, strict=True):
        axis.plot(rows["date"], rows["fit"], "--", color=ORANGE)
        axis.plot(rows["date"], rows["central"], color=BLUE)
        band(axis, rows["date"], rows["lower"], rows["upper"])
        axis.set(ylabel=f"Region: {name}\n(people)", ylim=(0, None))
    time_axis(axes[-1], town["date"])
    return figure

"""Plots of forecasts and backtests."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from ..calibration.plots import MOST_SERIES, dots
from ..report.style import BLUE, GREEN, ORANGE, band, legend, literal, panels, time_axis

if TYPE_CHECKING:
    from .backtest import Backtest
    from .forecast import Forecast


def plot_forecast(forecast: "Forecast") -> Figure:
    groups = list(forecast.table.groupby("series", sort=False))[:MOST_SERIES]
    figure, axes = panels([3.2 if len(groups) == 1 else 2.0] * len(groups))
    for axis, (name, ahead) in zip(axes, groups, strict=True):
        past = forecast.history[forecast.history["series"] == name].tail(max(6 * len(ahead), 30))
        entries = [
            (dots(axis, past["date"], past["observed"]), "data"),
            (axis.plot(past["date"], past["fitted"], color=BLUE, linewidth=1)[0], "fit"),
            (axis.plot(ahead["date"], ahead["median"], color=ORANGE, marker=".")[0], "forecast"),
            (
                band(axis, ahead["date"], ahead["lower"], ahead["upper"], color=ORANGE),
                f"{forecast.level:.0%} interval",
            ),
        ]
        highest = max(past["observed"].max(), ahead["median"].max())
        axis.set(
            ylabel=literal(name, 24) + "\n(people)",
            ylim=(0, min(axis.get_ylim()[1], 3 * highest) or None),
        )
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
        for method, colour, dash in [
            ("model", BLUE, "-"),
            ("persistence", ORANGE, "--"),
            ("log-linear", GREEN, ":"),
        ]:
            own = rows[rows["method"] == method]
            entries.append((axis.plot(own["date"], own["median"], dash, color=colour)[0], method))
        entries.append(
            (band(axis, model["date"], model["lower_90"], model["upper_90"]), "90% interval")
        )
        label = f"{literal(rows['series'].iloc[0], 24)} (people)\n{rows['horizon'].iloc[0]:g} ahead"
        axis.set(
            ylabel=label, ylim=(0, min(axis.get_ylim()[1], 2 * model["observed"].max()) or None)
        )
        if axis is axes[0]:
            legend(axis, entries)
    time_axis(axes[-1], backtest.forecasts["date"])
    return figure

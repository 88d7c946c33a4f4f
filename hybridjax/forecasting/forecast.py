"""Forecasts of the observed series, from the end of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Options
from ..arrays import flag, positive, whole
from ..calibration.checks import doubts, failed_checks, noise_notes
from ..calibration.data.observations import Data, ObservationsLike, Series
from ..calibration.layout import in_units, time_between_steps
from ..calibration.problem import checked_level
from ..calibration.unknowns import FreeLike
from ..config import one_blas_thread
from ..errors import reporting_memory
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study
from .hindsight import as_of, last_published
from .hub import HUB_QUANTILES, hub_rows
from .inputs import by_week, checked_quantiles, forecast_problem, is_forecast, saturday_before
from .outlook import Prediction
from .rolling import RollingFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"horizon": 14, "level": 0.9}
"""This horizon is in days, whereas one that is given is in the timeline's unit."""

_MOST_PERIODS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns.

    Attributes:
        table: A row for each series and time ahead: `date`, `series`, `horizon`, the `median`, and
            `lower` and `upper`, between which the reported value falls with probability `level`.
        history: The data: `date`, `series`, `observed` and `fitted`.
        quantiles: The same forecasts in the hubverse's columns, with a row for each quantile.
    """

    table: pd.DataFrame
    history: pd.DataFrame
    level: float
    converged: bool
    notes: tuple[str, ...] = ()
    data_hashes: dict[str, str] = field(default_factory=dict)
    quantiles: pd.DataFrame = field(default_factory=pd.DataFrame)

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def plot(self) -> "Figure":
        """The data, the fit, and the forecast with its interval."""
        from .plots import plot_forecast

        return plot_forecast(self.table, self.history, self.level)


@one_blas_thread
@reporting_memory()
def forecast(
    study: Study,
    observations: ObservationsLike = None,
    free: FreeLike | None = None,
    *,
    horizon: float | None = None,
    every: float | None = None,
    level: float | None = None,
    weekly: bool | None = None,
    quantiles: Sequence[float] | None = None,
) -> Forecast:
    """Forecast each observed series past its last value.

    An argument that is left out comes from the study file's `[fit]` or `[forecast]` table.

    Args:
        study: As for `fit`. Its breakpoints are not used.
        observations: As for `fit`. A squared loss is taken as `"auto"`.
        free: As for `fit`. Piecewise values follow a random walk, as smooth ones do.
        horizon: How far ahead, in the timeline's unit; 14 days.
        every: The time between the walk's steps; 7 days for daily data.
        level: The probability of the intervals; 0.9.
        weekly: Forecast the totals of weeks that end on Saturday, from the data up to the last
            Saturday. For people in a compartment, it is their number on each Saturday.
        quantiles: The probabilities in `Forecast.quantiles`; by default the hubs' 23.
    """
    check_study(study)
    options = options_for(
        study,
        "forecast",
        horizon=horizon,
        every=every,
        level=level,
        weekly=weekly,
        quantiles=quantiles,
    )
    level = checked_level(options.get("level", DEFAULTS["level"]))
    weekly = flag("weekly", options.get("weekly", False))
    probabilities = checked_quantiles(options.get("quantiles", HUB_QUANTILES))
    problem = forecast_problem(study, observations, free)
    study, data, unknowns = problem
    every = time_between_steps(data, unknowns, options.get("every"))
    usual_horizon = in_units(data, DEFAULTS["horizon"])
    horizon = float(positive("horizon", options.get("horizon", usual_horizon)))

    last = max(one.published[0][-1] for one in data.series if is_forecast(one))
    origin = saturday_before(data, last) if weekly else float(last)
    known = [as_of(series, origin) for series in data.series]
    ahead = {}
    for number, series in enumerate(known):
        if is_forecast(data.series[number]) and len(series.times):
            length = 7 * series.day if weekly else series.period
            since = origin if weekly else series.published[0][-1]
            ahead[number] = later_reports(series, since, origin + horizon, length), length
    end = max((times[-1] for times, _ in ahead.values()), default=origin + horizon)
    rolling = RollingFit(problem, origin, end, every)
    outlook = rolling.outlook(known, origin)
    tables, histories, by_quantile = [], [], []
    for number, (times, length) in ahead.items():
        series, prediction = known[number].shown, outlook.predicted(number, times, length)
        tables.append(_table(data, series, prediction, origin, level))
        fitted = outlook.ahead.read(series)
        histories.append(_history(data, series, fitted, origin if weekly else None))
        by_quantile.append(
            hub_rows(series, study.regions, prediction, origin, data.calendar, probabilities)
        )
    problems = [] if rolling.converged else ["The fit behind this forecast did not converge."]
    problems += [*failed_checks(rolling.objective), *doubts(rolling.objective)]
    return Forecast(
        table=pd.concat(tables, ignore_index=True),
        history=pd.concat(histories, ignore_index=True),
        level=level,
        converged=rolling.converged,
        notes=data.notes
        + (_unused(data, origin) if weekly else ())
        + tuple(noise_notes(rolling.objective))
        + rolling.reviewed(problems),
        data_hashes=data.hashes,
        quantiles=pd.concat(by_quantile, ignore_index=True),
    )


def _unused(data: Data, origin: float) -> tuple[str, ...]:
    if last_published(data) <= origin + 1e-9:
        return ()
    saturday = str(data.calendar.dates([origin])[0])[:10]
    return (
        f"A weekly forecast starts from a Saturday, so the data after {saturday} are not used. "
        "The first week's interval does not allow for what has been reported since.",
    )


def later_times(last: float, end: float, period: float) -> np.ndarray:
    count = math.ceil((end - last) / period - 1e-9)
    count = whole("horizon, in reporting periods,", count, 1, _MOST_PERIODS)
    return last + period * np.arange(1, count + 1)


def later_reports(series: Series, last: float, end: float, length: float) -> np.ndarray:
    """The same, but at the ends of calendar months if the series is by those."""
    times = later_times(last, end, length)
    if not series.months:
        return times
    ends = series.periods_after(last, np.arange(1, len(times) + 2))
    return ends[: np.searchsorted(ends, end - 3 * series.day) + 1]  # months differ by three days


def _table(
    data: Data, series: Series, prediction: Prediction, origin: float, level: float
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "date": data.calendar.dates(prediction.times),
            "series": series.name,
            "horizon": prediction.times - origin,
            "median": prediction.quantile(0.5),
            "lower": prediction.quantile((1 - level) / 2),
            "upper": prediction.quantile((1 + level) / 2),
        }
    )


def _history(
    data: Data, series: Series, fitted: np.ndarray, saturday: float | None
) -> pd.DataFrame:
    """By weeks, if a Saturday is given."""
    times, observed = series.times, series.values
    if saturday is not None:
        _, fitted = by_week(series, fitted, saturday)
        times, observed = by_week(series, observed, saturday)
    columns = {"series": series.name, "observed": observed, "fitted": fitted}
    return pd.DataFrame({"date": data.calendar.dates(times)} | columns)

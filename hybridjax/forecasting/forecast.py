"""Forecasts of the observed series, from the end of the data."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Options
from ..arrays import positive, whole
from ..calibration.observations import Data, ObservationsLike, Series
from ..calibration.problem import checked_level
from ..calibration.unknowns import FreeLike
from ..config import one_blas_thread
from ..errors import reporting_memory
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study
from .inputs import checked_every, forecast_problem, in_units
from .rolling import Prediction, RollingFit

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
    """

    table: pd.DataFrame
    history: pd.DataFrame
    level: float
    converged: bool
    notes: tuple[str, ...] = ()
    data_hashes: dict[str, str] = field(default_factory=dict)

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
) -> Forecast:
    """Forecast each observed series past its last value.

    An argument that is left out comes from the study file's `[fit]` or `[forecast]` table.

    Args:
        study: As for `fit`. Its breakpoints are not used.
        observations: As for `fit`. A squared loss is replaced by the log loss.
        free: As for `fit`. Piecewise values follow a random walk; the others are constant.
        horizon: How far ahead, in the timeline's unit; 14 days.
        every: The time between the walk's steps; 7 days for daily data.
        level: The probability of the intervals; 0.9.
    """
    check_study(study)
    options = options_for(study, "forecast", horizon=horizon, every=every, level=level)
    level = checked_level(options.get("level", DEFAULTS["level"]))
    study, data, unknowns = forecast_problem(study, observations, free)
    every = checked_every(data, options.get("every"))
    usual_horizon = in_units(data, DEFAULTS["horizon"])
    horizon = float(positive("horizon", options.get("horizon", usual_horizon)))

    extended = [_with_times_until(series, data.end + horizon) for series in data.series]
    rolling = RollingFit(study, extended, unknowns, horizon, every)
    tables = []
    histories = []
    for series, prediction in zip(data.series, rolling.predict(data.end), strict=True):
        tables.append(_table(data, series, prediction, level))
        histories.append(_history(data, series, prediction))
    problem = None if rolling.converged else "The fit behind this forecast did not converge."
    return Forecast(
        table=pd.concat(tables, ignore_index=True),
        history=pd.concat(histories, ignore_index=True),
        level=level,
        converged=rolling.converged,
        notes=data.notes + rolling.reviewed(problem),
        data_hashes=data.hashes,
    )


def _with_times_until(series: Series, end: float) -> Series:
    """The series with its reporting times carried on. It has no values for the new ones."""
    last = series.times[-1]
    count = math.ceil((end - last) / series.period - 1e-9)
    count = whole("horizon, in reporting periods,", count, 1, _MOST_PERIODS)
    ahead = last + series.period * np.arange(1, count + 1)
    return replace(series, times=np.append(series.times, ahead))


def _table(data: Data, series: Series, prediction: Prediction, level: float) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "date": data.calendar.dates(prediction.times),
            "series": series.name,
            "horizon": prediction.times - data.end,
            "median": prediction.quantile(0.5),
            "lower": prediction.quantile((1 - level) / 2),
            "upper": prediction.quantile((1 + level) / 2),
        }
    )


def _history(data: Data, series: Series, prediction: Prediction) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "date": data.calendar.dates(series.times),
            "series": series.name,
            "observed": series.values,
            "fitted": prediction.fitted,
        }
    )

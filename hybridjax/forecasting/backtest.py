"""Forecasts from rolling origins, scored against what then happened, beside two baselines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Options
from ..arrays import increasing, number, positive
from ..calibration.observations import Data, ObservationsLike, Series
from ..calibration.unknowns import FreeLike
from ..config import one_blas_thread
from ..errors import InputError, reporting_memory
from ..progress import progress_bar
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study
from .baselines import BASELINES, baseline_quantiles
from .inputs import checked_every, forecast_problem, in_units
from .rolling import Prediction, RollingFit
from .scores import PROBABILITIES, QUANTILES, mean_scores, weighted_interval_score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"horizons": (7, 14)}
"""These horizons are in days, whereas those that are given are in the timeline's unit."""

_MOST_ORIGINS = 1000

_Row = dict[str, str | float]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: A row for each series, horizon and method: `mae`, the weighted interval score `wis`,
            the `coverage_50` and `coverage_90` of those intervals, and the number of `forecasts`.
        forecasts: Every forecast: its `origin`, `date`, `observed` value, median, intervals and
            `wis`.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    notes: tuple[str, ...] = ()
    data_hashes: dict[str, str] = field(default_factory=dict)

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `scores`."""
        return self.scores.copy()

    def plot(self) -> "Figure":
        """Each forecast against what happened."""
        from .plots import plot_backtest

        return plot_backtest(self.forecasts)


@one_blas_thread
@reporting_memory()
def backtest(
    study: Study,
    observations: ObservationsLike = None,
    free: FreeLike | None = None,
    *,
    horizons: Sequence[float] | None = None,
    first: float | None = None,
    stride: float | None = None,
    every: float | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Run `forecast` from many past origins, each with only the data up to then, and score it.

    An argument that is left out comes from the study file's `[fit]` or `[backtest]` table.

    Args:
        study: As for `forecast`, like `observations`, `free` and `every`.
        horizons: How far ahead to score; 7 and 14 days.
        first: The time of the first origin; by default after 60 observations, or half of them if
            fewer.
        stride: The time between origins; `every` by default.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    check_study(study)
    options = options_for(
        study, "backtest", horizons=horizons, first=first, stride=stride, every=every
    )
    study, data, unknowns = forecast_problem(study, observations, free)
    every = checked_every(data, options.get("every"))
    ahead = _checked_horizons(data, options)
    origins = _checked_origins(data, options, every, shortest_horizon=ahead[0])

    rolling = RollingFit(study, data.series, unknowns, horizon=ahead[-1], every=every)
    rows: list[_Row] = []
    unconverged = 0
    with progress_bar(len(origins), "origins", progress) as bar:
        for origin in origins:
            for series, prediction in zip(data.series, rolling.predict(origin), strict=True):
                rows += _rows(series, prediction, origin, ahead)
            if not rolling.converged:
                unconverged += 1
            bar.update()

    forecasts = _forecast_table(data, rows)
    problem = None
    if unconverged:
        problem = f"The fit did not converge at {unconverged} of {len(origins)} origins."
    notes = data.notes + rolling.reviewed(problem)
    return Backtest(mean_scores(forecasts), forecasts, notes, data.hashes)


def _checked_horizons(data: Data, options: Options) -> np.ndarray:
    usual = [in_units(data, days) for days in DEFAULTS["horizons"]]
    horizons = increasing("horizons", np.atleast_1d(options.get("horizons", usual)))
    positive("horizons", horizons[0])
    return horizons


def _checked_origins(
    data: Data, options: Options, every: float, shortest_horizon: float
) -> np.ndarray:
    times = data.series[0].times
    usual_first = times[min(60, len(times) // 2)]
    first = float(number("first", options.get("first", usual_first), -np.inf))
    stride = float(positive("stride", options.get("stride", every)))
    count = int(np.floor((data.end - shortest_horizon - first) / stride + 1e-9)) + 1
    if not 1 <= count <= _MOST_ORIGINS:
        raise InputError(
            f"From time {first:g}, every {stride:g}, the data (to {data.end:g}) leave "
            f"{max(count, 0):,} origins with {shortest_horizon:g} ahead to score. "
            f"There must be 1 to {_MOST_ORIGINS:,}."
        )
    return first + stride * np.arange(count)


def _rows(
    series: Series, prediction: Prediction, origin: float, horizons: np.ndarray
) -> Iterator[_Row]:
    """The model's forecast and each baseline's, at every horizon that has an observation."""
    past = series.until(origin)
    later_values = series.values[len(past.values) :]
    model_quantiles = np.array([prediction.quantile(probability) for probability in PROBABILITIES])
    for horizon in horizons:
        target = origin + horizon
        is_target = np.isclose(prediction.times, target, rtol=0, atol=1e-6)
        for position in np.flatnonzero(is_target):
            by_method = {"model": model_quantiles[:, position]}
            for method, baseline in BASELINES.items():
                by_method[method] = baseline_quantiles(baseline, past, target)
            for method, quantiles in by_method.items():
                yield {
                    "method": method,
                    "series": series.name,
                    "horizon": horizon,
                    "origin": origin,
                    "date": target,
                    "observed": later_values[position],
                    **dict(zip(QUANTILES, quantiles, strict=True)),
                }


def _forecast_table(data: Data, rows: list[_Row]) -> pd.DataFrame:
    if not rows:
        raise InputError(
            "No observation falls a whole horizon after an origin. "
            "Use multiples of the data's spacing."
        )
    table = pd.DataFrame(rows)
    table["origin"] = data.calendar.dates(table["origin"])
    table["date"] = data.calendar.dates(table["date"])
    table["wis"] = weighted_interval_score(table)
    return table

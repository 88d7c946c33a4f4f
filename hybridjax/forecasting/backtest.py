"""Forecasts from rolling origins, scored against what then happened, beside two baselines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Options
from ..arrays import flag, increasing, positive
from ..calibration.data.observations import Data, ObservationsLike, Series
from ..calibration.layout import in_units, time_between_steps
from ..calibration.problem import Problem
from ..calibration.unknowns import FreeLike
from ..config import one_blas_thread
from ..errors import InputError, reporting_memory
from ..progress import progress_bar
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study
from .baselines import BASELINES, baseline_quantiles
from .forecast import later_reports, later_times
from .hindsight import last_published, without_fitted
from .hub import HUB_QUANTILES, hub_rows
from .inputs import (
    by_week,
    checked_quantiles,
    checked_time,
    forecast_problem,
    is_forecast,
    saturday_before,
)
from .outlook import Prediction
from .revisions import Revisions
from .rolling import RollingFit
from .scores import PROBABILITIES, QUANTILES, mean_scores, weighted_interval_score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"horizons": (7, 14)}
"""These horizons are in days, whereas those that are given are in the timeline's unit."""

_MONTHS_DIFFER = 3.5
"""In days: more than any two months do."""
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
        quantiles: The model's forecasts in the hubverse's columns, with a row for each quantile.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    notes: tuple[str, ...] = ()
    data_hashes: dict[str, str] = field(default_factory=dict)
    quantiles: pd.DataFrame = field(default_factory=pd.DataFrame)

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
    first: float | str | None = None,
    stride: float | None = None,
    every: float | None = None,
    progress: bool | None = None,
    weekly: bool | None = None,
    quantiles: Sequence[float] | None = None,
    revisions: pd.DataFrame | None = None,
) -> Backtest:
    """Run `forecast` from many past origins, each with only the data up to then, and score it.

    An argument that is left out comes from the study file's `[fit]` or `[backtest]` table.

    Args:
        study: As for `forecast`, like `observations`, `free`, `every` and `quantiles`. At each
            origin, its schedules' later entries are hidden. A fitted schedule is left out.
        horizons: How far ahead to score; 7 and 14 days.
        first: The time or date of the first origin; by default after 60 observations, or half of
            them if fewer.
        stride: The time between origins; `every` by default.
        progress: Show a progress bar; by default, in a terminal or a notebook.
        weekly: Forecast weekly totals from each Saturday, for every week up to the longest horizon.
        revisions: The data as they stood. A row says that at the `origin`, the `series` had this
            `value` on this `date`, or none if it is NaN. Each forecast sees the latest such
            vintage, with the final data for the earlier dates that it does not list. A warning
            names the origins that have none. Scores are against the final data.
    """
    check_study(study)
    given = {"horizons": horizons, "first": first, "stride": stride, "every": every}
    options = options_for(study, "backtest", **given, weekly=weekly, quantiles=quantiles)
    weekly = flag("weekly", options.get("weekly", False))
    probabilities = checked_quantiles(options.get("quantiles", HUB_QUANTILES))
    study, data, unknowns = forecast_problem(study, observations, free)
    problem = Problem(without_fitted(study, unknowns.piecewise_names), data, unknowns)
    every = time_between_steps(data, unknowns, options.get("every"))
    ahead = _checked_horizons(data, options, weekly)
    origins, stride = _checked_origins(problem, options, every, ahead[0], weekly)
    as_they_stood = Revisions.of(revisions, data, origins[0], stride)
    problems = [] if revisions is None else list(as_they_stood.concerns(data, origins))

    scored = {number: one for number, one in enumerate(data.series) if is_forecast(one)}
    lengths = {number: 7 * one.day if weekly else one.period for number, one in scored.items()}
    end = origins[-1] + ahead[-1] + max(lengths.values())
    rolling = RollingFit(problem, origins[0], end, every)
    truths = {number: _as_scored(one, origins[0], weekly) for number, one in scored.items()}
    rows: list[_Row] = []
    by_quantile = []
    unconverged = 0
    with progress_bar(len(origins), "origins", progress) as bar:
        for origin in origins:
            known = [as_they_stood.series_at(series, origin) for series in data.series]
            outlook = rolling.outlook(known, origin, hides_plans=True)
            for number, length in lengths.items():
                series = known[number]
                times = _times_ahead(truths[number], origin, origin + ahead[-1], length)
                prediction = outlook.predicted(number, times, length)
                past = _as_scored(series, origin, weekly)
                rows += _rows(past, truths[number], prediction, origin, ahead)
                by_quantile.append(
                    hub_rows(
                        series, study.regions, prediction, origin, data.calendar, probabilities
                    )
                )
            unconverged += not rolling.converged
            bar.update()

    forecasts = _forecast_table(data, rows)
    if unconverged:
        problems.append(f"The fit did not converge at {unconverged} of {len(origins)} origins.")
    notes = data.notes + rolling.reviewed(problems)
    quantile_table = pd.concat(by_quantile, ignore_index=True)
    return Backtest(mean_scores(forecasts), forecasts, notes, data.hashes, quantile_table)


def _checked_horizons(data: Data, options: Options, weekly: bool) -> np.ndarray:
    usual = [in_units(data, days) for days in DEFAULTS["horizons"]]
    horizons = increasing("horizons", np.atleast_1d(options.get("horizons", usual)))
    positive("horizons", horizons[0])
    return later_times(0.0, horizons[-1], in_units(data, 7)) if weekly else horizons


def _checked_origins(
    problem: Problem, options: Options, every: float, shortest_horizon: float, weekly: bool
) -> tuple[np.ndarray, float]:
    """The origins, and the time between them."""
    study, data, _ = problem
    leading = next(filter(is_forecast, data.series))
    times, _ = leading.published
    first = checked_time(study, "first", options.get("first", times[min(60, len(times) // 2)]))
    stride = float(positive("stride", options.get("stride", every)))
    if weekly:
        week = in_units(data, 7)
        first = saturday_before(data, first + week * 6 / 7)
        stride = week * max(round(stride / week), 1)
    if leading.months:  # each origin is the end of a calendar month
        leeway = _MONTHS_DIFFER * leading.day
        ends = leading.periods_after(
            times[0], np.arange(np.ptp(times) // leading.period + 2, dtype=int)
        )
        is_used = (ends >= first - leeway) & (
            ends + shortest_horizon <= last_published(data) + leeway
        )
        if is_used.any():
            periods = max(round(stride / leading.period), 1)
            return ends[is_used][::periods][:_MOST_ORIGINS], periods * leading.period
    end = last_published(data)
    count = int(np.floor((end - shortest_horizon - first) / stride + 1e-9)) + 1
    if not 1 <= count <= _MOST_ORIGINS:
        raise InputError(
            f"From time {first:g}, every {stride:g}, the data (to {end:g}) leave "
            f"{max(count, 0):,} origins with {shortest_horizon:g} ahead to score. "
            f"There must be 1 to {_MOST_ORIGINS:,}."
        )
    return first + stride * np.arange(count), stride


def _as_scored(series: Series, saturday: float, weekly: bool) -> Series:
    """Its rows as they were published, or their weekly totals without those below zero."""
    if not weekly:
        times, values = series.published
        return replace(series, times=times, values=values)
    times, values = by_week(series.shown, series.shown.values, saturday)
    return replace(series, times=times[values >= 0], values=values[values >= 0])


def _times_ahead(truth: Series, origin: float, end: float, length: float) -> np.ndarray:
    """At the series' own times, or else evenly spaced from its last."""
    before = truth.times[truth.times <= origin + 1e-9]
    if truth.months and len(before):
        return later_reports(truth, before[-1], end, length)
    last = (
        before[-1] + length * np.floor((origin - before[-1]) / length + 1e-9)
        if len(before)
        else origin
    )
    return later_times(last, end, length)


def _rows(
    past: Series, truth: Series, prediction: Prediction, origin: float, horizons: np.ndarray
) -> Iterator[_Row]:
    """The model's forecast and each baseline's, at every horizon that has an observation."""
    model_quantiles = np.array([prediction.quantile(probability) for probability in PROBABILITIES])
    for horizon in horizons:
        target = origin + horizon
        if truth.months:
            nearest = float(truth.times[np.abs(truth.times - target).argmin()])
            target = nearest if abs(nearest - target) < _MONTHS_DIFFER * truth.day else target
        observed = truth.values[np.isclose(truth.times, target, rtol=0, atol=1e-6)]
        is_target = np.isclose(prediction.times, target, rtol=0, atol=1e-6)
        if not len(observed) or not is_target.any() or not len(past.times):
            continue
        by_method = {"model": model_quantiles[:, is_target.argmax()]}
        for method, baseline in BASELINES.items():
            by_method[method] = baseline_quantiles(baseline, past, target)
        for method, quantiles in by_method.items():
            yield {
                "method": method,
                "series": truth.name,
                "horizon": horizon,
                "origin": origin,
                "date": target,
                "observed": observed[0],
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

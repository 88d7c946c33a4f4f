"""Forecasts from a fit whose piecewise values follow a random walk.

The values change every week, by steps whose size is learnt from the past. The weeks ahead are part of the
same fit, with the walk as their only information, so one Laplace approximation carries the doubt about
the present and about what will change. The residuals are AR(1), and the last one fades out of the forecast.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arrays import positive, whole
from ..calibration.curves import Curves
from ..calibration.descent import polish
from ..calibration.fit import checked_level, prepared
from ..calibration.free import Point, Unknowns
from ..calibration.known_schedules import warn_of_replaced
from ..calibration.losses import Loss
from ..calibration.objective import Objective
from ..calibration.observations import Data, Series
from ..calibration.review import review_study, review_values
from ..calibration.search import warmed_up
from ..calibration.uncertainty import information
from ..config import one_blas_thread, warn_if_float32
from ..errors import ComputationError, InputError, reporting_memory
from ..notes import warn
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_KNOTS = 80
_FIRST_WALK = 0.2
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

        return plot_forecast(self)


@dataclass(frozen=True, eq=False)
class Outlook:
    """One series seen from one origin: a log-normal for each later time."""

    fitted: np.ndarray
    times: np.ndarray
    median: np.ndarray
    spread: np.ndarray
    offset: float
    floor: float

    def quantile(self, probability: float) -> np.ndarray:
        value = (self.median + self.offset) * np.exp(ndtri(probability) * self.spread) - self.offset
        return np.maximum(value, self.floor)


class Tracker:
    """Refits as the origin moves on. Each fit starts from the one before, which saw only earlier data."""

    def __init__(
        self, study: Study, series: list[Series], unknowns: Unknowns, horizon: float, every: float
    ) -> None:
        self.horizon, self.every, self.seed = horizon, every, int(study.seed)
        start, end = float(study.timeline.start), max(float(s.times[-1]) for s in series)
        capacity = (
            min(math.ceil((end - start) / every), _MOST_KNOTS + math.ceil(horizon / every)) + 2
        )
        self.curves = Curves(
            study, series, unknowns, capacity if unknowns.piecewise else 1, moving=False
        )
        review_study(self.curves)
        self.point: Point | None = None
        self.walk, self.converged = _FIRST_WALK, True

    def _breaks(self, origin: float) -> np.ndarray:
        if not self.curves.unknowns.piecewise:
            return np.zeros(0)
        start, every = self.curves.start, self.every
        past = origin - every * np.arange(max(math.floor((origin - start) / every - 0.5), 0), 0, -1)
        if len(past) > _MOST_KNOTS:  # the distant past matters less, and gets wider intervals
            half = _MOST_KNOTS // 2
            past = np.append(np.linspace(start, past[-half], half + 1)[1:-1], past[-half:])
        return np.append(past, origin + every * np.arange(math.ceil(self.horizon / every)))

    def __call__(self, origin: float) -> list[Outlook]:
        curves, breaks = self.curves, self._breaks(origin)
        observed = [series.until(origin).values for series in curves.series]
        if any(len(values) < 5 or values.max() <= 0 for values in observed):
            raise InputError(
                f"A forecast from time {origin:g} needs 5 earlier values of each series, not all zero."
            )
        objective, is_first = Objective.warm_up(curves, observed), self.point is None
        if self.point is None:
            self.point = warmed_up(objective, breaks[breaks < origin], 1, self.seed)
        self.point = polish(objective, self.point.on(breaks[breaks < origin]), None, 20, 1e-3).point
        point = self.point.on(breaks)
        objective = replace(
            objective, walk=self.walk, anchor=point.constants if len(breaks) else None
        )
        # Errors grow with the counts, so a squared loss would let old peaks decide the present.
        names = [
            "log" if s.spec.loss in {"squared", "auto"} else s.spec.loss for s in curves.series
        ]
        losses = [Loss.of(name, values) for name, values in zip(names, observed, strict=True)]
        for _ in range(4 if is_first else 2):
            objective = replace(objective.reweighted(point, losses), walk=self.walk)
            point, cost, self.converged = polish(objective, point, None, 60, 1e-4)
            if not np.isfinite(cost):
                raise ComputationError(
                    f"The model cannot be fitted to the data up to time {origin:g}."
                )
            self.walk = _likeliest_walk(objective, point)
            curves.refine(point, rtol=1e-3, rows=objective.rows())
        return _outlooks(replace(objective.reweighted(point), walk=self.walk), point)

    def reviewed(self, problem: str | None) -> tuple[str, ...]:
        """Warn of `problem` and of values that change nothing. Returns the notes to keep."""
        assert self.point is not None
        review_values(self.curves, self.point)
        if problem is None:
            return ()
        warn(problem)
        return (problem,)


def _likeliest_walk(objective: Objective, point: Point) -> float:
    """MacKay's update: the steps' sum of squares, over the number of steps that the data determine."""
    first = len(point.constants) + point.pieces.shape[1]
    residuals, matrix = (part[first:] for part in objective.prior_terms(point))
    covariance = np.linalg.inv(sum(information(objective, point, moving=False)))
    determined = len(matrix) - np.sum(matrix @ covariance * matrix)
    walk = objective.walk or _FIRST_WALK
    return (
        float(np.clip(walk * np.sqrt(residuals @ residuals / determined), 0.01, 1.0))
        if determined > 0.5
        else walk
    )


def _outlooks(objective: Objective, point: Point) -> list[Outlook]:
    covariance = np.linalg.inv(sum(information(objective, point, moving=False)))
    all_fitted, all_slopes = objective.curves(point)
    outlooks = []
    for series, rows, observed, noise in zip(
        objective.curves.series,
        objective.curves.slices,
        objective.observed,
        objective.noise,
        strict=True,
    ):
        seen, offset, memory = len(observed), noise.loss.offset, noise.memory
        level = np.maximum(all_fitted[rows], 0.0) + offset
        slopes = all_slopes[rows] / level[:, None]
        fading = memory ** ((series.times[seen:] - series.times[seen - 1]) / series.period)
        last_error = np.log((max(observed[-1], 0.0) + offset) / level[seen - 1])
        ahead = slopes[seen:] - fading[:, None] * slopes[seen - 1]
        scatter = noise.scale * noise.loss.spread(all_fitted[rows])[seen:] / level[seen:]
        variance = np.sum(ahead @ covariance * ahead, axis=1) + scatter**2 * (1 - fading**2) / (
            1 - memory**2
        )
        median = level[seen:] * np.exp(fading * last_error) - offset
        floor = float(observed[-1]) if series.spec.kind == "cumulative" else 0.0
        spread = np.sqrt(np.clip(variance, 0, 25))
        outlooks.append(
            Outlook(all_fitted[rows][:seen], series.times[seen:], median, spread, offset, floor)
        )
    return outlooks


def checked_inputs(
    study: Study, observations: Any, free: Any, every: Any
) -> tuple[Study, Data, Unknowns, float]:
    check_study(study)
    warn_if_float32()
    options = options_for(study, "fit", observations=observations, free=free)
    study, data, unknowns = prepared(study, options.get("observations"), options.get("free"))
    if options.get("reference") is None:
        warn_of_replaced(study, unknowns.piecewise_names, math.inf)
    period = min(series.period for series in data.series) / in_units(data, 1)
    usual = (
        7 * period
        if period < 3.5 and not (data.calendar.origin and period < 0.99)
        else max(2 * period, 7.0)
    )
    return (
        study,
        data,
        unknowns,
        in_units(data, usual) if every is None else float(positive("every", every)),
    )


def in_units(data: Data, days: float) -> float:
    """A default number of days in the timeline's unit, for dated data."""
    return days if data.calendar.origin is None else days / data.calendar.days


@one_blas_thread
@reporting_memory()
def forecast(
    study: Study,
    observations: Any = None,
    free: Any = None,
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
    level = checked_level(options.get("level", 0.9))
    study, data, unknowns, every = checked_inputs(study, observations, free, options.get("every"))
    horizon = float(positive("horizon", options.get("horizon", in_units(data, 14))))
    extended = []
    for series in data.series:
        count = math.ceil((data.end + horizon - series.times[-1]) / series.period - 1e-9)
        ahead = series.times[-1] + series.period * np.arange(
            1, whole("horizon, in reporting periods,", count, 1, _MOST_PERIODS) + 1
        )
        extended.append(replace(series, times=np.append(series.times, ahead)))
    tracker = Tracker(study, extended, unknowns, horizon, every)
    futures, pasts = [], []
    for series, outlook in zip(data.series, tracker(data.end), strict=True):
        quantiles = {"median": 0.5, "lower": (1 - level) / 2, "upper": (1 + level) / 2}
        columns = {
            "date": data.calendar.dates(outlook.times),
            "series": series.name,
            "horizon": outlook.times - data.end,
        }
        futures.append(
            pd.DataFrame(columns | {name: outlook.quantile(q) for name, q in quantiles.items()})
        )
        columns = {"date": data.calendar.dates(series.times), "series": series.name}
        pasts.append(pd.DataFrame(columns | {"observed": series.values, "fitted": outlook.fitted}))
    notes = data.notes + tracker.reviewed(
        None if tracker.converged else "The fit behind this forecast did not converge."
    )
    table, history = (pd.concat(parts, ignore_index=True) for parts in (futures, pasts))
    return Forecast(table, history, level, tracker.converged, notes, data.hashes)

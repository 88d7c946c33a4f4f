"""The arguments that forecasts and backtests share."""

import math
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import numpy as np

from ..arrays import increasing, is_date, number, numbers
from ..calibration.data.observations import Data, ObservationsLike, Series
from ..calibration.free import Unknown
from ..calibration.known_schedules import warn_of_replaced
from ..calibration.losses import Values
from ..calibration.problem import Problem, checked_problem
from ..calibration.unknowns import FreeLike
from ..config import warn_if_float32
from ..errors import InputError
from ..study.options import options_for
from ..study.study import Study

_SATURDAY = 5
FEWEST_ROWS = 5
_STEADY = 0.3
"""The prior's sd of a constant rate beside a walk. Only clear evidence then moves it."""


def forecast_problem(
    study: Study, observations: ObservationsLike, free: FreeLike | None
) -> Problem:
    """What is left out comes from the study file's `[fit]` table."""
    warn_if_float32()
    options = options_for(study, "fit", observations=observations, free=free)
    problem = checked_problem(study, options.get("observations"), options.get("free"))
    if options.get("reference") is None:
        warn_of_replaced(problem.study, problem.unknowns.piecewise_names, math.inf)
    study, data, unknowns = problem
    if not any(map(is_forecast, data.series)):
        raise InputError(
            f"A forecast needs {FEWEST_ROWS} earlier values of a series. It makes none of binomial "
            "counts, whose later trials are unknown."
        )
    notes = list(data.notes)
    for name in dict.fromkeys(one.share_name for one in data.series if not is_forecast(one)):
        notes.append(f"{name} informs the fit, but is binomial or too short to be forecast.")
    for name in dict.fromkeys(one.share_name for one in data.series if _is_squared(one)):
        notes.append(f'{name} takes the loss "auto", as a squared one lets old peaks decide today.')
    series = [replace(one, likelihood=None) if _is_squared(one) else one for one in data.series]
    if unknowns.piecewise:
        walks = [replace(unknown, smooth=True) for unknown in unknowns.piecewise]
        changed = list(map(_steadied, unknowns.constant)), walks
        unknowns = eqx.tree_at(lambda own: (own.constant, own.piecewise), unknowns, changed)
    return Problem(study, replace(data, series=tuple(series), notes=tuple(notes)), unknowns)


def is_forecast(series: Series) -> bool:
    return series.trials is None and len(series.published[0]) >= FEWEST_ROWS


def _is_squared(series: Series) -> bool:
    return series.spec.loss == "squared" and series.spec.sd is None and is_forecast(series)


def _steadied(unknown: Unknown) -> Unknown:
    """Left free, a rate would explain a lockdown as a lack of susceptibles."""
    is_rate = not unknown.key.startswith("initial.") and (unknown.has_lower or unknown.has_upper)
    if not is_rate or unknown.warp is not None:
        return unknown
    return replace(unknown, prior_sd=np.minimum(unknown.prior_sd, _STEADY))


def checked_quantiles(given: Sequence[float]) -> np.ndarray:
    return increasing("quantiles", np.unique(numbers("quantiles", given, 1e-6, 1 - 1e-6)))


def checked_time(study: Study, key: str, given: object) -> float:
    """A time, or a date."""
    time = study.timeline._on_clock(key, given) if is_date(given) else given
    return float(number(key, time, -np.inf))


def saturday_before(data: Data, time: float) -> float:
    """The last one that is not after this time. Weekly totals end on Saturdays, as the hubs' do."""
    origin = data.calendar.origin
    if origin is None:
        raise InputError("Weekly totals need dated data, to know which days are Saturdays.")
    days = data.calendar.days
    first = (_SATURDAY - origin.weekday()) % 7
    saturday = (first + 7 * math.floor((time * days - first) / 7 + 1e-9)) / days
    for series in filter(is_forecast, data.series):
        weeks = (series.times - saturday) * days / 7
        if series.period * days > 1.5 and not np.allclose(weeks, weeks.round()):
            raise InputError(
                f"The rows of {series.name} are not daily, and do not end on Saturdays, so they "
                "make no weekly totals. Leave `weekly` out, to forecast them as they are."
            )
    return saturday


def by_week(series: Series, values: Values, saturday: float) -> tuple[Values, Values]:
    """The Saturdays, and the weeks' totals of these rows; or for a level, its value then.

    A week that lacks a row is left out.
    """
    week = 7 * series.day
    weeks = np.ceil((series.times - saturday) / week - 1e-9).astype(int)
    if series.starts is None:
        is_saturday = np.isclose(series.times, saturday + week * weeks)
        return series.times[is_saturday], values[is_saturday]
    last = int(np.floor((series.published[0][-1] - saturday) / week + 1e-9))
    ends = saturday + week * np.arange(weeks[0], last + 1)
    totals = np.bincount(weeks - weeks[0], values, len(ends))[: len(ends)]
    before = np.append(-np.inf, series.times[:-1])
    is_gap = series.starts > before + 1e-9
    lacks = (before[is_gap, None] < ends) & (series.starts[is_gap, None] > ends - week + 1e-9)
    return ends[~lacks.any(axis=0)], totals[~lacks.any(axis=0)]

"""The arguments that forecasts and backtests share."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import increasing, is_date, number, numbers
from ..calibration.known_schedules import warn_of_replaced
from ..calibration.observations import Data, ObservationsLike
from ..calibration.problem import Problem, checked_problem
from ..calibration.unknowns import FreeLike
from ..config import warn_if_float32
from ..errors import InputError
from ..study.options import options_for
from ..study.study import Study

_SATURDAY = 5


def forecast_problem(
    study: Study, observations: ObservationsLike, free: FreeLike | None
) -> Problem:
    """What is left out comes from the study file's `[fit]` table."""
    warn_if_float32()
    options = options_for(study, "fit", observations=observations, free=free)
    problem = checked_problem(study, options.get("observations"), options.get("free"))
    if options.get("reference") is None:
        warn_of_replaced(problem.study, problem.unknowns.piecewise_names, math.inf)
    return problem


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
    for series in data.series:
        weeks = (series.times - saturday) * days / 7
        if series.period * days > 1.5 and not np.allclose(weeks, weeks.round()):
            raise InputError(
                f"The rows of {series.name} are not daily, and do not end on Saturdays, so they "
                "make no weekly totals. Leave `weekly` out, to forecast them as they are."
            )
    return saturday

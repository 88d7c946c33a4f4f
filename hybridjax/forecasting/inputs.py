"""The arguments that forecasts and backtests share."""

import math

from ..arrays import positive
from ..calibration.known_schedules import warn_of_replaced
from ..calibration.observations import Data, ObservationsLike
from ..calibration.problem import Problem, checked_problem
from ..calibration.unknowns import FreeLike
from ..config import warn_if_float32
from ..study.options import options_for
from ..study.study import Study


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


def checked_every(data: Data, every: object) -> float:
    """The time between the random walk's steps."""
    if every is not None:
        return float(positive("every", every))
    days = data.period / in_units(data, 1)
    is_within_a_day = data.calendar.origin is not None and days < 0.99
    if days < 3.5 and not is_within_a_day:
        return in_units(data, 7 * days)
    return in_units(data, max(2 * days, 7.0))


def in_units(data: Data, days: float) -> float:
    """A default number of days in the timeline's unit, for dated data."""
    return days if data.calendar.origin is None else days / data.calendar.days

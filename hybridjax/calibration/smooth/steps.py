"""The times at which a random walk steps."""

import math

import numpy as np

from ...aliases import NumbersLike
from ...arrays import positive
from ...errors import InputError
from ..layout import checked_layout
from ..observations import Data
from ..problem import Problem
from ..unknowns import Unknowns

_MOST_PAST_STEPS = 260


def in_units(data: Data, days: float) -> float:
    """A default number of days in the timeline's unit, for dated data."""
    return days if data.calendar.origin is None else days / data.calendar.days


def time_between_steps(data: Data, unknowns: Unknowns, given: object = None) -> float:
    """The shortest that any value asks for. By default it is a week, for daily or weekly data."""
    if given is not None:
        return float(positive("every", given))
    days = data.period / in_units(data, 1)
    is_within_a_day = data.calendar.origin is not None and days < 0.99
    usual = in_units(data, 7 * days if days < 3.5 and not is_within_a_day else max(days, 7.0))
    return min((unknown.step or usual for unknown in unknowns.piecewise), default=usual)


def step_times(start: float, origin: float, end: float, every: float) -> np.ndarray:
    """Counted back and forth from the origin. The first interval is at least half a step long."""
    count = max(math.floor((origin - start) / every - 0.5), 0)
    past = origin - every * np.arange(count, 0, -1)
    if count > _MOST_PAST_STEPS:  # the distant past gets longer intervals
        half = _MOST_PAST_STEPS // 2
        past = np.append(np.linspace(start, past[-half], half + 1)[1:-1], past[-half:])
    return np.append(past, origin + every * np.arange(math.ceil((end - origin) / every - 1e-9)))


def checked_steps(
    problem: Problem, breakpoints: NumbersLike, segments: object
) -> tuple[np.ndarray, float | None]:
    """The breaks of a fit with smooth or pooled values, and the time between them if it walks."""
    study, data, unknowns = problem
    smooth = [unknown.name for unknown in unknowns.piecewise if unknown.smooth]
    if not smooth:
        if unknowns.piecewise and breakpoints is None:
            raise InputError(
                "Beside pooled values, piecewise ones need breakpoints, or to be smooth."
            )
        return checked_layout(problem, breakpoints, segments, move_breakpoints=False).breaks, None
    is_placed = breakpoints is not None or segments not in (None, "auto")
    if is_placed or len(smooth) < len(unknowns.piecewise):
        raise InputError(
            f"{smooth[0]} is smooth, so the fit takes no breakpoints, segments or piecewise values."
        )
    every = time_between_steps(data, unknowns)
    return step_times(float(study.timeline.start), data.end, data.end, every), every

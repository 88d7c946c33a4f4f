"""How a fit divides time: the steps of its walks, and the intervals of its piecewise values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..aliases import NumbersLike
from ..arrays import increasing, positive, whole
from ..errors import InputError, brief
from .data.observations import Data
from .free import Unknown
from .problem import Problem
from .unknowns import Unknowns

_MOST_SEGMENTS = 100
_MOST_AUTOMATIC_SEGMENTS = 24
_MOST_PAST_STEPS = 260


@dataclass(frozen=True, eq=False)
class Layout:
    """Attributes:
    breaks: The times at which any value changes.
    moving: Whether they are fitted. A search then ends with `fewest` to `most` intervals.
    gap: The least time between two breaks that move.
    every: The time between the steps of the walks, if there are any.
    steps: Those of the breaks at which smooth values change, and `cuts` those of the others,
        where a fit has both.
    """

    breaks: np.ndarray
    moving: bool = False
    fewest: int = 1
    most: int = 1
    gap: float = 0.0
    every: float | None = None
    steps: np.ndarray | None = None
    cuts: np.ndarray | None = None

    @property
    def capacity(self) -> int:
        """The most intervals at any one time. A search that removes breaks also tries new ones."""
        intervals = len(self.breaks) + 1
        return intervals + (self.moving and self.fewest < intervals)

    def breaks_of(self, unknown: Unknown) -> np.ndarray:
        if not unknown.piecewise:
            return np.zeros(0)
        own = self.steps if unknown.smooth else self.cuts
        return self.breaks if own is None else own


def checked_layout(
    problem: Problem, breakpoints: NumbersLike, segments: object, move: bool | None
) -> Layout:
    study, data, unknowns = problem
    start = float(study.timeline.start)
    layout = Layout(np.zeros(0))
    if not all(unknown.smooth for unknown in unknowns.piecewise):
        is_learnt = any(unknown.smooth or unknown.pooled for unknown in unknowns.all)
        move = breakpoints is None and not is_learnt if move is None else move
        layout = _of_pieces(data, start, breakpoints, segments, move)
    if not any(unknown.smooth for unknown in unknowns.piecewise):
        return layout
    every = time_between_steps(data, unknowns)
    steps, cuts = step_times(start, data.end, data.end, every), layout.breaks
    is_new = ~np.isclose(cuts[:, None], steps, rtol=0, atol=1e-9).any(axis=1)
    breaks = np.sort(np.append(steps, cuts[is_new]))
    return replace(layout, breaks=breaks, every=every, steps=steps, cuts=cuts)


def _of_pieces(
    data: Data, start: float, breakpoints: NumbersLike, segments: object, move: bool
) -> Layout:
    gap = max(data.period, (data.end - start) / 150)
    if breakpoints is not None:
        given = data.calendar.on_clock("breakpoints", breakpoints)
        breaks = increasing("breakpoints", given) if np.size(given) else np.zeros(0)
        if not np.all((start < breaks) & (breaks < data.end)):
            raise InputError(
                f"breakpoints must lie inside the data, {start:g} to {data.end:g}; "
                f"got {brief(given)}."
            )
        count = len(breaks) + 1
        return Layout(breaks, move and count > 1, count, count, gap)

    times = max(len(series.times) for series in data.series)
    # Enough to follow any curve: one for 12 observed times, or up to 3 in a short series.
    ample = int(np.clip(times // 12, max(min(3, times // 4), 1), _MOST_AUTOMATIC_SEGMENTS))
    fewest, most = 1, ample
    if segments not in (None, "auto"):
        if isinstance(segments, str):
            raise InputError(f'segments must be a whole number or "auto"; got {brief(segments)}.')
        limit = min(_MOST_SEGMENTS, max(times // 3, 1))
        fewest = most = whole(f"segments, for {times} observed times,", segments, 1, limit)
    moving = move and most > 1
    at_first = max(most, min(2 * most, ample)) if moving else most
    return Layout(np.linspace(start, data.end, at_first + 1)[1:-1], moving, fewest, most, gap)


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
    return min((one.step or usual for one in unknowns.piecewise if one.smooth), default=usual)


def step_times(start: float, origin: float, end: float, every: float) -> np.ndarray:
    """Counted back and forth from the origin. The first interval is at least half a step long."""
    count = max(math.floor((origin - start) / every - 0.5), 0)
    past = origin - every * np.arange(count, 0, -1)
    if count > _MOST_PAST_STEPS:  # the distant past gets longer intervals
        half = _MOST_PAST_STEPS // 2
        past = np.append(np.linspace(start, past[-half], half + 1)[1:-1], past[-half:])
    return np.append(past, origin + every * np.arange(math.ceil((end - origin) / every - 1e-9)))

"""The intervals of the piecewise values, from the user's `breakpoints` or `segments`."""

from dataclasses import dataclass

import numpy as np

from ..aliases import NumbersLike
from ..arrays import flag, increasing, whole
from ..errors import InputError, brief
from .problem import Problem

MAX_SEGMENTS = 100
_MOST_AUTOMATIC_SEGMENTS = 24


@dataclass(frozen=True, eq=False)
class Layout:
    """The intervals of a fit: those it starts with, and how many it may end with.

    Attributes:
        moving: Whether the breaks are fitted.
        gap: The least time between two breaks that move.
    """

    breaks: np.ndarray
    moving: bool
    fewest: int
    most: int
    gap: float

    @property
    def capacity(self) -> int:
        """The most intervals at any one time. A search that removes breaks also tries new ones."""
        intervals = len(self.breaks) + 1
        return intervals + 1 if self.fewest < intervals else intervals


def checked_layout(
    problem: Problem, breakpoints: NumbersLike, segments: object, move_breakpoints: bool | None
) -> Layout:
    study, data, unknowns = problem
    start = float(study.timeline.start)
    gap = max(data.period, (data.end - start) / 150)
    if move_breakpoints is None:
        move = breakpoints is None
    else:
        move = flag("move_breakpoints", move_breakpoints)

    if not unknowns.piecewise:
        if breakpoints is not None or segments not in (None, 1, "auto"):
            raise InputError(
                "Breakpoints and segments need a parameter that is Free(piecewise=True)."
            )
        return Layout(np.zeros(0), moving=False, fewest=1, most=1, gap=gap)

    if breakpoints is not None:
        if segments is not None:
            raise InputError("Give breakpoints or segments, but not both.")
        breaks = _checked_breaks(
            data.calendar.on_clock("breakpoints", breakpoints), start, data.end
        )
        count = len(breaks) + 1
        return Layout(breaks, moving=move and count > 1, fewest=count, most=count, gap=gap)

    times = max(len(series.times) for series in data.series)
    ample = _ample_segments(times)
    if segments in (None, "auto"):
        if not move:
            raise InputError(
                "Automatic segments need breakpoints that move. Give a number of segments."
            )
        breaks = _even_breaks(start, data.end, ample)
        return Layout(breaks, moving=ample > 1, fewest=1, most=ample, gap=gap)

    wanted = _checked_segments(segments, times)
    moving = move and wanted > 1
    at_first = max(wanted, min(2 * wanted, ample)) if moving else wanted
    breaks = _even_breaks(start, data.end, at_first)
    return Layout(breaks, moving=moving, fewest=wanted, most=wanted, gap=gap)


def _checked_breaks(breakpoints: NumbersLike, start: float, end: float) -> np.ndarray:
    if np.size(breakpoints) == 0:
        return np.zeros(0)
    breaks = increasing("breakpoints", breakpoints)
    if not start < breaks[0] <= breaks[-1] < end:
        raise InputError(
            f"breakpoints must lie inside the data, {start:g} to {end:g}; got {brief(breakpoints)}."
        )
    return breaks


def _checked_segments(segments: object, times: int) -> int:
    if isinstance(segments, str):
        raise InputError(f'segments must be a whole number or "auto"; got {brief(segments)}.')
    most = min(MAX_SEGMENTS, max(times // 3, 1))
    return whole(f"segments, for {times} observed times,", segments, 1, most)


def _ample_segments(times: int) -> int:
    """Enough to follow any curve: one for 12 observed times, or up to 3 in a short series."""
    fewest = max(min(3, times // 4), 1)
    return int(np.clip(times // 12, fewest, _MOST_AUTOMATIC_SEGMENTS))


def _even_breaks(start: float, end: float, segments: int) -> np.ndarray:
    return np.linspace(start, end, segments + 1)[1:-1]

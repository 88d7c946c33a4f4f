"""When decisions are taken, and when the state is recorded."""

import copy
import datetime
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers, increasing, is_traced, number, positive, whole
from ..errors import InputError, brief, one_of

MAX_POINTS = 1_000_000
KEYS = ("times", "end", "steps", "start", "resolution", "date", "unit")
_DEFAULT_POINTS = 200


class Timeline(eqx.Module):
    """The start, then each decision time. The last one ends the run.

    Give `times`, or `end` and `steps` for equal intervals.

    Args:
        times: Any increasing times.
        end: The last time.
        steps: The number of equal intervals; 1 unless given.
        start: The first time; 0 unless given.
        resolution: The widest gap between recorded times. Each interval is cut into equal parts no wider
            than this. Unless given, there are about 200 parts in all, and an even number an interval.
        date: The calendar date of time 0, for a model whose unit is the day.
        unit: The name of the unit of time, such as `"years"`, for the axes of plots.
    """

    times: Numbers
    _parts: tuple[int, ...] = eqx.field(static=True)
    resolution: float | None = eqx.field(static=True)
    date: datetime.date | None = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        times: Any = None,
        *,
        end: Any = None,
        steps: int | None = None,
        start: Any = None,
        resolution: float | None = None,
        date: datetime.date | str | None = None,
        unit: str | None = None,
    ) -> None:
        if times is None:
            times = _equal_intervals(start, end, steps)
        elif not (end is None and steps is None and start is None):
            raise InputError("Give timeline.times, or timeline.end and timeline.steps, but not both.")
        self.times = increasing("timeline.times", times, at_least=2)
        self.resolution = None if resolution is None else float(positive("timeline.resolution", resolution))
        self._parts = _cut(self.times, self.resolution)
        self.date = None if date is None else as_date("timeline.date", date)
        if not isinstance(unit, str | None):
            raise InputError(f'timeline.unit must be a word such as "days"; got {brief(unit)}.')
        self.unit = unit

    @property
    def start(self) -> Numbers:
        """The first time."""
        return self.times[0]

    @property
    def end(self) -> Numbers:
        """The last time."""
        return self.times[-1]

    @property
    def steps(self) -> int:
        """The number of intervals."""
        return len(self._parts)

    def replace(self, **changes: Any) -> "Timeline":
        """A copy with other arguments. A new `start` or `end` stretches the times; `steps` evens them."""
        for name in changes:
            one_of("key", name, KEYS, "timeline.")
        kept: dict[str, Any] = {"resolution": self.resolution, "date": self.date, "unit": self.unit}
        if "steps" in changes and "times" not in changes:
            kept |= {"start": self.start, "end": self.end}
        elif "times" not in changes:
            start, end = _equal_intervals(changes.pop("start", self.start), changes.pop("end", self.end), 1)
            share = (self.times - self.start) / (self.end - self.start)
            unmoved = not is_traced((start, share)) and start == self.start and end == self.end
            kept["times"] = self.times if unmoved else (1 - share) * start + share * end
        return Timeline(**(kept | changes))

    def _recorded_times(self) -> Float[Array, " time"]:
        parts = np.array(self._parts)
        interval = np.repeat(np.arange(len(parts)), parts)
        remaining = (np.cumsum(parts)[interval] - 1 - np.arange(len(interval))).astype(float)
        times = jnp.asarray(self.times)
        # Counted back from each decision time, so that those are hit exactly.
        width = (times[1:] - times[:-1]) / parts.astype(float)
        return jnp.concatenate([times[:1], times[1:][interval] - remaining * width[interval]])

    def _halved(self) -> "Timeline | None":
        """The same timeline with every other recorded time, if each interval has an even number."""
        if any(count % 2 for count in self._parts):
            return None
        coarse = copy.copy(self)
        object.__setattr__(coarse, "_parts", tuple(count // 2 for count in self._parts))
        return coarse


def as_date(name: str, value: Any) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(value)[:10])
    except ValueError:
        raise InputError(f"{name} must be a date such as 2020-03-02; got {brief(value)}.") from None


def _equal_intervals(start: Any, end: Any, steps: Any) -> Numbers:
    if end is None:
        raise InputError("A timeline needs timeline.end (with timeline.steps), or timeline.times.")
    start = number("timeline.start", 0.0 if start is None else start, -math.inf)
    end = number("timeline.end", end, -math.inf)
    count = whole("timeline.steps", 1 if steps is None else steps, 1, MAX_POINTS // 2)
    if is_traced((start, end)):
        return jnp.linspace(start, end, count + 1)
    if end <= start:
        raise InputError(f"timeline.end must be after the start, {start:g}; got {end:g}.")
    return np.linspace(start, end, count + 1)


def _cut(times: Numbers, resolution: float | None) -> tuple[int, ...]:
    if is_traced(times):  # no lengths to go by
        return (2 * math.ceil(_DEFAULT_POINTS / 2 / (len(times) - 1)),) * (len(times) - 1)
    lengths = np.diff(times) * (1 - 1e-9)
    if resolution is None:
        parts = 2 * np.ceil(lengths / (times[-1] - times[0]) * _DEFAULT_POINTS / 2)
    else:
        parts = np.ceil(lengths / resolution)
    if parts.sum() > MAX_POINTS:
        raise InputError(
            f"The timeline would record {parts.sum():.3g} times; the limit is {MAX_POINTS:,}. "
            "Raise timeline.resolution, or use fewer steps."
        )
    return tuple(int(count) for count in parts)

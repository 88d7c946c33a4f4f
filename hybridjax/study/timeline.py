"""When decisions are taken, and when the state is recorded."""

import copy
import datetime
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike, Options
from ..arrays import increasing, is_traced, number, positive, whole
from ..errors import InputError, brief, one_of
from ..notes import warn
from .calendar import Calendar, days_in

MAX_POINTS = 1_000_000
KEYS = ("times", "end", "steps", "every", "start", "resolution", "date", "unit", "today")
_DEFAULT_POINTS = 200


class Timeline(eqx.Module):
    """The start, then each decision time. The last one ends the run.

    Give `times`, or `end` with `steps` or `every` for equal intervals. With `date`, any
    time may be given as a date.

    Args:
        times: Any increasing times.
        end: The last time.
        steps: The number of equal intervals; 1 unless given.
        start: The first time; 0 unless given.
        resolution: The widest gap between recorded times. Each interval is cut into equal parts no
            wider than this. Unless given, there are about 200 parts in all, and an even number an
            interval.
        date: The calendar date of time 0.
        unit: The unit of time, for dates and for the axes of plots: `"days"` unless given, or
            `"hours"`, `"weeks"`, `"months"`, `"years"` and the like.
        every: In place of `steps`: the time between decisions. The last interval may be shorter.
        today: Where the past ends. Outcomes count from then, and drift, chance and rules begin
            then. It is a decision time, and `every` counts on from it.
    """

    times: Numbers
    _parts: tuple[int, ...] = eqx.field(static=True)
    """How many times are recorded in each interval."""
    every: float | None = eqx.field(static=True)
    resolution: float | None = eqx.field(static=True)
    date: datetime.date | None = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)
    today: float | None = eqx.field(static=True)

    def __init__(
        self,
        times: NumbersLike = None,
        *,
        end: NumbersLike = None,
        steps: int | None = None,
        start: NumbersLike = None,
        resolution: float | None = None,
        date: datetime.date | str | None = None,
        unit: str | None = None,
        every: float | None = None,
        today: NumbersLike = None,
        _parts: tuple[int, ...] | None = None,
    ) -> None:
        self.every = _optional_length("timeline.every", every)
        self.resolution = _optional_length("timeline.resolution", resolution)
        self.date = None if date is None else as_date("timeline.date", date)
        if not isinstance(unit, str | None):
            raise InputError(f'timeline.unit must be a word such as "days"; got {brief(unit)}.')
        self.unit = unit
        today = self._on_clock("timeline.today", today)
        if is_traced(today):
            raise InputError("timeline.today must be a plain number or a date.")
        self.today = None if today is None else float(number("timeline.today", today, -math.inf))
        if times is None:
            start = self._on_clock("timeline.start", start)
            end = self._on_clock("timeline.end", end)
            times = _regular_times(start, end, steps, self.every)
        elif any(argument is not None for argument in (end, steps, start, every)):
            raise InputError(
                "Give timeline.times, or timeline.end and timeline.steps, but not both."
            )
        times = self._on_clock("timeline.times", times)
        times = increasing("timeline.times", times, at_least=2)
        is_plain = self.today is None or is_traced(times)
        self.times = times if is_plain else _with_today(times, self.today, self.every)
        self._parts = _parts or _recorded_counts(self.times, self.resolution)

    @property
    def start(self) -> Numbers:
        """The first time."""
        return self.times[0]

    @property
    def end(self) -> Numbers:
        """The last time."""
        return self.times[-1]

    @property
    def _counted_from(self) -> Numbers:
        return self.start if self.today is None else self.today

    @property
    def steps(self) -> int:
        """The number of intervals."""
        return len(self._parts)

    def replace(self, **changes: NumbersLike) -> "Timeline":
        """A copy with other arguments.

        A new `start` or `end` stretches the times, unless `every` spaces them. A new `steps` evens
        them.
        """
        for name in changes:
            one_of("key", name, KEYS, "timeline.")
        arguments: Options = {"resolution": self.resolution, "date": self.date, "unit": self.unit}
        arguments |= {"today": self.today} | changes
        dated = Timeline([0, 1], date=arguments["date"], unit=arguments["unit"])
        for name in {"start", "end"}.intersection(changes):
            arguments[name] = dated._on_clock(f"timeline.{name}", changes[name])

        if "times" in changes:
            pass
        elif "steps" in changes or "every" in changes:
            arguments = {"start": self.start, "end": self.end} | arguments
        elif self.every is not None and not is_traced((changes, self.times)):
            arguments = {"start": self.start, "end": self.end, "every": self.every} | arguments
        else:
            start, end = arguments.pop("start", self.start), arguments.pop("end", self.end)
            arguments["times"] = self._stretched(start, end)

        # Traced times have no lengths to go by, so they keep the present number of recorded times.
        times: Numbers = arguments.get("times")
        if is_traced(times) and len(times) == len(self.times) and "resolution" not in changes:
            arguments["_parts"] = self._parts
        return Timeline(**arguments)

    def _stretched(self, start: NumbersLike, end: NumbersLike) -> Numbers:
        start, end = _equal_intervals(start, end, 1)
        if self.today is not None and not is_traced((start, end, self.times)):
            # Today stays where it is.
            is_inside = max(start, self.start) < self.today < end
            old, new = [self.start, self.today, self.end], [start, self.today, end]
            if is_inside:
                return self.times if old == new else np.interp(self.times, old, new)
        elif self.today is not None:
            raise InputError("With timeline.today, the start and the end must be plain numbers.")
        share = (self.times - self.start) / (self.end - self.start)
        if not is_traced((start, share)) and start == self.start and end == self.end:
            return self.times  # exactly, with no rounding
        return (1 - share) * start + share * end

    @property
    def _calendar(self) -> Calendar:
        return Calendar(self.date, days_in(self.unit) or 1.0)

    def _on_clock(self, key: str, time: NumbersLike) -> NumbersLike:
        """As `Calendar.on_clock`."""
        return self._calendar.on_clock(key, time)

    def _recorded_times(self) -> Float[Array, " time"]:
        parts = np.array(self._parts)
        times = jnp.asarray(self.times)
        widths = (times[1:] - times[:-1]) / parts.astype(float)
        # Each is counted back from the end of its interval, so that decision times are hit exactly.
        interval = np.repeat(np.arange(len(parts)), parts)
        last_of_interval = np.cumsum(parts)[interval] - 1
        still_to_come = (last_of_interval - np.arange(len(interval))).astype(float)
        recorded = times[1:][interval] - still_to_come * widths[interval]
        return jnp.concatenate([times[:1], recorded])

    def _halved(self) -> "Timeline | None":
        """The same with every other recorded time, if each interval has an even number."""
        if any(count % 2 for count in self._parts):
            return None
        coarse = copy.copy(self)
        object.__setattr__(coarse, "_parts", tuple(count // 2 for count in self._parts))
        return coarse


def as_date(name: str, value: object) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(value)[:10])
    except ValueError:
        raise InputError(f"{name} must be a date such as 2020-03-02; got {brief(value)}.") from None


def _optional_length(name: str, value: NumbersLike) -> float | None:
    return None if value is None else float(positive(name, value))


def _regular_times(
    start: NumbersLike, end: NumbersLike, steps: NumbersLike, every: float | None
) -> Numbers:
    if every is None:
        return _equal_intervals(start, end, steps)
    if steps is not None:
        raise InputError("Give timeline.steps or timeline.every, but not both.")
    if is_traced((start, end)):
        raise InputError(
            "With timeline.every, the start and the end must be plain numbers. Give timeline.steps."
        )
    start, end = _equal_intervals(start, end, 1)
    count = math.ceil((end - start) / every * (1 - 1e-9))
    count = whole("The number of intervals", count, 1, MAX_POINTS // 2)
    return np.append(start + every * np.arange(count), end)


def _with_today(times: np.ndarray, today: Numbers, every: float | None) -> np.ndarray:
    start, end = times[0], times[-1]
    if not start <= today < end:
        raise InputError(
            f"timeline.today must be from the start, {start:g}, to before the end, {end:g}; "
            f"got {today:g}."
        )
    leeway = 1e-9 * (end - start)
    later = times[times > today + leeway]
    if every is not None:
        later = _regular_times(today, end, None, every)[1:]
    return np.concatenate([times[times < today - leeway], [today], later])


def _equal_intervals(start: NumbersLike, end: NumbersLike, steps: NumbersLike) -> Numbers:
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


def _recorded_counts(times: Numbers, resolution: float | None) -> tuple[int, ...]:
    """The default counts are even, so that a sweep can check itself with every other time."""
    intervals = len(times) - 1
    if is_traced(times):  # no lengths to go by
        if resolution is not None:
            warn(
                "timeline.resolution is ignored, as the timeline's times are traced. Build the "
                'timeline with plain numbers, and then change it with study.set({"timeline.end": '
                "...}), which keeps its recorded times."
            )
        return (2 * math.ceil(_DEFAULT_POINTS / 2 / intervals),) * intervals

    lengths = np.diff(times) * (1 - 1e-9)  # rounding must not add a part
    if resolution is None:
        counts = 2 * np.ceil(lengths / (times[-1] - times[0]) * _DEFAULT_POINTS / 2)
    else:
        counts = np.ceil(lengths / resolution)
    if counts.sum() > MAX_POINTS:
        raise InputError(
            f"The timeline would record {counts.sum():.3g} times; the limit is {MAX_POINTS:,}. "
            "Raise timeline.resolution, or use fewer steps."
        )
    return tuple(int(count) for count in counts)

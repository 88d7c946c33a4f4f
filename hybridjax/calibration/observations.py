"""Observed series, and the quantity of a model that each one measures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias

import numpy as np

from ..aliases import NumbersLike
from ..arrays import flag, positive
from ..errors import InputError, listing, one_of
from ..study.calendar import Calendar
from ..study.periods import months_later
from .free import Free
from .likelihood import AbstractLikelihood
from .losses import LOSSES, AbstractLoss, Values
from .periods import Finding, counted_rows

KINDS = ("active", "daily", "cumulative")
_AUTO = "auto"


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed series.

    Args:
        data: A pandas Series indexed by date or by model time, or plain values for times 0, 1, 2,
            ... NaN marks a missing day. A function that returns either is called when the fit
            begins. A DataFrame has such a series for each region that heads a column.
        of: A compartment, a flow's name, or a list of either to be summed; the infected by default.
        kind: `"active"` for people in compartments. For flows, `"daily"` is the count in the
            reporting period that ends at each time, and `"cumulative"` the running total.
        region: One region; all of them, summed, by default.
        stratum: One stratum, or all that have one label, such as an age; likewise.
        reporting: The share of the quantity that is reported, or `Free(start=...)` to fit it.
        loss: `"squared"`, `"log"`, `"poisson"`, `"negative-binomial"`, or `"auto"`: log where the
            model leaves nothing but proportional noise, and squared otherwise. Or a likelihood of
            your own, as an instance of a subclass of `AbstractLikelihood`.
        name: For tables and plots.
        delay: The mean time until an event is reported. It varies by half of that.
        dated: Whether each date is the `"start"` or the `"end"` of the period that its row counts.
            By default the end, unless the dates are months, weeks or a `PeriodIndex`.
        batches: Whether zeros and missing rows of new counts are days without a report, which the
            next row holds. By default only where the series shows that pattern, with a warning.
    """

    data: NumbersLike | Callable[[], NumbersLike]
    of: str | Sequence[str] | None = None
    _: KW_ONLY
    kind: str = "active"
    region: str | None = None
    stratum: str | None = None
    reporting: float | Free = 1.0
    loss: str | AbstractLikelihood = "squared"
    name: str | None = None
    delay: float | None = None
    dated: str | None = None
    batches: bool | None = None

    def __post_init__(self) -> None:
        one_of("kind of observation", self.kind, KINDS)
        _check_loss(self.loss)
        if not isinstance(self.reporting, Free):
            positive("reporting", self.reporting)
        if self.delay is not None:
            positive("delay", self.delay)
        if self.dated is not None:
            one_of("value of dated:", self.dated, ["start", "end"])
        if self.batches is not None and flag("batches", self.batches) and self.kind != "daily":
            raise InputError('Only new counts, of the kind "daily", come in batches.')


ObservationsLike: TypeAlias = (
    "Observation | Sequence[Observation] | Mapping[str, Observation] | NumbersLike"
)
"""What a user may give as observations. Bare numbers are a series of the infected."""


@dataclass(frozen=True, eq=False)
class Series:
    """An observation with its data loaded, on the study's clock."""

    spec: Observation
    name: str
    share_name: str
    """That of its reporting share, which the regions of one observation have in common."""
    times: Values
    values: Values
    starts: Values | None
    """For new counts, the time after which each was counted."""
    published: tuple[Values, Values]
    """The times and values as they were given, before any were joined into batches."""
    period: float
    months: int
    """The period's length, if it is of calendar months; or else 0."""
    calendar: Calendar
    holds_gaps: bool
    """Whether each row holds all since the one before, as the differences of a running total do."""
    earliest: float
    """The study's start, before which nothing can be counted."""
    compartments: tuple[str, ...]
    """Those to sum, which for flows are their counters."""
    flows: tuple[str, ...]
    strata: np.ndarray
    """1 for each stratum that the series covers, in a shape that broadcasts over the regions."""
    region: int | None
    loss: AbstractLoss
    """For `"auto"`, the squared loss, which stands unless a fit finds a reason for the log."""
    notes: tuple[Finding, ...] = ()

    @property
    def day(self) -> float:
        """In the timeline's unit."""
        return 1 / self.calendar.days

    @property
    def chooses_loss(self) -> bool:
        return is_auto(self.spec.loss)

    @property
    def spans(self) -> Values:
        return self.times - (self.times - self.period if self.starts is None else self.starts)

    @property
    def has_weekdays(self) -> bool:
        is_daily = self.starts is not None and np.isclose(self.period, self.day)
        return bool(is_daily) and len(self.times) >= 21

    def periods_after(self, times: Values | float, count: np.ndarray | int) -> Values:
        """The times so many periods later, or earlier."""
        if not self.months:
            return np.atleast_1d(times + self.period * count)
        day = np.timedelta64(1, "D")
        first_days = self.calendar.dates(np.atleast_1d(times)) + day
        ends = months_later(first_days, self.months * count) - day
        # With the series' own dates, so that the calendar treats them all alike.
        dates = np.append(ends, self.calendar.dates(self.published[0]))
        return self.calendar.times(dates)[: len(ends)]

    def named(self, times: Values) -> str:
        """The first few of these rows, by their dates."""
        dates = self.calendar.dates(times)
        is_dated = self.calendar.origin is not None
        return listing(
            dates.astype("datetime64[D]") if is_dated else map("time {:g}".format, dates), 4
        )

    def until(self, time: float) -> "Series":
        """Its first rows."""
        rows = slice(np.searchsorted(self.times, time + 1e-9))
        starts = None if self.starts is None else self.starts[rows]
        return replace(self, times=self.times[rows], values=self.values[rows], starts=starts)

    def as_of(self, time: float) -> "Series":
        """As it would have been read when only the rows up to this time were out."""
        times, values = self.published
        count = np.searchsorted(times, time + 1e-9)
        return self.holding(times[:count], values[:count])

    def by_week(self, values: Values, saturday: float) -> tuple[Values, Values]:
        """The Saturdays, and the weeks' totals of these rows; or for a level, its value then.

        A week that lacks a row is left out.
        """
        week = 7 * self.day
        weeks = np.ceil((self.times - saturday) / week - 1e-9).astype(int)
        if self.starts is None:
            is_saturday = np.isclose(self.times, saturday + week * weeks)
            return self.times[is_saturday], values[is_saturday]
        last = int(np.floor((self.published[0][-1] - saturday) / week + 1e-9))
        ends = saturday + week * np.arange(weeks[0], last + 1)
        totals = np.bincount(weeks - weeks[0], values, len(ends))[: len(ends)]
        before = np.append(-np.inf, self.times[:-1])
        is_gap = self.starts > before + 1e-9
        lacks = (before[is_gap, None] < ends) & (self.starts[is_gap, None] > ends - week + 1e-9)
        return ends[~lacks.any(axis=0)], totals[~lacks.any(axis=0)]

    def holding(self, times: Values, values: Values) -> "Series":
        """With these rows, as they were published."""
        series = replace(self, times=times, values=values, published=(times, values))
        if self.spec.kind != "daily" or not len(times):
            return series
        periods = times - self.periods_after(times, -1) if self.months else self.period
        is_daily = bool(np.isclose(self.period, self.day))
        rows = counted_rows(times, values, periods, is_daily, self.spec.batches, self.holds_gaps)
        rows = rows._replace(starts=np.maximum(rows.starts, self.earliest))
        return replace(series, **rows._asdict())


@dataclass(frozen=True, eq=False)
class Data:
    series: tuple[Series, ...]
    calendar: Calendar
    notes: tuple[str, ...]
    hashes: dict[str, str]

    @property
    def end(self) -> float:
        return last_time(self.series)

    @property
    def last_published(self) -> float:
        """After `end`, if the last rows are zeros that await their batch."""
        return max(float(series.published[0][-1]) for series in self.series)

    @property
    def period(self) -> float:
        """The shortest reporting period."""
        return min(series.period for series in self.series)


def last_time(series: Sequence[Series]) -> float:
    return max(float(one.times[-1]) for one in series)


def is_auto(loss: str | AbstractLikelihood) -> bool:
    return isinstance(loss, str) and loss == _AUTO


def _check_loss(loss: object) -> None:
    if isinstance(loss, type) and issubclass(loss, AbstractLikelihood):
        raise InputError(f"loss must be an instance, such as {loss.__name__}(), and not the class.")
    if not isinstance(loss, AbstractLikelihood):
        one_of("loss", loss, [*LOSSES, _AUTO])

"""Observed series, and the quantity of a model that each one measures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ...aliases import NumbersLike
from ...arrays import flag, positive
from ...errors import InputError, listing, one_of
from ...study.calendar import Calendar
from ...study.periods import months_later
from ..free import Free
from ..likelihood import AbstractLikelihood
from ..losses import LOSSES, AbstractLoss, LogLoss, NegativeBinomialLoss, Values, offset_for
from .periods import Finding, counted_rows, increments
from .quantities import Quantity

KINDS = ("active", "daily", "cumulative")


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed series.

    Args:
        data: A pandas Series indexed by date or by model time, or plain values for times 0, 1, 2,
            ... NaN marks a missing day. A function that returns either is called when the fit
            begins. A DataFrame has such a series for each region or stratum that heads a column,
            or for each pair of them.
        of: A compartment, a flow's name, or a list of either to be summed; the infected by default.
            Or an expression of the state, such as `"R / N"`.
        kind: `"active"` for people in compartments. For flows, `"daily"` is the count in the
            reporting period that ends at each time, and `"cumulative"` the running total,
            which is fitted by its increments.
        region: One region; all of them, summed, by default.
        stratum: One stratum, or all that have one label, such as an age; likewise.
        reporting: The share of the quantity that is reported, or `Free(start=...)` to fit it.
        loss: `"squared"`, `"log"`, `"poisson"`, `"negative-binomial"`, `"binomial"`, or `"auto"`:
            the negative binomial for whole numbers and else the log, with `weekdays` and
            `outliers`. Or a likelihood of your own: an instance of an `AbstractLikelihood`.
        name: For tables and plots.
        delay: The mean time until an event is reported. It varies by half of that.
        dated: Whether each date is the `"start"` or the `"end"` of the period that its row counts.
            By default the end, unless the dates are months, weeks or a `PeriodIndex`.
        batches: Whether zeros and missing rows of new counts are days without a report, which the
            next row holds. By default only where the series shows that pattern, with a warning.
        trials: For the binomial loss, each row's denominator: one number, or as `data` is given.
        sd: For the squared or the log loss, the noise's standard deviation, if it is known.
        weekdays: Whether daily counts have weekday effects. By default under the loss `"auto"`,
            and under any other where they show them.
        outliers: Whether wild rows lose their weight, and the size of the noise may drift. By
            default, under the loss `"auto"`.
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
    trials: NumbersLike | Callable[[], NumbersLike] = None
    sd: float | None = None
    weekdays: bool | None = None
    outliers: bool | None = None

    def __post_init__(self) -> None:
        one_of("kind of observation", self.kind, KINDS)
        _check_loss(self.loss)
        if not isinstance(self.reporting, Free):
            positive("reporting", self.reporting)
        if self.delay is not None:
            positive("delay", self.delay)
        if self.dated is not None:
            one_of("value of dated:", self.dated, ["start", "end"])
        for name in ("batches", "weekdays", "outliers"):
            is_on = getattr(self, name) is not None and flag(name, getattr(self, name))
            if is_on and name != "outliers" and self.kind == "active":
                raise InputError(f'Only new counts, of the kind "daily", have {name}.')
        if (self.trials is None) == (self.loss == "binomial"):
            raise InputError('The loss "binomial" and `trials`, its denominators, go together.')
        if self.trials is not None and self.kind != "active":
            raise InputError(
                'Binomial counts have the kind "active", and observe a share at each date, such as '
                '"R / N" or "incidence(variant, 7) / incidence(cases, 7)".'
            )
        if self.sd is not None and positive("sd", self.sd) and self.loss not in ("squared", "log"):
            raise InputError('`sd` goes with the loss "squared" or "log".')
        if self.outliers and isinstance(self.loss, AbstractLikelihood):
            raise InputError("A likelihood of your own takes no `outliers`: give it heavy tails.")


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
    quantity: Quantity
    region: int | None
    likelihood: AbstractLoss | None
    """The one that was chosen, or `None` for `"auto"`."""
    by_increments: bool = False
    """Whether the rows are the increments of the running total that was published."""
    denominators: Mapping[float, float] | None = None
    """The trials at each time."""
    first_gap: float | None = None
    """The period of the first row, if it is a difference of totals that were not given."""
    notes: tuple[Finding, ...] = ()

    @cached_property
    def trials(self) -> Values | None:
        if self.denominators is None:
            return None
        return np.array([self.denominators[time] for time in self.times])

    @cached_property
    def loss(self) -> AbstractLoss:
        """It depends on these rows alone, so that a backtest learns nothing from later ones."""
        loss = self.likelihood or (NegativeBinomialLoss() if self.is_whole else LogLoss())
        return replace(loss, offset=offset_for(self.values), trials=self.trials)

    @property
    def is_whole(self) -> bool:
        return np.array_equal(self.values, self.values.round())

    @cached_property
    def shown(self) -> "Series":
        """As tables and plots have it: a running total as it was published."""
        if not self.by_increments:
            return self
        times, values = self.published
        return replace(self, times=times, values=values, starts=None, by_increments=False)

    @property
    def day(self) -> float:
        """In the timeline's unit."""
        return 1 / self.calendar.days

    @property
    def spans(self) -> Values:
        return self.times - (self.times - self.period if self.starts is None else self.starts)

    @property
    def is_daily(self) -> bool:
        """Whether it has the three weeks of daily counts in which weekdays can be told apart."""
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

    def keeping(self, rows: np.ndarray) -> "Series":
        starts = None if self.starts is None else self.starts[rows]
        return replace(self, times=self.times[rows], values=self.values[rows], starts=starts)

    def until(self, time: float) -> "Series":
        return self.keeping(self.times <= time + 1e-9)

    def holding(self, times: Values, values: Values) -> "Series":
        """With these rows, as they were published."""
        series = replace(self, times=times, values=values, published=(times, values))
        if self.spec.kind != "daily" and not self.by_increments:
            return series
        opening = None if self.first_gap is None else times[:1] - self.first_gap
        if self.by_increments:
            times, values, opening = increments(times, values, self.period, not self.quantity.flows)
        if not len(times):
            return replace(series, times=times, values=values, starts=times)
        periods = times - self.periods_after(times, -1) if self.months else self.period
        is_daily = bool(np.isclose(self.period, self.day))
        holds_gaps = self.holds_gaps or self.by_increments
        rows = counted_rows(
            times, values, periods, is_daily, self.spec.batches, holds_gaps, opening
        )
        if self.quantity.flows:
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
    def period(self) -> float:
        return shortest_period(self.series)


def shortest_period(series: Sequence[Series]) -> float:
    """A survey or two have no period of their own, beside a longer series."""
    regular = [one for one in series if len(one.published[0]) > 2]
    return min(one.period for one in regular or series)


def last_time(series: Sequence[Series]) -> float:
    return max((float(one.times[-1]) for one in series if len(one.times)), default=-np.inf)


def _check_loss(loss: object) -> None:
    if isinstance(loss, type) and issubclass(loss, AbstractLikelihood):
        raise InputError(f"loss must be an instance, such as {loss.__name__}(), and not the class.")
    if not isinstance(loss, AbstractLikelihood):
        one_of("loss", loss, [*LOSSES, "auto"])

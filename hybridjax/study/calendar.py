"""Between dates and a model's time, in the unit of its timeline."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import NumbersLike
from ..arrays import has_dates, is_date, numbers
from ..errors import InputError, brief
from ..labels.reading import is_pandas

_MONTH = 365.25 / 12
_SPELLINGS = {
    1 / 1440: "minute min",
    1 / 24: "hour hr h",
    1: "day d",
    7: "week wk w",
    14: "fortnight biweek",
    _MONTH: "month mo",
    3 * _MONTH: "quarter",
    12 * _MONTH: "year yr y",
    120 * _MONTH: "decade",
}
_DAYS = {word: days for days, words in _SPELLINGS.items() for word in words.split()}


def days_in(unit: str | None) -> float | None:
    """The length of the unit, or `None` for an unknown word. Time without a unit is in days."""
    return _DAYS.get("day" if unit is None else unit.strip().lower().removesuffix("s"))


@dataclass(frozen=True)
class Calendar:
    """A year has 365.25 days, and a month a twelfth of that.

    A date's time is its days since the origin, over the days of the unit. Calendar months and
    years differ in length, so there are two exceptions, in which dates fall on whole months: dates
    that are all a whole number of units after the origin, and a regular series whose dates are all
    a whole number of months after it. A date that is merely near such a day is never moved.

    Attributes:
        origin: The date of time 0, if there is one.
        days: The length of the unit of time.
    """

    origin: datetime.date | None
    days: float = 1.0

    def dates(self, times: NumbersLike) -> np.ndarray:
        """Without an origin, the times themselves."""
        times = np.asarray(times, float)
        if self.origin is None:
            return times
        months = times * self.days / _MONTH
        if self.days >= _MONTH and np.allclose(months, np.round(months), rtol=0, atol=1e-6):
            return self._after_months(np.round(months).astype(int))
        seconds = np.round(times * self.days * 86400).astype("timedelta64[s]")
        return np.datetime64(self.origin, "s") + seconds

    def times(self, dates: ArrayLike) -> np.ndarray:
        """Of the rows of a series."""
        dates = np.asarray(dates, "datetime64[s]")
        months = self._whole_months(dates)
        if months is not None and _is_regular(months):
            return months / self._months_a_unit
        return self._times(dates)

    def on_clock(self, key: str, value: NumbersLike) -> NumbersLike:
        """With its time in place of each date, alone or in a list, a dict or a pandas Series."""
        if not has_dates(value):
            return value
        if isinstance(value, Mapping):
            return {name: self.on_clock(f"{key}.{name}", entry) for name, entry in value.items()}
        if self.origin is None:
            raise InputError(
                f"{key} is a date, so give timeline.date, the date of time 0; got {brief(value)}."
            )
        given = np.asarray(value) if hasattr(value, "dtype") else np.array(value, object)
        is_dated = np.array([is_date(entry) for entry in given.flat])
        times = np.zeros(given.size)
        dates = [_instant(key, entry) for entry in given.ravel()[is_dated]]
        times[is_dated] = self._times(np.array(dates, "datetime64[s]"))
        if not is_dated.all():
            times[~is_dated] = numbers(key, given.ravel()[~is_dated].tolist(), -np.inf)
        if is_pandas(value):
            return type(value)(times, value.index)
        return times.reshape(given.shape)[()]

    @property
    def _months_a_unit(self) -> int:
        return round(self.days / _MONTH)

    def _times(self, dates: np.ndarray) -> np.ndarray:
        months = self._whole_months(dates)
        if months is not None and not (months % self._months_a_unit).any():
            return months / self._months_a_unit
        return self._days_to(dates) / self.days

    def _days_to(self, dates: np.ndarray) -> np.ndarray:
        return (dates - np.datetime64(self.origin, "s")) / np.timedelta64(1, "D")

    def _whole_months(self, dates: np.ndarray) -> np.ndarray | None:
        """How many after the origin each is, if the unit is made of months and all are whole."""
        if self.days < _MONTH:
            return None
        months = np.round(self._days_to(dates) / _MONTH).astype(int)
        return months if np.all(self._after_months(months) == dates) else None

    def _after_months(self, months: np.ndarray) -> np.ndarray:
        """The origin's day of the month, or each month's last if the origin is that of its own."""
        assert self.origin is not None
        day = np.timedelta64(1, "D")
        month = np.datetime64(self.origin, "M") + months.astype("timedelta64[M]")
        first = month.astype("datetime64[D]")
        last = (month + np.timedelta64(1, "M")).astype("datetime64[D]") - day
        starts_on_last = (self.origin + datetime.timedelta(1)).day == 1
        dates = last if starts_on_last else np.minimum(first + (self.origin.day - 1) * day, last)
        return dates.astype("datetime64[s]")


def _is_regular(months: np.ndarray) -> bool:
    """Whether there are three or more, and most follow each other at one step. Rows may lack."""
    gaps = np.diff(np.unique(months))
    return len(gaps) >= 2 and bool(np.mean(gaps == gaps.min()) > 0.5)


def _instant(key: str, date: object) -> datetime.datetime:
    """With its time of day, on the local clock."""
    try:
        return datetime.datetime.fromisoformat(str(date)).replace(tzinfo=None)
    except ValueError:
        raise InputError(f"{key} must be a date such as 2020-03-02; got {brief(date)}.") from None

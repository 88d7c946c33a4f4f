"""Between dates and a model's time, in the unit of its timeline."""

import datetime
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import NumbersLike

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

    Monthly or yearly dates are the exception: they fall on whole months.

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
        elapsed = np.asarray(dates, "datetime64[s]") - np.datetime64(self.origin, "s")
        days = elapsed / np.timedelta64(1, "D")
        months = np.round(days / _MONTH)
        is_near_months = np.abs(days - months * _MONTH).max() < 4
        is_one_a_month = len(np.unique(months)) == len(months)
        if self.days >= _MONTH and is_near_months and is_one_a_month:
            return months / round(self.days / _MONTH)
        return days / self.days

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

"""A count is compared with the model at the last day of its period, however its row is dated."""

import datetime
import re
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ..notes import Guess
from .periods import WEEK, TimeName, end_named_by, months_apart, months_later, spacing

_Table = TypeVar("_Table", bound=pd.Series | pd.DataFrame)
_DAY = pd.Timedelta(days=1)
_WEEK_STARTS = {frozenset([0]): "Mondays", frozenset([6]): "Sundays"}
_EARLIEST_YEAR = 1000


def dated_by_ends(
    data: _Table,
    kind: str,
    dated: str | None,
    notes: list[str],
    origin: datetime.date | None = None,
) -> _Table:
    """The rows, in order of time. People in compartments stay at a period's first day.

    Args:
        dated: Which end of its period each date is, if the user said so.
        notes: Gains a guess, if one was made.
        origin: The study's first date, or else that of any of its data.
    """
    data = cast(_Table, data.sort_index())
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        starts, after = index.to_timestamp(), (index + 1).to_timestamp()
        ends = after - _DAY if np.all(after - starts >= _DAY) else after
        length = float((after.to_numpy()[0] - starts.to_numpy()[0]) / np.timedelta64(1, "D"))
        return _with_index(data, starts if kind == "active" and dated is None else ends, length)
    if data.attrs.get("holds_gaps"):  # the differences of a running total are dated as it is
        kind = "cumulative"
    name = index.name
    is_as_read = isinstance(name, TimeName) and np.isin(index.to_numpy(), name.times).all()
    heading = cast(TimeName, name).heading if is_as_read else str(name)
    if dated is None and kind != "active" and len(index) > 1:
        dated = _inferred(index, heading, kind, notes, origin)
    if dated != "start":
        return data
    if not isinstance(index, pd.DatetimeIndex):
        return _with_index(data, index + spacing(np.asarray(index, float)))
    if months := months_apart(index.to_numpy()):
        months = 1 if heading == "month start" and kind == "daily" else months
        ends = pd.DatetimeIndex(months_later(index.to_numpy(), months)) - _DAY
        return _with_index(data, ends, 30 if heading == "month start" else None)
    period = spacing(np.asarray((index - index[0]) / _DAY)) * _DAY
    period = min(period, 7 * _DAY) if heading == "week start" else period
    return _with_index(
        data,
        index + (period - _DAY if period >= _DAY else period),
        7 if heading == "week start" else None,
    )


def _with_index(data: _Table, index: pd.Index, days: float | None = None) -> _Table:
    """`days` is the length of a period, if the labels state it."""
    moved = data.copy()
    moved.index = index.rename(None)
    moved.attrs = moved.attrs | {"period_days": days}
    return moved


def _inferred(
    index: pd.Index, heading: str, kind: str, notes: list[str], origin: datetime.date | None
) -> str:
    """By the title of the dates, or else by the days that they fall on."""
    named = end_named_by(heading)
    title = heading.lower()

    def guessed(dated: str, what: str) -> str:
        guess = f"its rows are dated by {what}, and each is taken for the {dated} of its period."
        notes.append(Guess(f'{guess} Say which it is with dated="start" or "end" (--dated).'))
        return dated

    if not isinstance(index, pd.DatetimeIndex):
        if title == "year" and kind == "daily" and index[0] > _EARLIEST_YEAR:
            return guessed("end", f"years from {index[0]:g}")
        return named if named and re.search("week|month|year|period", title) else "end"
    months = months_apart(index.to_numpy())
    weekday = _WEEK_STARTS.get(frozenset(date.weekday() for date in index))
    if named:
        return named
    names_period = title in {"month", "quarter", "year"}
    since = f"from {index[0]:%Y-%m-%d}"
    if months and kind == "daily" and names_period:
        return "start"
    if months > 1 and months_later(index.to_numpy()[0], -months) == np.datetime64(origin):
        return "end"  # the study's own quarters or years, each dated when it is over
    if months and (kind == "daily" or names_period):
        return guessed("start", f"the first days of months {since}")
    if kind == "daily" and all(date.day == 15 for date in index):
        return guessed("end", f"the middles of months {since}, and not by the months")
    if weekday and kind == "daily" and WEEK.search(title):
        return guessed("start" if weekday == "Mondays" else "end", f"{weekday} {since}")
    return "end"

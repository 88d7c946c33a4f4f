"""A count is compared with the model at the last day of its period, however its row is dated."""

import re
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ..notes import Guess
from ..study.periods import end_named_by, months_apart, months_later, spacing

_Table = TypeVar("_Table", bound=pd.Series | pd.DataFrame)
_DAY = pd.Timedelta(days=1)


def dated_by_ends(data: _Table, kind: str, dated: str | None, notes: list[str]) -> _Table:
    """The rows, in order of time. People in compartments stay at a period's first day.

    Args:
        dated: Which end of its period each date is, if the user said so.
        notes: Gains a guess, if one was made.
    """
    data = cast(_Table, data.sort_index())
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        starts, after = index.to_timestamp(), (index + 1).to_timestamp()
        ends = after - _DAY if np.all(after - starts >= _DAY) else after
        return _with_index(data, starts if kind == "active" and dated is None else ends)
    if dated is None and kind != "active" and len(index) > 1:
        dated = _inferred(data, kind, notes)
    if dated != "start":
        return data
    if not isinstance(index, pd.DatetimeIndex):
        return _with_index(data, index + spacing(np.asarray(index, float)))
    if months := months_apart(index.to_numpy()):
        months = 1 if data.attrs.get("by_month") and kind == "daily" else months
        return _with_index(data, pd.DatetimeIndex(months_later(index.to_numpy(), months)) - _DAY)
    period = spacing(np.asarray((index - index[0]) / _DAY)) * _DAY
    period = min(period, 7 * _DAY) if data.attrs.get("by_week") else period
    return _with_index(data, index + (period - _DAY if period >= _DAY else period))


def _with_index(data: _Table, index: pd.Index) -> _Table:
    moved = data.copy()
    moved.index = index.rename(None)
    moved.attrs = {}
    return moved


def _inferred(data: pd.Series | pd.DataFrame, kind: str, notes: list[str]) -> str:
    """By what the reader saw, by the title of the dates, or else by the days that they fall on."""
    index, about = data.index, data.attrs
    title = str(about.get("time_title") or index.name).lower()
    if not isinstance(index, pd.DatetimeIndex):
        return end_named_by(title) or "end"
    is_monthly = months_apart(index.to_numpy()) > 0
    weekdays = {date.weekday() for date in index}
    weekday = "Monday" if weekdays == {0} else "Sunday" if weekdays == {6} else None
    is_week_start = weekday is not None
    if (about.get("by_month") and is_monthly) or (about.get("by_week") and is_week_start):
        return "start"
    if named := end_named_by(about.get("time_title") or index.name):
        return named
    if is_monthly and re.search("month|quarter|year", title):
        return "start"
    if kind != "daily" or not (is_monthly or (is_week_start and "week" in title)):
        return "end"
    dated = "start" if is_monthly or weekday == "Monday" else "end"
    period = "first days of months" if is_monthly else f"{weekday}s"
    notes.append(
        Guess(
            f"its dates from {index[0]:%Y-%m-%d} on are all {period}, and each is taken for the "
            f'{dated} of its period. Say which it is with dated="start" or "end" (--dated).'
        )
    )
    return dated

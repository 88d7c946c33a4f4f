"""A count is compared with the model at the last day of its period, however its row is dated."""

import re
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ..notes import Guess
from ..study.periods import end_named_by, months_apart, months_later, spacing

_Table = TypeVar("_Table", bound=pd.Series | pd.DataFrame)
_DAY = pd.Timedelta(days=1)
_WEEK_STARTS = {frozenset([0]): "Mondays", frozenset([6]): "Sundays"}
_EARLIEST_YEAR = 1000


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
    named = end_named_by(about.get("time_title") or index.name)
    title = str(about.get("time_title") or index.name).lower()

    def guessed(dated: str, what: str) -> str:
        guess = f"its rows are dated by {what}, and each is taken for the {dated} of its period."
        notes.append(Guess(f'{guess} Say which it is with dated="start" or "end" (--dated).'))
        return dated

    if not isinstance(index, pd.DatetimeIndex):
        if title == "year" and kind == "daily" and index[0] > _EARLIEST_YEAR:
            return guessed("end", f"years from {index[0]:g}")
        return named if named and re.search("week|month|year|period", title) else "end"
    is_monthly = months_apart(index.to_numpy()) > 0
    weekday = _WEEK_STARTS.get(frozenset(date.weekday() for date in index))
    if (about.get("by_month") and is_monthly) or (about.get("by_week") and weekday):
        return "start"
    if named:
        return named
    names_period = title in {"month", "quarter", "year"}
    since = f"from {index[0]:%Y-%m-%d}"
    if is_monthly and kind == "daily" and names_period:
        return "start"
    if is_monthly and (kind == "daily" or names_period):
        return guessed("start", f"the first days of months {since}")
    if weekday and kind == "daily" and "week" in title:
        return guessed("start" if weekday == "Mondays" else "end", f"{weekday} {since}")
    return "end"

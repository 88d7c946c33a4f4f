"""From a pandas or xarray table to the times and values of an input, with its gaps filled."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..aliases import NumbersLike, PlaceValue
from ..arrays import increasing, is_traced
from ..errors import InputError, brief, listing
from ..labels.reading import Value, is_pandas, is_xarray, read_value
from .periods import months_apart, months_later

_MOST_VALUES = 20_000_000
_SECONDS_A_DAY = 86400


class Table(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    columns: "Value | None"
    gaps: str
    """The first times at which a value was assumed, if any was."""


def check_size(name: str, labels: int, times: int) -> None:
    """Each label has a value at every time, however few its own rows are."""
    if labels * times > _MOST_VALUES:
        raise InputError(
            f"{name} has {labels:,} labels and {times:,} times, which make {labels * times:,} "
            f"values; the limit is {_MOST_VALUES:,}. Do the labels name regions or strata?"
        )


def from_table(table: PlaceValue, interpolation: str, missing: str | None) -> Table:
    import pandas as pd

    if is_xarray(table):
        along = next((name for name in ("time", "date") if name in table.dims), table.dims[0])
        others = [name for name in table.dims if name != along]
        table = table.to_series().unstack(others) if others else table.to_series()
    elif isinstance(table, Mapping) and table and all(map(is_pandas, table.values())):
        times = {time for series in table.values() for time in series.index}
        check_size("The input", len(table), len(times))
        table = pd.concat(table, axis=1, sort=True)
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(
            "An input is a pandas Series or DataFrame by time, or Input(values, times); "
            f"got {brief(table)}."
        )
    table = table.loc[table.index.notna()].sort_index()
    index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    index = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
    try:
        values = pd.DataFrame(table).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"An input's values must be numbers; got {brief(table)}.") from None

    seconds, is_dated = checked_times(np.asarray(index))
    clock = np.array(seconds)
    absent = _absent_times(clock, is_dated, is_regular=missing == "zero")
    gaps = clock[:0]
    if missing == "zero":
        check_size("The input", values.shape[1], len(clock) + len(absent))
        given = pd.DataFrame(values, clock)
        clock = np.union1d(clock, absent)
        filled = given.reindex(clock).fillna(0.0).to_numpy()
    else:
        filled = np.column_stack([_bridged(clock, column, interpolation) for column in values.T])
        if missing is None:  # a gap that is filled with 0 is right either way
            held = absent[filled[np.searchsorted(clock, absent) - 1].any(axis=1)]
            gaps = np.union1d(held, clock[(np.isnan(values) & (filled != 0)).any(axis=1)])
        has_value = ~np.isnan(values).all(axis=1)
        clock, filled = clock[has_value], filled[has_value]

    named = listing(as_given(gaps, True).astype("datetime64[D]") if is_dated else gaps, 5)
    if table.ndim == 1:
        return Table(as_given(clock, is_dated), filled[:, 0], None, named)
    positions = pd.Series(np.arange(filled.shape[1]), table.columns)
    columns = read_value("An input's columns", positions)
    return Table(as_given(clock, is_dated), filled, columns, named)


def as_given(clock: np.ndarray, is_dated: bool) -> np.ndarray:
    return clock.astype("int64").astype("datetime64[s]") if is_dated else clock


def _absent_times(clock: np.ndarray, is_dated: bool, is_regular: bool) -> np.ndarray:
    """The times at which a regular series has no row. Its step divides all of its gaps.

    Unless it is known to be regular, it must have rows on two days running, or in a third of its
    weeks or months. Otherwise its rows are just the times at which a value changes.
    """
    if len(clock) < (2 if is_regular else 3):
        return clock[:0]
    steps = np.diff(clock)
    is_whole = np.array_equal(steps, steps.round())
    step = np.gcd.reduce(steps.astype("int64")) if is_whole else steps.min()
    day = _SECONDS_A_DAY if is_dated else 1
    grid = _monthly_grid(as_given(clock, True)) if is_dated else None
    is_daily = steps.min() == step == day
    if grid is None:
        count = round(np.ptp(clock) / step)
        if not (is_regular or is_daily or step == 7 * day) or (
            count > _MOST_VALUES and not is_regular
        ):
            return clock[:0]
        check_size("The input", 1, count)
        grid = clock[0] + step * np.arange(count)
    nearest = np.round(np.interp(grid, clock, np.arange(len(clock)))).astype(int)
    absent = grid[np.abs(grid - clock[nearest]) > 1e-6 * step]
    is_dense = len(clock) > max(3, len(grid) / 3)
    return absent if is_regular or is_daily or is_dense else clock[:0]


def _monthly_grid(dates: np.ndarray) -> np.ndarray | None:
    """In seconds, if the dates are all the same day of their months, or all the last."""
    for offset in (dates[0] - dates[0].astype("datetime64[M]"), np.timedelta64(-1, "D")):
        if months_apart(dates - offset):
            months = (dates - offset).astype("datetime64[M]").astype(int)
            later = np.arange(0, np.ptp(months), np.gcd.reduce(np.diff(months)))
            return (months_later(dates[0] - offset, later) + offset).astype("int64")
    return None


def _bridged(times: np.ndarray, values: np.ndarray, interpolation: str) -> np.ndarray:
    """A column has the same curve as it would on its own times."""
    known = np.flatnonzero(~np.isnan(values))
    if not known.size:
        raise InputError("A column of an input has no values.")
    if interpolation == "linear":
        return np.interp(times, times[known], values[known])
    latest = np.searchsorted(times[known], times, side="right") - 1
    return values[known[np.maximum(latest, 0)]]


def checked_times(given: NumbersLike) -> tuple[tuple[float, ...], bool]:
    """The times as numbers, and whether they were dates."""
    if is_traced(given):
        raise InputError("An input's times must be plain numbers or dates. Use a Schedule.")
    times = np.asarray(given)
    is_dated = times.dtype.kind in "MOU"
    if is_dated:
        try:
            dates = times.astype(str).astype("datetime64[s]")
        except ValueError:
            dates = None
        if dates is None or np.isnat(dates).any() or np.char.isdigit(times.astype(str)).any():
            raise InputError(
                f"An input's times must be numbers, or dates such as 2020-03-02; "
                f"got {brief(given)}."
            )
        if (np.diff(dates) <= np.timedelta64(0, "s")).any():
            raise InputError("An input's dates must be increasing, with none repeated.")
        times = dates.astype("int64")
    return tuple(increasing("An input's times", times).tolist()), is_dated

"""Series from data that rates read by name, such as doses a day or a mobility index."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import increasing, is_traced
from ..errors import InputError, brief, one_of
from ..labels.alignment import aligned, aligned_rows, reordered
from ..labels.places import Places
from ..labels.reading import Value, is_pandas, is_xarray, read_rows, read_value
from .timeline import Timeline

Interpolation = Literal["step", "linear"]


class Input(eqx.Module):
    """A series that rates, rules and outcomes read by its name, as they do a parameter.

    Before its first time it has its first value, and after its last time its last. Results are
    differentiable in its values and its scale.

    Args:
        values: A pandas Series by date or by model time; or a DataFrame whose columns are regions,
            strata or both; or a DataArray. NaN marks a missing value. With `times`, an entry for
            each, as in a `Schedule`.
        times: Numbers or dates, for values that have none of their own.
        interpolation: `"step"` holds each value until the next time, and `"linear"` joins them.
        scale: A factor on all the values: a number, or one for each region or stratum.
    """

    values: Numbers
    scale: Numbers
    interpolation: str = eqx.field(static=True)
    _times: tuple[float, ...] = eqx.field(static=True)
    """For dates, in seconds from 1970."""
    _is_dated: bool = eqx.field(static=True)
    _columns: "Value | None"
    """The position of each column of `values` under its labels, until a study aligns them."""

    __getattribute__ = object.__getattribute__  # as for a rule

    def __init__(
        self,
        values: PlaceValue,
        times: NumbersLike = None,
        *,
        interpolation: Interpolation = "step",
        scale: PlaceValue = 1.0,
    ) -> None:
        self.interpolation = one_of("interpolation", interpolation, ["step", "linear"])
        self.scale = read_value("An input's scale", scale, -math.inf)
        self._columns = None
        if times is None:
            times, values, self._columns = _from_table(values, interpolation)
        self._times, self._is_dated = _checked_times(times)
        self.values = self._one_a_time(values)

    @property
    def times(self) -> np.ndarray:
        """Numbers, or dates."""
        times = np.array(self._times)
        return times.astype("int64").astype("datetime64[s]") if self._is_dated else times

    def _one_a_time(self, values: PlaceValue) -> Numbers:
        rows = read_rows("An input's values", values)
        count = len(rows) if isinstance(rows, tuple) or rows.ndim else 0
        if count != len(self._times):
            raise InputError(f"An input has {len(self._times)} times, and needs a value for each.")
        return rows

    def _replaced(self, /, **changes: PlaceValue) -> "Input":
        """A copy with other `values`, or another `scale`."""
        new = copy.copy(self)
        if "values" in changes:
            vars(new).update(values=self._one_a_time(changes["values"]), _columns=None)
        if "scale" in changes:
            vars(new).update(scale=read_value("An input's scale", changes["scale"], -math.inf))
        return new

    def _aligned(self, key: str, places: Places) -> "Input":
        """With its values along the study's strata and regions."""
        if self._columns is None:
            values = aligned_rows(f"{key}.values", self.values, places)
        else:
            values = self.values[:, aligned(key, self._columns, places).astype(int)]
        new = copy.copy(self)
        scale = aligned(f"{key}.scale", self.scale, places)
        vars(new).update(values=values, scale=scale, _columns=None)
        return new

    def _reordered(self, strata: np.ndarray | None, regions: np.ndarray | None) -> "Input":
        values = reordered(self.values, strata, regions, leading=1)
        return self._replaced(values=values, scale=reordered(self.scale, strata, regions))

    def _knots(self, timeline: Timeline) -> np.ndarray:
        """Its times on the study's clock."""
        return timeline._calendar.times(self.times) if self._is_dated else self.times

    def _at(self, time: float, timeline: Timeline) -> np.ndarray:
        """Before scaling."""
        knots = self._knots(timeline)
        values = np.asarray(self.values)
        position = np.interp(time, knots, np.arange(len(knots)))
        row = int(position)
        if self.interpolation == "step" or row == len(knots) - 1:
            return values[row]
        return values[row] + (position - row) * (values[row + 1] - values[row])

    def _concerns(self, timeline: Timeline) -> Iterator[str]:
        """Each as the rest of a sentence about it."""
        if is_traced((self, timeline)):
            return
        knots = self._knots(timeline)
        # A step lasts one period. And a series that is 0 at an end plainly means to stay so.
        period = knots[-1] - knots[-2] if len(knots) > 1 else math.inf
        if knots[0] > timeline.start + 1e-9 and np.any(self.values[0]):
            yield (
                f"starts at time {knots[0]:g}, after the run does, so its first value is used "
                "until then. If that is wrong, give it a value at the start."
            )
        if knots[-1] + period < timeline.end - 1e-9 and np.any(self.values[-1]):
            yield (
                f"ends at time {knots[-1]:g}, and the run at {timeline.end:g}, so its last value "
                "is used from then on. If that is wrong, give it a later value."
            )


def scale_of(name: str) -> str:
    """The parameter through which rules scale an input."""
    return f"inputs.{name}.scale"


def as_inputs(given: Mapping[str, PlaceValue] | None, timeline: Timeline) -> dict[str, Input]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"inputs must be a dict of series by name; got {brief(given)}.")
    inputs = {}
    for name, series in (given or {}).items():
        try:
            inputs[name] = series if isinstance(series, Input) else Input(series)
        except InputError as error:
            raise InputError(f"inputs.{name}: {error}") from None
        if inputs[name]._is_dated and timeline.date is None:
            raise InputError(f"inputs.{name} has dates, so give timeline.date, the date of time 0.")
    return inputs


class _Table(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    columns: "Value | None"


def _from_table(table: PlaceValue, interpolation: str) -> _Table:
    import pandas as pd

    if is_xarray(table):
        along = next((name for name in ("time", "date") if name in table.dims), table.dims[0])
        others = [name for name in table.dims if name != along]
        table = table.to_series().unstack(others) if others else table.to_series()
    elif isinstance(table, Mapping) and table and all(map(is_pandas, table.values())):
        table = pd.concat(table, axis=1, sort=True)
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(
            "An input is a pandas Series or DataFrame by time, or Input(values, times); "
            f"got {brief(table)}."
        )
    table = table.dropna(how="all").sort_index()
    index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    times = np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)
    try:
        values = table.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"An input's values must be numbers; got {brief(table)}.") from None
    if table.ndim == 1:
        return _Table(times, values, None)
    clock = np.array(_checked_times(times)[0])
    filled = [_without_gaps(clock, column, interpolation) for column in values.T]
    positions = pd.Series(np.arange(len(filled)), table.columns)
    return _Table(times, np.column_stack(filled), read_value("An input's columns", positions))


def _without_gaps(times: np.ndarray, values: np.ndarray, interpolation: str) -> np.ndarray:
    """A column has the same curve as it would on its own times."""
    known = np.flatnonzero(~np.isnan(values))
    if not known.size:
        raise InputError("A column of an input has no values.")
    if interpolation == "linear":
        return np.interp(times, times[known], values[known])
    latest = np.searchsorted(times[known], times, side="right") - 1
    return values[known[np.maximum(latest, 0)]]


def _checked_times(given: NumbersLike) -> tuple[tuple[float, ...], bool]:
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

"""Series from data that rates read by name, such as doses a day or a mobility index."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Literal

import equinox as eqx
import numpy as np

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import is_traced
from ..errors import InputError, brief, one_of
from ..labels.alignment import aligned, aligned_rows, reordered
from ..labels.places import Places
from ..labels.reading import Value, read_rows, read_value
from .input_tables import as_given, checked_times, from_table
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
        missing: What NaN and the absent rows of a regular series are: `"zero"`, as for doses, or
            `"skip"`, to pass over them. By default they are passed over, with a warning.
    """

    values: Numbers
    scale: Numbers
    interpolation: str = eqx.field(static=True)
    _times: tuple[float, ...] = eqx.field(static=True)
    """For dates, in seconds from 1970."""
    _is_dated: bool = eqx.field(static=True)
    _gaps: str = eqx.field(static=True)
    """The first times at which a missing value was assumed."""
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
        missing: Literal["zero", "skip"] | None = None,
    ) -> None:
        self.interpolation = one_of("interpolation", interpolation, ["step", "linear"])
        self.scale = read_value("An input's scale", scale, -math.inf)
        self._columns = None
        self._gaps = ""
        if missing is not None:
            one_of("value of missing:", missing, ["zero", "skip"])
        if missing is not None and times is not None:
            raise InputError("`missing` goes with a Series or a DataFrame, and not with `times`.")
        if times is None:
            times, values, self._columns, self._gaps = from_table(values, interpolation, missing)
        self._times, self._is_dated = checked_times(times)
        self.values = self._one_a_time(values)

    @property
    def times(self) -> np.ndarray:
        """Numbers, or dates."""
        return as_given(np.array(self._times), self._is_dated)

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
        if self._gaps:
            yield (
                f"lacks a value at {self._gaps}, and takes it from the rows around. "
                'Say what it is with missing="zero", as for doses, or missing="skip".'
            )
        knots = self._knots(timeline)
        # A step lasts one period. And a series that is 0 at an end plainly means to stay so.
        period = knots[-1] - knots[-2] if len(knots) > 1 else math.inf
        period *= 31 / 28 if 28 <= period * timeline._calendar.days <= 31 else 1  # months differ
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

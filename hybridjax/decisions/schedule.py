"""Piecewise constant parameters: a rule that reads the clock."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import has_dates, increasing, is_traced, numbers
from ..errors import InputError
from ..labels.places import Places
from ..labels.reading import is_pandas, read_rows
from .rule import AbstractRule, Decision, Moment
from .setting import Placed, Setting

FITTED = "fitted"
"""The name of the schedule that holds a fit's piecewise and smooth values."""


class Schedule(AbstractRule):
    """Set parameters on given dates: `Schedule([0, 73], beta=[1.5, 0.6])`.

    The times need not be on the study's timeline, and results are differentiable in them. Before
    the first, the study's own values hold. Where a time is also a decision time, the schedule
    goes first.

    Args:
        times: When each row of values comes into force: times, or dates.
        region: The one region that it sets; all by default.
        **values: For each parameter, one entry a time. An entry is a number, or differs by region
            or stratum as a parameter may. A DataFrame has a row a time; a dict has a list under
            each name.
    """

    times: Numbers
    region: str | None = eqx.field(static=True)
    values: dict[str, Numbers]

    _minds_today: ClassVar[bool] = True

    def __init__(
        self,
        times: NumbersLike,
        *,
        region: str | None = None,
        _values: Mapping[str, PlaceValue] | None = None,
        **values: PlaceValue,
    ) -> None:
        values = {**(_values or {}), **values}  # `self` or `cls` could not be a keyword
        self.region = None if region is None else str(region)
        if has_dates(times):  # they stay dates until a study puts them on its clock
            self.times = np.array(list(times) if np.ndim(times) else [times], object)
        else:
            self.times = increasing("policy.schedule.times", times)
        if not values:
            raise InputError("policy.schedule sets no parameter.")
        self.values = {
            name: _one_a_time(f"policy.schedule.{name}", rows, self.times)
            for name, rows in values.items()
        }

    def __call__(self, moment: Moment) -> Decision:
        values = {name: jnp.asarray(rows)[moment.index] for name, rows in self.values.items()}
        if self.region is None:
            return Decision(values)
        position = Places(moment.regions, numbered=True).find_region(self.region)
        is_here = np.arange(len(moment.regions)) == position
        old = moment.parameters
        return Decision({name: jnp.where(is_here, new, old[name]) for name, new in values.items()})

    def own_times(self) -> Numbers:
        return self.times

    def _replaced(self, /, **changes: PlaceValue) -> "Schedule":
        times = changes.pop("times", self.times)
        region = changes.pop("region", self.region)
        return Schedule(times, region=region, _values=self.values | changes)

    def _placed(self) -> dict[str, Placed]:
        return {name: Placed(rows, by_time=True) for name, rows in self.values.items()}

    def _changes(self) -> tuple[str, ...]:
        return tuple(self.values)

    def _check(self, setting: Setting) -> None:
        if self.region is not None:
            setting.study._places.region(self.region, "region in policy.schedule:")
        for name, rows in self.values.items():
            setting.check_can_set(name, "parameter", "policy.schedule.")
            numbers(f"policy.schedule.{name}", rows, *setting.bounds[name])
            goes_by_region = self.region is not None or rows.ndim > 1
            if goes_by_region and setting.shapes.get(name) == ():
                raise InputError(
                    f"policy.schedule.{name} is for the whole network, and cannot be set by region."
                )

    def _concerns(self, setting: Setting) -> Iterator[str]:
        end = setting.study.timeline.end
        if not is_traced((self.times, end)) and self.times[0] >= end:
            yield (
                f"can never act: its first time is {self.times[0]:g}, and the run ends at {end:g}."
            )


def _one_a_time(key: str, given: PlaceValue, times: Numbers) -> Numbers:
    if is_pandas(given) and given.index.dtype.kind == "M" and has_dates(times):
        given = given.sort_index()  # as the times must be
    rows = read_rows(key, given, times)
    shape = (len(rows),) if isinstance(rows, tuple) else rows.shape
    if shape[:1] != times.shape:
        raise InputError(
            f"{key} has shape {shape}, but there are {len(times)} times: give one value for each."
        )
    return rows

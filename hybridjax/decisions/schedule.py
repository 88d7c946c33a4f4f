"""Piecewise constant parameters: a rule that reads the clock."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..aliases import Numbers
from ..arrays import increasing, is_traced, numbers
from ..errors import InputError, one_of
from ..labels.places import Places
from ..labels.reading import read_rows
from .rule import AbstractRule, Decision, Moment, Placed, Setting


class Schedule(AbstractRule):
    """Set parameters on given dates: `Schedule([0, 73], beta=[1.5, 0.6])`.

    The times need not be on the study's timeline, and results are differentiable in them. Before the
    first, the study's own values hold. Where a time is also a decision time, the schedule goes first.

    Args:
        times: When each row of values comes into force.
        region: The one region that it sets; all by default.
        **values: For each parameter, one entry a time; an entry is a number, or differs by region or stratum
            as a parameter may. A DataFrame has a row a time; a dict has a list under each name.
    """

    times: Numbers
    region: str | None = eqx.field(static=True)
    values: dict[str, Numbers]

    def __init__(self, times: Any, *, region: str | None = None, **values: Any) -> None:
        self.region = None if region is None else str(region)
        self.times = increasing("policy.schedule.times", times)
        self.values = {
            name: read_rows(f"policy.schedule.{name}", rows, self.times)
            for name, rows in values.items()
        }
        if not values:
            raise InputError("policy.schedule sets no parameter.")
        for name, rows in self.values.items():
            shape = (len(rows),) if isinstance(rows, tuple) else rows.shape
            if shape[:1] != self.times.shape:
                raise InputError(
                    f"policy.schedule.{name} has shape {shape}, but there are {len(self.times)} times: "
                    "give one value for each."
                )

    def _replaced(self, **changes: Any) -> "Schedule":
        return Schedule(**({"times": self.times, "region": self.region} | self.values | changes))

    def own_times(self) -> Numbers:
        return self.times

    def _placed(self) -> dict[str, Placed]:
        return {name: Placed(rows, by_time=True) for name, rows in self.values.items()}

    def _changes(self) -> tuple[str, ...]:
        return tuple(self.values)

    def _check(self, setting: Setting) -> None:
        if self.region is not None:
            setting.study._places.region(self.region, "region in policy.schedule:")
        for name, rows in self.values.items():
            one_of("parameter", name, setting.bounds, "policy.schedule.")
            numbers(f"policy.schedule.{name}", rows, *setting.bounds[name])
            if setting.shapes.get(name) == () and (self.region is not None or rows.ndim > 1):
                raise InputError(
                    f"policy.schedule.{name} is for the whole network, and cannot be set by region."
                )

    def _concerns(self, setting: Setting) -> Iterator[str]:
        end = setting.study.timeline.end
        if not is_traced((self.times, end)) and self.times[0] >= end:
            yield f"can never act: its first time is {self.times[0]:g}, and the run ends at {end:g}."

    def __call__(self, moment: Moment) -> Decision:
        values = {name: jnp.asarray(rows)[moment.index] for name, rows in self.values.items()}
        if self.region is not None:
            here = np.arange(len(moment.regions)) == Places(
                moment.regions, numbered=True
            ).find_region(self.region)
            values = {
                name: jnp.where(here, value, moment.parameters[name])
                for name, value in values.items()
            }
        return Decision(values)

"""Piecewise constant parameters: a rule that reads the clock."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import Numbers, check_shape, increasing, numbers
from ..errors import InputError, one_of
from .rule import AbstractRule, Decision, Moment, Setting


class Schedule(AbstractRule):
    """Set parameters on given dates: `Schedule([0, 73], beta=[1.5, 0.6])`.

    The times need not be on the study's timeline, and results are differentiable in them. Before the
    first, the study's own values hold. Where a time is also a decision time, the schedule goes first.

    Args:
        times: When each row of values comes into force.
        region: The one region that it sets; all by default.
        **values: For each parameter, one entry a time; an entry is a number or a list by region.
    """

    times: Numbers
    region: str | None = eqx.field(static=True)
    values: dict[str, Numbers]

    def __init__(self, times: Any, *, region: str | None = None, **values: Any) -> None:
        self.region = None if region is None else str(region)
        self.times = increasing("policy.schedule.times", times)
        self.values = {name: numbers(f"policy.schedule.{name}", v, -math.inf) for name, v in values.items()}
        if not values:
            raise InputError("policy.schedule sets no parameter.")
        for name, rows in self.values.items():
            if rows.shape[:1] != self.times.shape:
                raise InputError(
                    f"policy.schedule.{name} has shape {rows.shape}, but there are {len(self.times)} times: "
                    "give one value for each."
                )

    def _replaced(self, **changes: Any) -> "Schedule":
        return Schedule(**({"times": self.times, "region": self.region} | self.values | changes))

    def own_times(self) -> Numbers:
        return self.times

    def _check(self, setting: Setting) -> None:
        if self.region is not None:
            one_of("region in policy.schedule:", self.region, setting.regions)
        for name, rows in self.values.items():
            if self.region is not None and setting.shapes.get(name) == ():
                raise InputError(f"policy.schedule.{name} is for the whole network, and cannot be set in one region.")
            one_of("parameter", name, setting.bounds, "policy.schedule.")
            numbers(f"policy.schedule.{name}", rows, *setting.bounds[name])
            if name in setting.shapes:
                check_shape(f"An entry of policy.schedule.{name}", rows[0], setting.shapes[name])

    def __call__(self, moment: Moment) -> Decision:
        values = {name: jnp.asarray(rows)[moment.index] for name, rows in self.values.items()}
        if self.region is not None:
            here = np.array(moment.regions) == self.region
            values = {name: jnp.where(here, value, moment.parameters[name]) for name, value in values.items()}
        return Decision(values)

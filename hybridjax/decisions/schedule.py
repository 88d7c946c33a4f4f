"""Piecewise constant parameters: a rule that reads the clock."""

import math
from typing import Any

import jax.numpy as jnp

from ..arrays import Numbers, check_shape, increasing, numbers
from ..errors import InputError, one_of
from .rule import AbstractRule, Decision, Moment, Setting


class Schedule(AbstractRule):
    """Set parameters on given dates: `Schedule([0, 73], beta=[1.5, 0.6])`.

    The times need not be on the study's timeline, and results are differentiable in them. Before the
    first, the study's own values hold. Where a time is also a decision time, the schedule goes first.

    Args:
        times: When each row of values comes into force.
        **values: For each parameter, one entry a time; an entry is a number or a list by region.
    """

    times: Numbers
    values: dict[str, Numbers]

    def __init__(self, times: Any, **values: Any) -> None:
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

    def replace(self, **changes: Any) -> "Schedule":
        return Schedule(**({"times": self.times} | self.values | changes))

    def own_times(self) -> Numbers:
        return self.times

    def check(self, setting: Setting) -> None:
        for name, rows in self.values.items():
            one_of("parameter", name, setting.bounds, "policy.schedule.")
            numbers(f"policy.schedule.{name}", rows, *setting.bounds[name])
            if name in setting.shapes:
                check_shape(f"An entry of policy.schedule.{name}", rows[0], setting.shapes[name])

    def __call__(self, moment: Moment) -> Decision:
        return Decision({name: jnp.asarray(rows)[moment.index] for name, rows in self.values.items()})

"""The general threshold rule, for any model."""

import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import Numbers, check_shape, numbers
from ..errors import InputError, brief, one_of
from ..models.expressions import Expression
from ..models.views import Compartments
from .rule import Decision, Moment, Setting
from .switches import AbstractSwitch, blend
from .trigger import AbstractThresholdRule


class When(AbstractThresholdRule):
    """When this measure passes that level, change this parameter: `When("I / N", 0.01, "beta", 0.5)`.

    Args:
        measure: Text as for a flow's rate, which may also say `prevalence` or `infected`; or a function of
            `(x, p)`. Strata are added up first.
        parameter: What to change. It stays within its bounds.
        value: A number, or one for each region.
        update: `"scale"` multiplies the parameter by `value`, and `"set"` replaces it, only while the rule
            is on. These stack, and other rules go on changing the value underneath. `"multiply"` and
            `"add"` act for good, at each decision that finds the rule on.
        direction: Whether the rule is on `"above"` or `"below"` the threshold.
        scope: `"region"`: each region by its own measure. `"any"`: all regions, when any one passes.
            `"total"`: all regions, by the measure of their sum.
    """

    measure: Any = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: Numbers
    update: str = eqx.field(static=True)
    direction: str = eqx.field(static=True)
    scope: str = eqx.field(static=True)

    def __init__(
        self,
        measure: str | Callable[..., Any],
        threshold: Any,
        parameter: str,
        value: Any,
        *,
        update: Literal["scale", "set", "multiply", "add"] = "scale",
        direction: Literal["above", "below"] = "above",
        scope: Literal["region", "any", "total"] = "region",
        off_threshold: Any = None,
        delay: Any = None,
        min_duration: Any = None,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self.measure = Expression(measure) if isinstance(measure, str) else measure
        if not callable(self.measure):
            raise InputError(f"policy.when.measure must be text or a function of (x, p); got {brief(measure)}.")
        self.parameter = parameter
        self.update = one_of("policy.when.update", update, ["scale", "set", "multiply", "add"])
        self.value = numbers("policy.when.value", value, -math.inf if update in {"set", "add"} else 0.0)
        self.direction = one_of("policy.when.direction", direction, ["above", "below"])
        self.scope = one_of("policy.when.scope", scope, ["region", "any", "total"])
        self._set_trigger("when", threshold, off_threshold, delay, min_duration, switch, self._sign)

    @property
    def _sign(self) -> int:
        return 1 if self.direction == "above" else -1

    def _check(self, setting: Setting) -> None:
        one_of("parameter in policy.when:", self.parameter, setting.bounds)
        self._check_by_region("when", setting)
        if self.update == "set":
            numbers(f"policy.when.value, for {self.parameter},", self.value, *setting.bounds[self.parameter])
        if self.parameter in setting.shapes:
            check_shape("policy.when.value", self.value, setting.shapes[self.parameter])
        elif isinstance(self.measure, Expression):
            raise InputError("Text as policy.when.measure needs a compartment model. Give a function of (x, p).")

    def _measured(self, moment: Moment) -> tuple[Array, bool]:
        """The measure, and whether the parameter answers to the worst of its entries."""
        x = moment.x.pooled(regions=self.scope == "total") if isinstance(moment.x, Compartments) else moment.x
        measure = jnp.asarray(self.measure(x, moment.parameters), float)
        return measure, self.scope == "any" or jnp.ndim(moment.parameters[self.parameter]) == 0

    def start(self, moment: Moment) -> Any:
        return self._first_memory(moment, *self._measured(moment))

    def __call__(self, moment: Moment) -> Decision:
        on, measure, memory, margin = self._trigger(moment, *self._measured(moment), self._sign)
        seen, name = {"measure": measure}, self.parameter
        if self.update in {"scale", "set"}:
            effect = (blend(on, self.value, 1.0), 0.0) if self.update == "scale" else (1 - on, on * self.value)
            return Decision(seen=seen, memory=memory, margin=margin, effects={name: effect})
        old = moment.parameters[name]
        new = jnp.clip(old * self.value if self.update == "multiply" else old + self.value, *moment.bounds[name])
        return Decision({name: blend(on, new, old)}, seen, memory, margin=margin)

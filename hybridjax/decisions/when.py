"""The general threshold rule, for any model."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..arrays import is_traced, numbers
from ..errors import InputError, brief, one_of
from ..labels.reading import read_value
from ..models.expressions import Expression
from ..models.model import hashable
from ..models.views import Compartments
from .pooling import is_additive, pooled_measure
from .rule import Decision, Moment, Placed, Setting
from .switches import AbstractSwitch, blend
from .trigger import AbstractThresholdRule


class When(AbstractThresholdRule):
    """When this measure passes that level, change this parameter: `When("I / N", 0.01, "beta", 0.5)`.

    Args:
        measure: Text as for a flow's rate, which may also say `prevalence` or `infected`; or a function of
            `(x, p)`. Strata are added up, each at its own parameters: `gamma * I` is all recoveries.
        parameter: What to change. It stays within its bounds.
        value: A number, or one for each region or stratum.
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
        self.measure = Expression(measure) if isinstance(measure, str) else hashable(measure)
        if not callable(self.measure):
            raise InputError(
                f"policy.when.measure must be text or a function of (x, p); got {brief(measure)}."
            )
        self.parameter = parameter
        self.update = one_of("policy.when.update", update, ["scale", "set", "multiply", "add"])
        self.value = read_value(
            "policy.when.value", value, -math.inf if update in {"set", "add"} else 0.0
        )
        self.direction = one_of("policy.when.direction", direction, ["above", "below"])
        self.scope = one_of("policy.when.scope", scope, ["region", "any", "total"])
        self._set_trigger("when", threshold, off_threshold, delay, min_duration, switch, self._sign)

    @property
    def _sign(self) -> int:
        return 1 if self.direction == "above" else -1

    def _check(self, setting: Setting) -> None:
        one_of("parameter in policy.when:", self.parameter, setting.bounds)
        if self.update == "set":
            numbers(
                f"policy.when.value, for {self.parameter},",
                self.value,
                *setting.bounds[self.parameter],
            )
        if setting.shapes.get(self.parameter) == () and np.ndim(self.value):
            raise InputError(
                f"policy.when.value must be one number, as {self.parameter} is for the whole network."
            )
        if not setting.shapes and isinstance(self.measure, Expression):
            raise InputError(
                "Text as policy.when.measure needs a compartment model. Give a function of (x, p)."
            )

    def _placed(self) -> dict[str, Placed]:
        return super()._placed() | {"value": Placed(self.value)}

    def _changes(self) -> tuple[str, ...]:
        return (self.parameter,)

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        neutral = {"scale": 1, "multiply": 1, "add": 0}.get(self.update)
        if not is_traced(self.value) and np.all(self.value == neutral):
            yield f'changes nothing: its value is {neutral}, with update = "{self.update}".'
        if neutral == 1 and setting.stays_zero(self.parameter, self):
            yield f'can never act: it multiplies {self.parameter}, which is 0. Use update = "set" or "add".'
        if setting.shapes:
            yield from self._threshold_concerns(setting)
            yield from self._pooling_concerns(setting)

    def _threshold_concerns(self, setting: Setting) -> Iterator[str]:
        if not isinstance(self.measure, Expression) or is_traced(self.threshold):
            return
        model, text = setting.study.model, self.measure.text.strip()
        counted, divided = re.subn(r"\s*/\s*N$", "", text)
        if text != "prevalence" and counted not in {*model.living, "infected"}:
            return
        if self.direction == "below":
            if np.max(self.threshold) <= 0:
                yield f"can never act: {text} cannot fall below {np.max(self.threshold):g}."
        elif divided or text == "prevalence":
            yield from self._share_concerns(text)
        elif np.min(self.threshold) >= (most := setting.study._most_people):
            yield f"can never act: its threshold is {np.min(self.threshold):g}, and there are only {most:g} people."

    def _pooling_concerns(self, setting: Setting) -> Iterator[str]:
        study, total = setting.study, self.scope == "total"
        if (study.strata is None and not total) or is_traced(study.parameters):
            return
        values = study._starting_parameters()
        parameters = {
            name: np.broadcast_to(value, setting.shapes[name]) for name, value in values.items()
        }
        if not is_additive(self.measure, study.model, study.shape, parameters, total):
            over = "regions" if study.strata is None else "strata"
            yield (
                f"has a measure with parameters that differ between {over}, and it is no sum over them, so it has no "
                "clear meaning. Write it as a sum of counts times parameters, which may be divided by N."
            )

    def _measured(self, moment: Moment) -> tuple[Array, bool]:
        """The measure, and whether the parameter answers to the worst of its entries."""
        if isinstance(moment.x, Compartments):
            measure = pooled_measure(
                self.measure, moment.x, moment.parameters, self.scope == "total"
            )
        else:
            measure = jnp.asarray(self.measure(moment.x, moment.parameters), float)
        return measure, self.scope == "any" or jnp.ndim(moment.parameters[self.parameter]) == 0

    def start(self, moment: Moment) -> Any:
        return self._first_memory(moment, *self._measured(moment))

    def __call__(self, moment: Moment) -> Decision:
        on, measure, memory, margin = self._trigger(moment, *self._measured(moment), self._sign)
        seen, name = {"measure": measure}, self.parameter
        if self.update in {"scale", "set"}:
            effect = (
                (blend(on, self.value, 1.0), 0.0)
                if self.update == "scale"
                else (1 - on, on * self.value)
            )
            return Decision(seen=seen, memory=memory, margin=margin, effects={name: effect})
        old = moment.parameters[name]
        new = jnp.clip(
            old * self.value if self.update == "multiply" else old + self.value,
            *moment.bounds[name],
        )
        return Decision({name: blend(on, new, old)}, seen, memory, margin=margin)

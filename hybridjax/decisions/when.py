"""The general threshold rule, for any model."""

import math
import re
from collections.abc import Iterator
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import is_traced, numbers
from ..errors import InputError, brief, one_of
from ..labels.reading import read_value
from ..models.expressions import Expression
from ..models.model import Rate, hashable
from ..models.views import Compartments
from .pooling import is_additive, pooled_measure
from .rule import Decision, Moment
from .setting import Placed, Setting
from .switches import AbstractSwitch, blend
from .threshold import AbstractThresholdRule, Timing

_NEUTRAL_VALUES = {"scale": 1, "multiply": 1, "add": 0}
_OVER_N = re.compile(r"\s*/\s*N$")


class When(AbstractThresholdRule):
    """When this measure passes that level, change this parameter: `When("I", 500, "beta", 0.5)`.

    Args:
        measure: Text as for a flow's rate, which may also say `prevalence` or `infected`; or a
            function of `(x, p)`. Strata are added up, each at its own parameters, so `gamma * I`
            is all recoveries. `incidence(cases)` is the present rate of a flow, and
            `incidence(cases, 7)` its count over the last 7 units of time.
        parameter: What to change. It stays within its bounds. An input can be scaled too.
        value: A number, or one for each region or stratum.
        update: `"scale"` multiplies the parameter by `value`, and `"set"` replaces it, only while
            the rule is on. These stack, and other rules can go on changing the value that they
            act on. `"multiply"` and `"add"` act for good, at each decision that finds the rule on.
        direction: Whether the rule is on `"above"` or `"below"` the threshold.
        scope: `"region"`: each region by its own measure. `"any"`: all regions, when any one
            passes. `"total"`: all regions, by the measure of their sum.
    """

    measure: Rate = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: Numbers
    update: str = eqx.field(static=True)
    direction: str = eqx.field(static=True)
    scope: str = eqx.field(static=True)

    _least_threshold: ClassVar[float] = -math.inf

    def __init__(
        self,
        measure: str | Rate,
        threshold: PlaceValue,
        parameter: str,
        value: PlaceValue,
        *,
        update: Literal["scale", "set", "multiply", "add"] = "scale",
        direction: Literal["above", "below"] = "above",
        scope: Literal["region", "any", "total"] = "region",
        off_threshold: PlaceValue = None,
        delay: NumbersLike = None,
        min_duration: NumbersLike = None,
        switch: AbstractSwitch | None = None,
        timing: Timing = "decisions",
        not_before: NumbersLike = None,
    ) -> None:
        self.measure = Expression(measure) if isinstance(measure, str) else hashable(measure)
        if not callable(self.measure):
            raise InputError(
                f"policy.when.measure must be text or a function of (x, p); got {brief(measure)}."
            )
        self.parameter = parameter
        self.update = one_of("policy.when.update", update, ["scale", "set", "multiply", "add"])
        least_value = -math.inf if update in {"set", "add"} else 0.0
        self.value = read_value("policy.when.value", value, least_value)
        self.direction = one_of("policy.when.direction", direction, ["above", "below"])
        self.scope = one_of("policy.when.scope", scope, ["region", "any", "total"])
        self._set_options(threshold, off_threshold, delay, min_duration, switch, timing, not_before)

    def watch(self, moment: Moment) -> Array:
        """The measure, over the rule's scope."""
        if isinstance(moment.x, Compartments):
            return pooled_measure(self.measure, moment.x, moment.parameters, self.scope == "total")
        return jnp.asarray(self.measure(moment.x, moment.parameters), float)

    def respond(self, moment: Moment, on: Array) -> Decision:
        """Change the parameter as `update` says."""
        name = self.parameter
        if self.update == "scale":
            return Decision(effects={name: (blend(on, self.value, 1.0), 0.0)})
        if self.update == "set":
            return Decision(effects={name: (1 - on, on * self.value)})
        old = moment.parameters[name]
        new = old * self.value if self.update == "multiply" else old + self.value
        return Decision({name: blend(on, jnp.clip(new, *moment.bounds[name]), old)})

    @property
    def _sign(self) -> int:
        return 1 if self.direction == "above" else -1

    @property
    def _takes_steps(self) -> bool:
        return self.update in {"multiply", "add"}

    def _texts(self) -> tuple[Expression, ...]:
        return (self.measure,) if isinstance(self.measure, Expression) else ()

    def _acts_everywhere(self, moment: Moment) -> bool:
        is_one_number = jnp.ndim(moment.parameters[self.parameter]) == 0
        return self.scope == "any" or is_one_number

    def _placed(self) -> dict[str, Placed]:
        return super()._placed() | {"value": Placed(self.value)}

    def _changes(self) -> tuple[str, ...]:
        return (self.parameter,)

    def _reads(self, parameter: str) -> bool:
        return not isinstance(self.measure, Expression) or parameter in self.measure.names

    def _check(self, setting: Setting) -> None:
        name = self.parameter
        if self.update != "scale" or name not in setting.study.inputs:
            setting.check_can_set(name, "parameter in policy.when:")
        if self.update == "set":
            numbers(f"policy.when.value, for {name},", self.value, *setting.bounds[name])
        if setting.shapes.get(name) == () and np.ndim(self.value):
            raise InputError(
                f"policy.when.value must be one number, as {name} is for the whole network."
            )
        if not setting.shapes and isinstance(self.measure, Expression):
            raise InputError(
                "Text as policy.when.measure needs a compartment model. Give a function of (x, p)."
            )

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        neutral = _NEUTRAL_VALUES.get(self.update)
        if not is_traced(self.value) and np.all(self.value == neutral):
            yield f'changes nothing: its value is {neutral}, with update = "{self.update}".'
        if neutral == 1 and setting.stays_zero(self.parameter, self):
            yield (
                f"can never act: it multiplies {self.parameter}, which is 0. "
                'Use update = "set" or "add".'
            )
        if setting.shapes:
            yield from self._threshold_concerns(setting)
            yield from self._pooling_concerns(setting)

    def _threshold_concerns(self, setting: Setting) -> Iterator[str]:
        """Where the measure is plainly a count or a share, and so has known limits."""
        if not isinstance(self.measure, Expression) or is_traced(self.threshold):
            return
        text = self.measure.text.strip()
        counts = {*setting.study.model.living, "infected"}
        is_count = text in counts
        is_share = text == "prevalence" or (not is_count and _OVER_N.sub("", text) in counts)
        lowest, highest = np.min(self.threshold), np.max(self.threshold)
        if self.direction == "below":
            if (is_count or is_share) and highest <= 0:
                yield f"can never act: {text} cannot fall below {highest:g}."
        elif is_share:
            yield from self._share_concerns(text)
        elif is_count and lowest >= setting.study._most_people:
            yield (
                f"can never act: its threshold is {lowest:g}, and there are only "
                f"{setting.study._most_people:g} people."
            )

    def _pooling_concerns(self, setting: Setting) -> Iterator[str]:
        study = setting.study
        pools_regions = self.scope == "total"
        if (study.strata is None and not pools_regions) or is_traced(study):
            return
        parameters = study._values_at(float(study.timeline.start))
        model, reports = study.model, study.reports
        if not is_additive(self.measure, model, study.shape, parameters, pools_regions, reports):
            parts = "regions" if study.strata is None else "strata"
            yield (
                f"has a measure with parameters that differ between {parts}, and it is no sum "
                "over them, so it has no clear meaning. Write it as a sum of counts times "
                "parameters, which may be divided by N."
            )

"""The three decisions of Cantin, Silva & Banos 2022, section 3.4."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp

from ..arrays import Numbers, check_shape, flag, number, numbers, tiny
from ..errors import InputError, one_of
from ..models.views import by_region
from .rule import AbstractRule, Decision, Moment, Setting
from .switches import AbstractSwitch, Hard, blend


class Protection(AbstractRule):
    """Raise the protected fraction `p` in each region whose prevalence I/N is above `threshold` (T1).

    Args:
        threshold: A number, or one for each region.
        step: The paper's d1, likewise.
        update: `"multiply"` gives `p * (1 + step)`, and `"add"` gives `p + step`.
        relax: Lower `p` by the same step while prevalence is below the threshold (the paper's Remark 4).
    """

    threshold: Numbers
    step: Numbers
    update: str = eqx.field(static=True)
    relax: bool = eqx.field(static=True)
    switch: AbstractSwitch

    def __init__(
        self,
        threshold: Any,
        step: Any,
        *,
        update: Literal["multiply", "add"] = "multiply",
        relax: bool = False,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self.threshold = numbers("policy.protection.threshold", threshold)
        self.step = numbers("policy.protection.step", step, 0, 1)
        self.update = one_of("policy.protection.update", update, ["multiply", "add"])
        self.relax = flag("policy.protection.relax", relax)
        self.switch = switch or Hard()

    def check(self, setting: Setting) -> None:
        _check("protection", "p", setting, threshold=self.threshold, step=self.step)

    def __call__(self, moment: Moment) -> Decision:
        p, prevalence = moment.parameters.p, moment.x.prevalence
        change = self.step * p if self.update == "multiply" else self.step
        raised = jnp.minimum(p + change, 1.0)
        lowered = jnp.maximum(p - change, 0.0) if self.relax else p
        on = self.switch(prevalence, self.threshold)
        margin = self.switch.margin(prevalence, self.threshold)
        return Decision({"p": blend(on, raised, lowered)}, {"prevalence": prevalence}, margin=margin)


class Confinement(AbstractRule):
    """Stop all travel while prevalence in any region is above `threshold` (T2).

    It sets the parameter `confined`, which scales mobility. Mobility itself is left alone, so the last
    mobility is back in force when confinement ends, even if a schedule changed it meanwhile.
    """

    threshold: Numbers
    switch: AbstractSwitch

    def __init__(self, threshold: Any, *, switch: AbstractSwitch | None = None) -> None:
        self.threshold = numbers("policy.confinement.threshold", threshold)
        self.switch = switch or Hard()

    def check(self, setting: Setting) -> None:
        _check("confinement", "confined", setting, threshold=self.threshold)

    def __call__(self, moment: Moment) -> Decision:
        prevalence = moment.x.prevalence
        worst = (prevalence / (self.threshold + tiny())).max()
        margin = self.switch.margin(worst, 1.0)
        return Decision({"confined": self.switch(worst, 1.0)}, {"prevalence": prevalence}, margin=margin)


class Opposition(AbstractRule):
    """Multiply opposition `u` by `1 + step` where people see many infected neighbours, else by `1 - step`.

    Args:
        threshold: T3, in infected neighbours a person: a number, or one for each region.
        step: The paper's d2, likewise.
        agents: `"expected"` uses the mean of the paper's rate (12) over random social graphs.
        degree: The mean number of neighbours.
    """

    threshold: Numbers
    step: Numbers
    agents: str = eqx.field(static=True)
    degree: Numbers
    switch: AbstractSwitch

    def __init__(
        self,
        threshold: Any,
        step: Any,
        *,
        agents: Literal["expected"] = "expected",
        degree: float = 10,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self.threshold = numbers("policy.opposition.threshold", threshold)
        self.step = numbers("policy.opposition.step", step, 0, 1)
        self.agents = one_of("policy.opposition.agents", agents, ["expected"])
        self.degree = number("policy.opposition.degree", degree)
        self.switch = switch or Hard()

    def check(self, setting: Setting) -> None:
        _check("opposition", "u", setting, threshold=self.threshold, step=self.step)

    def __call__(self, moment: Moment) -> Decision:
        u, x, floor = moment.parameters.u, moment.x, self.switch.floor
        everyone = sum(by_region(floor(people)) for people in x.living())
        rate = self.degree * by_region(floor(x.infected)) / jnp.maximum(everyone, 1.0)
        on = self.switch(rate, self.threshold)
        changed = blend(on, jnp.minimum(u * (1 + self.step), 1.0), u * (1 - self.step))
        tipping = jnp.floor(self.threshold * everyone / (self.degree + tiny())) + 1  # in infected people
        return Decision({"u": changed}, {"neighbours": rate}, margin=self.switch.margin(by_region(x.infected), tipping))


def _check(rule: str, parameter: str, setting: Setting, **by_region: Numbers) -> None:
    if parameter not in setting.shapes:
        raise InputError(f"policy.{rule} needs a compartment model with the parameter {parameter!r}.")
    for name, value in by_region.items():
        check_shape(f"policy.{rule}.{name}", value, (setting.regions,))

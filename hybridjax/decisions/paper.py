"""The three decisions of Cantin, Silva & Banos 2022, section 3.4."""

from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..arrays import flag, is_traced, number, tiny
from ..errors import InputError, one_of
from ..labels.reading import read_value
from ..models.views import by_region
from . import neighbours
from .rule import Decision, Moment, Placed, Setting
from .switches import AbstractSwitch, Hard, blend
from .trigger import AbstractPlainThresholdRule, AbstractThresholdRule

_NO_CONFINEMENT = 1000
"""The threshold with which the paper leaves confinement out on purpose."""


class Protection(AbstractThresholdRule):
    """Raise the protected fraction `p` in each region whose prevalence I/N is above `threshold` (T1).

    Args:
        step: The paper's d1: a number, or one for each region.
        update: `"multiply"` gives `p * (1 + step)`, and `"add"` gives `p + step`.
        relax: Lower `p` by the same step while the rule is off (the paper's Remark 4).
    """

    step: Numbers
    update: str = eqx.field(static=True)
    relax: bool = eqx.field(static=True)

    def __init__(
        self,
        threshold: Any,
        step: Any,
        *,
        update: Literal["multiply", "add"] = "multiply",
        relax: bool = False,
        off_threshold: Any = None,
        delay: Any = None,
        min_duration: Any = None,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self._set_trigger("protection", threshold, off_threshold, delay, min_duration, switch)
        self.step = read_value("policy.protection.step", step, 0, 1)
        self.update = one_of("policy.protection.update", update, ["multiply", "add"])
        self.relax = flag("policy.protection.relax", relax)

    def _check(self, setting: Setting) -> None:
        _need("protection", "p", setting)

    def _placed(self) -> dict[str, Placed]:
        return super()._placed() | {"step": Placed(self.step, by_stratum=False)}

    def _changes(self) -> tuple[str, ...]:
        return ("p",)

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if not self.relax:
            yield from self._share_concerns()
        if self.update == "multiply" and setting.stays_zero("p", self):
            yield 'can never act: it multiplies p, which is 0. Start p above 0, or use update = "add".'
        yield from _step_concerns(self.step)

    def start(self, moment: Moment) -> Any:
        return self._first_memory(moment, moment.x.prevalence)

    def __call__(self, moment: Moment) -> Decision:
        on, prevalence, memory, margin = self._trigger(moment, moment.x.prevalence)
        p = moment.parameters.p
        change = self.step * p if self.update == "multiply" else self.step
        raised = jnp.minimum(p + change, 1.0)
        lowered = jnp.maximum(p - change, 0.0) if self.relax else p
        return Decision(
            {"p": blend(on, raised, lowered)}, {"prevalence": prevalence}, memory, margin=margin
        )


class Confinement(AbstractPlainThresholdRule):
    """Stop all travel while prevalence in any region is above `threshold` (T2).

    It sets the parameter `confined`, which scales mobility. Mobility itself is left alone, so the last
    mobility is back in force when confinement ends, even if a schedule changed it meanwhile.
    """

    def _check(self, setting: Setting) -> None:
        _need("confinement", "confined", setting)

    def _changes(self) -> tuple[str, ...]:
        return ("confined",)

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if is_traced(self.threshold) or np.any(self.threshold != _NO_CONFINEMENT):
            yield from self._share_concerns()

    def start(self, moment: Moment) -> Any:
        return self._first_memory(moment, moment.x.prevalence, anywhere=True)

    def __call__(self, moment: Moment) -> Decision:
        on, prevalence, memory, margin = self._trigger(moment, moment.x.prevalence, anywhere=True)
        return Decision({"confined": on}, {"prevalence": prevalence}, memory, margin=margin)


class Opposition(AbstractThresholdRule):
    """Multiply opposition `u` by `1 + step` where people see many infected neighbours, else by `1 - step`.

    The threshold, T3, is in infected neighbours a person.

    Args:
        step: The paper's d2: a number, or one for each region.
        agents: `"expected"` uses the mean of that rate over random social graphs. `"sampled"` draws it from
            its distribution, at any population. `"graph"` builds each graph with networkx. Gradients
            are those of the mean in all three.
        graph: `"watts-strogatz"`, `"newman-watts-strogatz"`, or a function `(agents, seed)` that returns
            a networkx graph. A function needs `agents="graph"`.
        degree: The number of neighbours on the ring that the graph starts from.
        rewiring: The probability of rewiring each edge, or of adding a shortcut for it.
    """

    step: Numbers
    agents: str = eqx.field(static=True)
    graph: Any = eqx.field(static=True)
    degree: Numbers
    rewiring: Numbers

    def __init__(
        self,
        threshold: Any,
        step: Any,
        *,
        agents: Literal["expected", "sampled", "graph"] = "expected",
        graph: str | neighbours.Generator = "watts-strogatz",
        degree: Any = 10,
        rewiring: Any = 0.02,
        off_threshold: Any = None,
        delay: Any = None,
        min_duration: Any = None,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self._set_trigger("opposition", threshold, off_threshold, delay, min_duration, switch)
        self.step = read_value("policy.opposition.step", step, 0, 1)
        self.agents = one_of("policy.opposition.agents", agents, neighbours.MODES)
        self.graph = (
            graph
            if callable(graph)
            else one_of("policy.opposition.graph", graph, neighbours.GRAPHS)
        )
        self.degree = number("policy.opposition.degree", degree)
        self.rewiring = number("policy.opposition.rewiring", rewiring, 0, 1)
        if callable(graph):
            if agents != "graph":
                raise InputError('A function as policy.opposition.graph needs agents="graph".')
            neighbours.build_graph(
                graph, 100, 0, 0.0, 0
            )  # a mistake found during the run would be hard to read
        elif agents != "expected" and not is_traced(self.degree) and self.degree % 2:
            raise InputError(
                f"policy.opposition.degree must be even for a ring of agents; got {self.degree:g}."
            )

    def _check(self, setting: Setting) -> None:
        _need("opposition", "u", setting)
        if self.agents == "graph" and setting.largest_region > neighbours.MAX_GRAPH_AGENTS:
            raise InputError(
                f'policy.opposition.agents = "graph" builds up to {neighbours.MAX_GRAPH_AGENTS:,} agents a region, '
                f'and one has {setting.largest_region:,.0f}. Use "sampled", which has the same distribution.'
            )

    def _placed(self) -> dict[str, Placed]:
        return super()._placed() | {"step": Placed(self.step, by_stratum=False)}

    def _changes(self) -> tuple[str, ...]:
        return ("u",)

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if setting.stays_zero("u", self):
            yield "can never act: it multiplies u, which is 0. Start u above 0."
        yield from _step_concerns(self.step)

    def _expected(self, x: Any, switch: AbstractSwitch) -> tuple[Array, Array, Array]:
        """The whole infected, the whole people, and the rate that each infected agent adds."""
        everyone = sum((by_region(switch.floor(people)) for people in x.living()), jnp.zeros(()))
        each = neighbours.mean_degree(
            everyone, self.degree, self.rewiring, self.graph
        ) / jnp.maximum(everyone, 1.0)
        return jnp.minimum(by_region(switch.floor(x.infected)), everyone), everyone, each

    def start(self, moment: Moment) -> Any:
        infected, _, each = self._expected(moment.x, self.switch)
        return self._first_memory(moment, infected * each)

    def __call__(self, moment: Moment) -> Decision:
        infected, _, each = self._expected(moment.x, self.switch)
        rate = infected * each
        if self.agents != "expected":
            draw = (
                neighbours.sampled_degrees if self.agents == "sampled" else neighbours.graph_degrees
            )
            given = jax.lax.stop_gradient(
                (*self._expected(moment.x, Hard()), self.degree, self.rewiring)
            )
            whole, everyone, mean, degree, rewiring = given
            drawn = draw(moment.key, whole, everyone, degree, rewiring, self.graph) / jnp.maximum(
                everyone, 1.0
            )
            rate = drawn + (rate - whole * mean)
        on, rate, memory, margin = self._trigger(moment, rate)
        if margin is not None and self.agents == "expected" and not memory:
            # The rate moves in whole people, so the call is close when I is near the count that tips it.
            margin = self.switch.margin(
                by_region(moment.x.infected), jnp.floor(self.threshold / (each + tiny())) + 1
            )
        u = moment.parameters.u
        changed = blend(on, jnp.minimum(u * (1 + self.step), 1.0), u * (1 - self.step))
        return Decision({"u": changed}, {"neighbours": rate}, memory, margin=margin)


def _step_concerns(step: Numbers) -> Iterator[str]:
    if not is_traced(step) and not np.any(step):
        yield "changes nothing: its step is 0."


def _need(rule: str, parameter: str, setting: Setting) -> None:
    if parameter not in setting.shapes:
        raise InputError(
            f"policy.{rule} needs a compartment model with the parameter {parameter!r}."
        )

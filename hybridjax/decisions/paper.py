"""The three decisions of Cantin, Silva & Banos 2022, section 3.4."""

from collections.abc import Iterator
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import flag, is_traced, number, tiny
from ..errors import InputError, one_of
from ..labels.reading import read_value
from ..models.sairp import OPPOSED, PROTECTED
from ..models.views import ByRegion, Compartments, by_region
from ..network.travel import CONFINED
from . import neighbours
from .rule import Decision, Moment
from .setting import Placed, Setting
from .switches import AbstractSwitch, Hard, blend
from .threshold import (
    AbstractPrevalenceRule,
    AbstractThresholdRule,
    Comparison,
    ThresholdMemory,
    Timing,
)

_NO_CONFINEMENT = 1000
"""The threshold with which the paper leaves confinement out on purpose."""


class AbstractSteppingRule(AbstractThresholdRule):
    """A rule that moves one share of the people by a step at each decision."""

    step: Numbers = eqx.field(kw_only=True)

    _parameter: ClassVar[str]
    _confines: ClassVar[bool] = False

    @property
    def _takes_steps(self) -> bool:
        return True

    def _ask(self, moment: Moment) -> None:
        """It watches no flow."""

    def _placed(self) -> dict[str, Placed]:
        return super()._placed() | {"step": Placed(self.step, by_stratum=False)}

    def _changes(self) -> tuple[str, ...]:
        return (self._parameter,)

    def _check(self, setting: Setting) -> None:
        _require(self._key, self._parameter, setting)

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if not is_traced(self.step) and not np.any(self.step):
            yield "changes nothing: its step is 0."


class Protection(AbstractSteppingRule):
    """Raise the protected fraction `p` in each region whose prevalence is above `threshold` (T1).

    Args:
        step: The paper's d1: a number, or one for each region.
        update: `"multiply"` gives `p * (1 + step)`, and `"add"` gives `p + step`.
        relax: Lower `p` by the same step while the rule is off (the paper's Remark 4).
    """

    update: str = eqx.field(static=True)
    relax: bool = eqx.field(static=True)

    _parameter: ClassVar[str] = PROTECTED
    _measure_name: ClassVar[str] = "prevalence"

    def __init__(
        self,
        threshold: PlaceValue,
        step: PlaceValue,
        *,
        update: Literal["multiply", "add"] = "multiply",
        relax: bool = False,
        off_threshold: PlaceValue = None,
        delay: NumbersLike = None,
        min_duration: NumbersLike = None,
        switch: AbstractSwitch | None = None,
        timing: Timing = "decisions",
        not_before: NumbersLike = None,
    ) -> None:
        self._set_options(threshold, off_threshold, delay, min_duration, switch, timing, not_before)
        self.step = read_value("policy.protection.step", step, 0, 1)
        self.update = one_of("policy.protection.update", update, ["multiply", "add"])
        self.relax = flag("policy.protection.relax", relax)

    def watch(self, moment: Moment) -> Array:
        """The infected share of each region."""
        return moment.x.prevalence

    def respond(self, moment: Moment, on: Array) -> Decision:
        """Raise `p` where the rule is on."""
        protected = moment.parameters[PROTECTED]
        change = self.step * protected if self.update == "multiply" else self.step
        raised = jnp.minimum(protected + change, 1.0)
        lowered = jnp.maximum(protected - change, 0.0) if self.relax else protected
        return Decision({PROTECTED: blend(on, raised, lowered)})

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if not self.relax:
            yield from self._share_concerns()
        if self.update == "multiply" and setting.stays_zero(PROTECTED, self):
            yield (
                "can never act: it multiplies p, which is 0. "
                'Start p above 0, or use update = "add".'
            )


class Confinement(AbstractPrevalenceRule):
    """Stop all travel while prevalence in any region is above `threshold` (T2).

    It sets the parameter `confined`, which scales mobility. Mobility itself is left alone, so the
    last mobility is back in force when confinement ends, even if a schedule changed it meanwhile.
    """

    def respond(self, moment: Moment, on: Array) -> Decision:
        """Set `confined`."""
        return Decision({CONFINED: on})

    def _acts_everywhere(self, moment: Moment) -> bool:
        return True

    def _changes(self) -> tuple[str, ...]:
        return (CONFINED,)

    def _check(self, setting: Setting) -> None:
        _require(self._key, CONFINED, setting)

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if is_traced(self.threshold) or np.any(self.threshold != _NO_CONFINEMENT):
            yield from self._share_concerns()


class _Agents(NamedTuple):
    """A region as whole people on a social graph."""

    infected: ByRegion
    everyone: ByRegion
    rate_a_case: ByRegion
    """What each infected agent adds to the mean number of infected neighbours."""


class Opposition(AbstractSteppingRule):
    """Raise opposition `u` where people see many infected neighbours, and lower it elsewhere.

    The threshold, T3, is in infected neighbours a person.

    Args:
        step: The paper's d2: a number, or one for each region. `u` is multiplied by `1 + step`
            while the rule is on, and by `1 - step` while it is off.
        agents: `"expected"` uses the mean of that rate over random social graphs. `"sampled"`
            draws it from its distribution, at any population. `"graph"` builds each graph with
            networkx. Gradients are those of the mean in all three.
        graph: `"watts-strogatz"`, `"newman-watts-strogatz"`, or a function `(agents, seed)` that
            returns a networkx graph. A function needs `agents="graph"`.
        degree: The number of neighbours on the ring that the graph starts from.
        rewiring: The probability of rewiring each edge, or of adding a shortcut for it.
    """

    agents: str = eqx.field(static=True)
    graph: neighbours.GraphKind = eqx.field(static=True)
    degree: Numbers
    rewiring: Numbers

    _parameter: ClassVar[str] = OPPOSED
    _measure_name: ClassVar[str] = "neighbours"

    def __init__(
        self,
        threshold: PlaceValue,
        step: PlaceValue,
        *,
        agents: Literal["expected", "sampled", "graph"] = "expected",
        graph: neighbours.GraphKind = "watts-strogatz",
        degree: NumbersLike = 10,
        rewiring: NumbersLike = 0.02,
        off_threshold: PlaceValue = None,
        delay: NumbersLike = None,
        min_duration: NumbersLike = None,
        switch: AbstractSwitch | None = None,
        timing: Timing = "decisions",
        not_before: NumbersLike = None,
    ) -> None:
        self._set_options(threshold, off_threshold, delay, min_duration, switch, timing, not_before)
        self.step = read_value("policy.opposition.step", step, 0, 1)
        self.agents = one_of("policy.opposition.agents", agents, neighbours.MODES)
        self.degree = number("policy.opposition.degree", degree)
        self.rewiring = number("policy.opposition.rewiring", rewiring, 0, 1)
        if callable(graph):
            if agents != "graph":
                raise InputError('A function as policy.opposition.graph needs agents="graph".')
            # Try it now, since a mistake that is found during the run would be hard to read.
            neighbours.build_graph(graph, 100, 0, 0.0, 0)
            self.graph = graph
            return
        self.graph = one_of("policy.opposition.graph", graph, neighbours.GRAPHS)
        if agents != "expected" and not is_traced(self.degree) and self.degree % 2:
            raise InputError(
                f"policy.opposition.degree must be even for a ring of agents; got {self.degree:g}."
            )

    def start(self, moment: Moment) -> ThresholdMemory:
        """The memory with which the rule begins. It draws no graph."""
        return self._first_memory(moment, self._expected_rate(moment.x))

    def watch(self, moment: Moment) -> Array:
        """The infected neighbours a person, in each region."""
        expected = self._expected_rate(moment.x)
        if self.agents == "expected":
            return expected
        draw = neighbours.sampled_degrees if self.agents == "sampled" else neighbours.graph_degrees
        whole = jax.lax.stop_gradient(self._counted(moment.x, Hard()))
        degree, rewiring = jax.lax.stop_gradient((self.degree, self.rewiring))
        degrees = draw(moment.key, whole.infected, whole.everyone, degree, rewiring, self.graph)
        drawn = degrees / jnp.maximum(whole.everyone, 1.0)
        # A draw has no gradient, so it takes that of its mean.
        return drawn + (expected - whole.infected * whole.rate_a_case)

    def respond(self, moment: Moment, on: Array) -> Decision:
        """Raise `u` where the rule is on, and lower it elsewhere."""
        opposed = moment.parameters[OPPOSED]
        raised = jnp.minimum(opposed * (1 + self.step), 1.0)
        return Decision({OPPOSED: blend(on, raised, opposed * (1 - self.step))})

    @property
    def _samples(self) -> bool:
        return self.agents != "expected"

    def _counted(self, x: Compartments, switch: AbstractSwitch) -> _Agents:
        everyone = sum((by_region(switch.floor(people)) for people in x.living()), jnp.zeros(()))
        infected = jnp.minimum(by_region(switch.floor(x.infected)), everyone)
        degree = neighbours.mean_degree(everyone, self.degree, self.rewiring, self.graph)
        return _Agents(infected, everyone, degree / jnp.maximum(everyone, 1.0))

    def _expected_rate(self, x: Compartments) -> ByRegion:
        agents = self._counted(x, self.switch)
        return agents.infected * agents.rate_a_case

    def _compared(self, moment: Moment, measure: Array) -> Comparison:
        on, margin = super()._compared(moment, measure)
        has_memory = moment.memory.time is not None
        if margin is None or self.agents != "expected" or has_memory:
            return Comparison(on, margin)
        # The rate moves in whole people, so the call is close when I is near the count that
        # tips it.
        rate_a_case = self._counted(moment.x, self.switch).rate_a_case
        tipping_count = jnp.floor(self.threshold / (rate_a_case + tiny())) + 1
        return Comparison(on, self.switch.margin(by_region(moment.x.infected), tipping_count))

    def _margin_at_any_threshold(self, moment: Moment) -> Array:
        infected = moment.x.infected
        whole = jnp.maximum(jnp.round(infected), 1.0)
        return (jnp.abs(infected - whole) / whole).min()

    def _check(self, setting: Setting) -> None:
        super()._check(setting)
        most = neighbours.MAX_GRAPH_AGENTS
        if self.agents == "graph" and setting.largest_region > most:
            raise InputError(
                f'policy.opposition.agents = "graph" builds up to {most:,} agents a region, and '
                f'one has {setting.largest_region:,.0f}. Use "sampled", which has the same '
                "distribution."
            )

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        if setting.stays_zero(OPPOSED, self):
            yield "can never act: it multiplies u, which is 0. Start u above 0."


def _require(key: str, parameter: str, setting: Setting) -> None:
    if parameter not in setting.shapes:
        raise InputError(f"{key} needs a compartment model with the parameter {parameter!r}.")

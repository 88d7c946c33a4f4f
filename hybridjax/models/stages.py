"""Erlang stages: a model with staged compartments, written out as one without.

A compartment of k stages becomes k compartments in a row. People enter the first. They pass each
at k times the rate a head at which all the flows would empty the compartment, and leave the last
by those flows, in the same proportions. So the mean stay, and the share that takes each way out,
are those of the model without stages. Rates still see the compartment whole.

A flow with `every_stage` is a competing risk. It leaves each stage at its own rate a head, and has
no part in the speed at which people pass them.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import jax.numpy as jnp

from ..aliases import Numbers
from ..arrays import added, tiny
from .model import Flow, Model, Rate
from .views import Compartments, Parameters


def stages_of(model: Model, compartment: str) -> tuple[str, ...]:
    """Their names in the written-out model."""
    count = dict(model.stages).get(compartment, 1)
    if count == 1:
        return (compartment,)
    return tuple(f"{compartment}[{stage}]" for stage in range(1, count + 1))


def owners(model: Model) -> dict[str, str]:
    """The compartment that each one of the written-out model is, or is a stage of."""
    return {stage: name for name in model.compartments for stage in stages_of(model, name)}


def in_first_stages(model: Model, people: Mapping[str, Numbers]) -> dict[str, Numbers]:
    staged = {}
    for name, count in people.items():
        first, *rest = stages_of(model, name)
        staged |= {first: count} | dict.fromkeys(rest, 0 * count)
    return staged


def without_stages(model: Model, state: Mapping[str, Numbers]) -> dict[str, Numbers]:
    """Those of the model's compartments that the state holds, with their stages added up."""
    whole = _Whole(state, model)
    return {name: whole[name] for name in whole if stages_of(model, name)[0] in state}


def with_totals(
    model: Model, state: Mapping[str, Numbers], totals: Mapping[str, Numbers]
) -> dict[str, Numbers]:
    """New values for the stages. People leave all of them alike, and newcomers join the first."""
    staged = {}
    for name, total in totals.items():
        stages = stages_of(model, name)
        if len(stages) == 1:
            staged[name] = total
            continue
        before = added(state[stage] for stage in stages)
        shrinks = total < before
        kept = jnp.where(shrinks, total / jnp.where(shrinks, before + tiny(), 1.0), 1.0)
        staged |= {stage: kept * state[stage] for stage in stages}
        staged[stages[0]] += jnp.where(shrinks, 0.0, total - before)
    return staged


def seen_whole(model: Model, x: Compartments) -> Compartments:
    """A view of the written-out model's state, as the model's own rates and rules know it."""
    if not model.stages:
        return x
    whole = copy.copy(x)
    whole.N = x.N
    whole._values = _Whole(x._values, model)
    whole._living = model.living
    whole._infected = model.infected
    return whole


@lru_cache(maxsize=64)
def written_out(model: Model) -> Model:
    """The model's flows keep their places. Those from the earlier stages come after them."""
    if not model.stages:
        return model

    def from_stage(flow: Flow, position: int) -> Flow:
        target = flow.target and stages_of(model, flow.target)[0]
        stages = stages_of(model, flow.source) if flow.source else ()
        if len(stages) < 2:
            return Flow(flow.source, target, _OfWhole(model, flow.rate), flow.name)
        speed = 1 if flow.every_stage else len(stages)
        rate = _FromStage(model, str(flow.source), stages[position], (flow.rate,), speed)
        return Flow(stages[position], target, rate, flow.name)

    flows = [from_stage(flow, -1) for flow in model.flows]
    for name, count in model.stages:
        own = [flow for flow in model.flows if flow.source == name]
        exits = tuple(flow.rate for flow in own if not flow.every_stage)
        for position, (stage, following) in enumerate(pairwise(stages_of(model, name))):
            flows.append(Flow(stage, following, _FromStage(model, name, stage, exits, count)))
            flows += [from_stage(flow, position) for flow in own if flow.every_stage]

    def staged(names: tuple[str, ...]) -> list[str]:
        return [stage for name in names for stage in stages_of(model, name)]

    return Model(
        staged(model.compartments),
        flows,
        infected=staged(model.infected),
        outside=staged(model.outside),
        defaults=dict(model.defaults),
        bounds=dict(model.bounds),
        infections=model.infections,
        susceptible=staged(model.susceptible),
    )


@dataclass(frozen=True, eq=False)
class _Whole(Mapping[str, Numbers]):
    """A state by compartment. Stages are added up as they are read, and `given` comes first."""

    state: Mapping[str, Numbers]
    model: Model
    given: tuple[str, object] | None = None

    def __getitem__(self, name: str) -> Numbers:
        if self.given is not None and name == self.given[0]:
            return self.given[1]
        return added(self.state[stage] for stage in stages_of(self.model, name))

    def __contains__(self, name: object) -> bool:
        return name in self.model.compartments

    def __iter__(self) -> Iterator[str]:
        return iter(self.model.compartments)

    def __len__(self) -> int:
        return len(self.model.compartments)


@dataclass(frozen=True)
class _OfWhole:
    model: Model
    rate: Rate

    def __call__(self, x: Compartments, p: Parameters) -> Numbers:
        return self.rate(seen_whole(self.model, x), p)


@dataclass(frozen=True)
class _FromStage:
    """What leaves one stage of a compartment, by these of the compartment's exits."""

    model: Model
    compartment: str
    stage: str
    exits: tuple[Rate, ...]
    speed: int
    """The factor on their rate a head."""

    def __call__(self, x: Compartments, p: Parameters) -> Numbers:
        return self.speed * added(self._per_head(rate, x, p) for rate in self.exits) * x[self.stage]

    def _per_head(self, rate: Rate, x: Compartments, p: Parameters) -> Numbers:
        def with_people(people: object) -> Numbers:
            whole = seen_whole(self.model, x)
            whole._values = _Whole(x._values, self.model, (self.compartment, people))
            return rate(whole, p)

        try:
            found = with_people(_Multiple(1.0))
        except (TypeError, AttributeError, ValueError):
            found = None
        if isinstance(found, _Multiple):
            return found.factor
        people = seen_whole(self.model, x)[self.compartment]
        # Where it is empty, the rate a head is the limit of that for a few.
        people = jnp.where(jnp.abs(people) < tiny(), tiny(), people)
        return with_people(people) / people


@dataclass(frozen=True, eq=False)
class _Multiple:
    """A multiple of a compartment. Most rates are one, and their factor then needs no division."""

    factor: Numbers

    __array_ufunc__ = None  # so that NumPy leaves the product to this class

    def __mul__(self, other: Numbers) -> "_Multiple":
        return NotImplemented if isinstance(other, _Multiple) else _Multiple(self.factor * other)

    __rmul__ = __mul__

    def __truediv__(self, other: Numbers) -> "_Multiple":
        return NotImplemented if isinstance(other, _Multiple) else _Multiple(self.factor / other)

"""A model as the analysis needs it: without imports, with its clock stopped, or in one region."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from .infection import Transmission
from .model import Model, Rate
from .views import Compartments, Parameters


@dataclass(frozen=True)
class _Local:
    """The part of a rate that `drivers` cause.

    With no drivers it is zero, and still reads its parameters.
    """

    rate: Rate
    drivers: tuple[str, ...]

    def __call__(self, x: Compartments, p: Parameters) -> Array:
        whole = self.rate(x, p)
        if not self.drivers:
            return jnp.zeros_like(whole, dtype=float)
        emptied = copy.copy(x)
        emptied.N = x.N
        emptied._values = {
            name: jnp.zeros_like(x[name]) if name in self.drivers else x[name] for name in x
        }
        return whole - self.rate(emptied, p)


@dataclass(frozen=True)
class _AtTime:
    rate: Rate
    time: float

    def __call__(self, x: Compartments, p: Parameters) -> Array:
        stopped = copy.copy(x)
        stopped.t = jnp.asarray(self.time)
        return self.rate(stopped, p)


@dataclass(frozen=True)
class _InRegion:
    """The rate in one region, as if all the regions were like it."""

    rate: Rate
    shape: tuple[int, ...]
    region: int

    def __call__(self, x: Compartments, p: Parameters) -> Array:
        everywhere = copy.copy(x)
        everywhere.N = jnp.broadcast_to(x.N, self.shape)
        everywhere._values = _Widened(x._values, self.shape)
        rate = self.rate(everywhere, Parameters(_Widened(p._values, self.shape)))
        return jnp.broadcast_to(rate, self.shape)[..., self.region : self.region + 1]


@dataclass(frozen=True)
class _Widened(Mapping[str, Array]):
    """Values of one region, repeated for all as they are read."""

    own: Mapping[str, Array]
    shape: tuple[int, ...]

    def __getitem__(self, name: str) -> Array:
        return jnp.broadcast_to(self.own[name], self.shape)

    def __contains__(self, name: object) -> bool:
        return name in self.own

    def __iter__(self) -> Iterator[str]:
        return iter(self.own)

    def __len__(self) -> int:
        return len(self.own)


def in_region(model: Model, shape: tuple[int, ...], region: int) -> Model:
    """The model for one region alone.

    It needs rewriting if a rate is a function that may hold values by region.
    """
    if all(_is_ours(flow.rate) for flow in model.flows):
        return model
    return model._with_flows(
        flow._with_rate(_InRegion(flow.rate, shape, region)) for flow in model.flows
    )


def _is_ours(rate: Rate) -> bool:
    return getattr(rate, "__module__", "").startswith("hybridjax.")


def without_imports(model: Model, transmission: Transmission) -> Model:
    """The model less the cases that arise when no one is infected. Each flow keeps its place."""
    flows = list(model.flows)
    for index, drivers in transmission.imports:
        flow = flows[index]
        flows[index] = flow._with_rate(_Local(flow.rate, drivers))
    return model._with_flows(flows)


def at_time(model: Model, time: float) -> Model:
    """The model whose rates always read `time` as `t`."""
    return model._with_flows(flow._with_rate(_AtTime(flow.rate, time)) for flow in model.flows)

"""A model as the analysis needs it: without its imported cases, or with its clock stopped."""

import copy
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from .infection import Transmission
from .model import Flow, Model, Rate
from .views import Compartments, Parameters


@dataclass(frozen=True)
class _Local:
    """The part of a rate that `drivers` cause. With no drivers it is zero, and still reads its parameters."""

    rate: Rate
    drivers: tuple[str, ...]

    def __call__(self, x: Compartments, p: Parameters) -> Array:
        whole = self.rate(x, p)
        if not self.drivers:
            return jnp.zeros_like(whole, dtype=float)
        emptied = copy.copy(x)
        emptied.N = x.N
        emptied._values = {name: jnp.zeros_like(x[name]) if name in self.drivers else x[name] for name in x}
        return whole - self.rate(emptied, p)


@dataclass(frozen=True)
class _AtTime:
    rate: Rate
    time: float

    def __call__(self, x: Compartments, p: Parameters) -> Array:
        stopped = copy.copy(x)
        stopped.t = jnp.asarray(self.time)
        return self.rate(stopped, p)


def without_imports(model: Model, transmission: Transmission) -> Model:
    """The model less the cases that arise when no one is infected. Each flow keeps its place."""
    flows = list(model.flows)
    for index, drivers in transmission.imports:
        flow = flows[index]
        flows[index] = Flow(flow.source, flow.target, _Local(flow.rate, drivers), flow.name)
    return model._with_flows(flows)


def at_time(model: Model, time: float) -> Model:
    """The model whose rates always read `time` as `t`."""
    return model._with_flows(Flow(f.source, f.target, _AtTime(f.rate, time), f.name) for f in model.flows)

"""The planes that `Flights` keeps: the demand for them, contagion on board, and their landing."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..arrays import tiny
from ..decisions.rule import Moment
from ..models.model import Flow
from ..models.views import Compartments, Parameters

People = dict[str, Array]
"""By compartment."""
Routes = Float[Array, "target source"]


class Traffic(NamedTuple):
    """The memory of `Flights`. Planes are counted by the city that they left."""

    positions: Float[Array, "city 2"]
    time: Array
    """Of the last decision."""
    quota: Float[Array, " city"]
    """The travellers who are owed a seat."""
    aboard: dict[str, Float[Array, "plane city"]]
    bound_for: Int[Array, "plane city"]
    lands: Float[Array, "plane city"]
    """When; infinite for a plane on the ground."""


class Demand(NamedTuple):
    routes: Routes
    """The weights of the edges, after closures."""
    travellers: Float[Array, " city"]
    """How many would have left since the last decision, if all had the highest mobility."""
    willing: dict[str, Array]
    """Each compartment's mobility, as a share of the highest."""


def demand(moment: Moment, elapsed: Array) -> Demand:
    field = moment._field
    network = field.network
    travel = field.travel
    values = {**moment.parameters, **moment.in_force}

    cities = len(moment.regions)
    routes = jnp.zeros((cities, cities)).at[network.targets, network.sources].add(network.weights)
    arrivals = jnp.reshape(values.get(travel.arrivals, 1.0), (-1, 1))
    departures = values.get(travel.departures, 1.0)
    routes *= arrivals * departures

    rates = {name: values.get(travel.mobility(name), jnp.zeros(())) for name in field.model.living}
    highest = jnp.stack(list(rates.values())).max()
    unconfined = 1 - values[travel.confined]
    travellers = routes.sum(axis=0) * highest * unconfined * moment.x.N * elapsed
    willing = {name: rate / (highest + tiny()) for name, rate in rates.items()}
    return Demand(routes, travellers, willing)


def exponential_step(
    flows: Sequence[Flow], x: Compartments, p: Parameters, length: Array
) -> People:
    """Each compartment decays exponentially at its present rate, so that it stays positive."""
    rates = [(flow, flow.rate(x, p)) for flow in flows]
    state = dict(x)
    for flow, rate in rates:
        assert flow.source and flow.target
        people = x[flow.source]
        outflow = sum(each for other, each in rates if other.source == flow.source) + tiny()
        leaving = -people * jnp.expm1(-outflow * length / (people + tiny()))
        moved = leaving * rate / outflow
        state[flow.source] = state[flow.source] - moved
        state[flow.target] = state[flow.target] + moved
    return state


def land(x: People, traffic: Traffic) -> tuple[People, Traffic]:
    """Empty each plane whose flight is over into the city that it was bound for."""
    landing = traffic.lands <= traffic.time
    x = dict(x)
    aboard = {}
    for name, people in traffic.aboard.items():
        x[name] = x[name].at[traffic.bound_for].add(jnp.where(landing, people, 0.0))
        aboard[name] = jnp.where(landing, 0.0, people)
    lands = jnp.where(landing, jnp.inf, traffic.lands)
    return x, traffic._replace(aboard=aboard, lands=lands)

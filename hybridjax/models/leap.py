"""One binomial leap of a model's flows: whole people, and never more than a compartment holds."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..arrays import tiny
from .model import Flow, counter
from .poisson import poisson
from .views import Compartments, Parameters


def binomial(key: PRNGKeyArray, count: Array, probability: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return jax.random.binomial(key, count, jnp.clip(probability, 0.0, 1.0))


def flow_rates(flows: Sequence[Flow], x: Compartments, p: Parameters) -> list[Array]:
    """Each flow's rate, which is zero while its source has nobody."""
    shape = jnp.shape(x.N)
    rates = []
    for flow in flows:
        rate = jnp.broadcast_to(jnp.maximum(flow.rate(x, p), 0.0), shape)
        if flow.source is not None:
            rate = jnp.where(x[flow.source] >= 1, rate, 0.0)
        rates.append(rate)
    return rates


def leap(
    flows: Sequence[Flow],
    x: Compartments,
    p: Parameters,
    key: PRNGKeyArray,
    length: ArrayLike,
    totals: Mapping[str, Array] | None = None,
) -> dict[str, Array]:
    """The state `length` later. Each person leaves with the probability that fixed rates give.

    `totals` are the rest of the state. Those that count a flow are brought up to date.
    """
    rates = flow_rates(flows, x, p)
    leavers = _leavers(flows, rates, x, key, length)
    state = {**x, **(totals or {})}
    for place, (flow, rate) in enumerate(zip(flows, rates, strict=True)):
        if flow.source is None:
            # The offset keeps this key apart from those that the leavers split off.
            moved = poisson(jax.random.fold_in(key, 2**20 + place), rate * length)
        else:
            moved = leavers[place]
            state[flow.source] -= moved
        if flow.target is not None:
            state[flow.target] += moved
        if counter(flow.name) in state:
            state[counter(flow.name)] += moved
    return state


def _leavers(
    flows: Sequence[Flow], rates: list[Array], x: Compartments, key: PRNGKeyArray, length: ArrayLike
) -> dict[int, Array]:
    """How many take each flow that has a source, by its place among the flows."""
    exits = {name: [at for at, flow in enumerate(flows) if flow.source == name] for name in x}
    exits = {name: places for name, places in exits.items() if places}
    if not exits:
        return {}
    # All the sources draw together: first for their first exits, then their second, and so on.
    nothing = jnp.zeros_like(x.N)
    by_source = [[rates[place] for place in places] for places in exits.values()]
    table = jnp.array(list(zip_longest(*by_source, fillvalue=nothing)))
    people = jnp.floor(jnp.array([x[name] for name in exits]))
    total = table.sum(axis=0)
    chance_of_leaving = -jnp.expm1(-total / jnp.maximum(people, 1.0) * length)
    drawn = _multinomial(key, people, table / (total + tiny()) * chance_of_leaving)
    return {
        place: drawn[rank, source]
        for source, places in enumerate(exits.values())
        for rank, place in enumerate(places)
    }


def _multinomial(
    key: PRNGKeyArray, people: Float[Array, "source ..."], chances: Float[Array, "exit source ..."]
) -> Float[Array, "exit source ..."]:
    """How many take each exit: a binomial draw among those who took none of the earlier ones."""

    def take_exit(
        remaining: tuple[Array, Array], exit_: tuple[Array, PRNGKeyArray]
    ) -> tuple[tuple[Array, Array], Array]:
        staying, chance_left = remaining
        chance, key = exit_
        leaving = binomial(key, staying, chance / (chance_left + tiny()))
        return (staying - leaving, chance_left - chance), leaving

    keys = jax.random.split(key, len(chances))
    _, drawn = jax.lax.scan(take_exit, (people, jnp.ones_like(people)), (chances, keys))
    return drawn

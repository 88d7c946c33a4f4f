"""One binomial leap of a model's flows: whole people, and never more than a compartment holds."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..arrays import tiny
from .model import Flow
from .poisson import poisson
from .views import Compartments, Parameters


def binomial(key: PRNGKeyArray, count: Array, probability: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return jax.random.binomial(key, count, jnp.clip(probability, 0.0, 1.0))


def flow_rates(flows: Sequence[Flow], x: Compartments, p: Parameters) -> list[Array]:
    """Each flow's rate, which is zero while its source has nobody."""
    shape, rates = jnp.shape(x.N), []
    for flow in flows:
        rate = jnp.broadcast_to(jnp.maximum(flow.rate(x, p), 0.0), shape)
        rates.append(rate if flow.source is None else jnp.where(x[flow.source] >= 1, rate, 0.0))
    return rates


def leap(
    flows: Sequence[Flow], x: Compartments, p: Parameters, key: PRNGKeyArray, length: Any
) -> dict[str, Array]:
    """The state `length` later. Each person leaves with the probability that the rates, held still, give."""
    rates, state = flow_rates(flows, x, p), dict(x)
    exits = {name: [i for i, flow in enumerate(flows) if flow.source == name] for name in x}
    exits = {name: numbers for name, numbers in exits.items() if numbers}
    moved: dict[int, Array] = {}
    if exits:
        ranks, nothing = range(max(map(len, exits.values()))), jnp.zeros_like(x.N)
        table = jnp.array(
            [
                [rates[own[rank]] if own[rank:] else nothing for own in exits.values()]
                for rank in ranks
            ]
        )
        people, total = jnp.floor(jnp.array([x[name] for name in exits])), table.sum(axis=0)
        chances = table / (total + tiny()) * -jnp.expm1(-total / jnp.maximum(people, 1.0) * length)

        def competing(left: tuple[Array, Array], exit_: tuple[Array, Array]) -> Any:
            (staying, mass), (chance, key) = left, exit_
            leaving = binomial(key, staying, chance / (mass + tiny()))
            return (staying - leaving, mass - chance), leaving

        drawn = jax.lax.scan(
            competing, (people, jnp.ones_like(people)), (chances, jax.random.split(key, len(ranks)))
        )[1]
        moved = {
            i: drawn[rank, column]
            for column, own in enumerate(exits.values())
            for rank, i in enumerate(own)
        }
    for number, (flow, rate) in enumerate(zip(flows, rates, strict=True)):
        if flow.source is None:
            moved[number] = poisson(jax.random.fold_in(key, 2**20 + number), rate * length)
        else:
            state[flow.source] -= moved[number]
        if flow.target is not None:
            state[flow.target] += moved[number]
    return state

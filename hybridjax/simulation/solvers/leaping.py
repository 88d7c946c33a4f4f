"""Whole people moving between regions and between strata, in one binomial leap."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...aliases import State
from ...arrays import tiny
from ...models.leap import binomial
from ...models.model import counter
from ...network.field import Moving, NetworkField

Values = Mapping[str, Array]


def transferred(moving: Moving, x: State, key: PRNGKeyArray, length: Array) -> State:
    route, names, per_head = moving
    people = jnp.stack([route.at_sources(jnp.floor(x[name])) for name in names])
    drawn = binomial(key, people, -jnp.expm1(-per_head * length))
    x = x | {name: x[name] + route.change(own) for name, own in zip(names, drawn, strict=True)}
    total = counter(route.transfer.name)
    return x | {total: x[total] + route.leaving(drawn.sum(axis=0))} if total in x else x


class _Departures(NamedTuple):
    staying: Array
    chance_left: Array
    """The probability of all that has not been drawn yet, staying at home included."""
    arriving: Array


def travelled(
    field: NetworkField, parameters: Values, x: State, key: PRNGKeyArray, length: Array
) -> State:
    """Each region's travellers are shared among its edges, one edge of every region at a time."""
    network, mobility = field.network, field.mobility(parameters)
    assert network is not None
    order = jnp.argsort(network.sources)
    sources, targets = network.sources[order], network.targets[order]
    weights = field.open_weights(parameters)[..., order]
    regions = jnp.arange(network.size)
    first_edge = jnp.searchsorted(sources, regions, side="left")
    edge_count = jnp.searchsorted(sources, regions, side="right") - first_edge

    people = jnp.stack([x[name] for name in mobility])
    weight_out = jnp.zeros(people.shape[1:]).at[..., sources].add(weights)
    rates = jnp.stack(list(mobility.values())).reshape(-1, *(1,) * weight_out.ndim)
    chance_a_weight = -jnp.expm1(-rates * weight_out * length) / (weight_out + tiny())

    def along_one_edge(rank: Array, so_far: _Departures) -> _Departures:
        staying, chance_left, arriving = so_far
        edge = jnp.minimum(first_edge + rank, len(sources) - 1)
        chance = jnp.where(rank < edge_count, weights[..., edge], 0.0) * chance_a_weight
        edge_key = jax.random.fold_in(key, rank)
        going = binomial(edge_key, jnp.floor(staying), chance / (chance_left + tiny()))
        arriving = arriving.at[..., targets[edge]].add(going)
        return _Departures(staying - going, chance_left - chance, arriving)

    nobody_yet = _Departures(people, jnp.ones_like(people), jnp.zeros_like(people))
    first_rank = jnp.zeros((), first_edge.dtype)
    moved = jax.lax.fori_loop(first_rank, edge_count.max(), along_one_edge, nobody_yet)
    return x | dict(zip(mobility, moved.staying + moved.arriving, strict=True))

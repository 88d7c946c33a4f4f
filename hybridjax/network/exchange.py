"""Each region's arrivals less its departures, in the form that is fastest for the network's shape.

XLA fuses a written-out sum with the rates, but not a product. A scatter is slower than either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..arrays import added
from ..models.views import ByPlace
from .network import Network

_UNROLLED_REGIONS = 16
_UNROLLED_NEIGHBOURS = 32
"""Each term of a written-out sum is code to compile."""
_MOST_SLOTS_AN_EDGE = 3
"""A table of neighbours is as wide as the busiest region needs."""
_MOST_ENTRIES_AN_EDGE = 16
"""A product takes about so many of a matrix's entries in the time that a scatter takes an edge."""


class _Columns(NamedTuple):
    columns: tuple[Float[Array, " region"], ...]

    def __call__(self, people: ByPlace) -> ByPlace:
        return added(column * people[..., k : k + 1] for k, column in enumerate(self.columns))


class _Neighbours(NamedTuple):
    """The ELLPACK form: each region's first edge in, its second, and so on; or a weight of 0."""

    sources: tuple[Int[Array, " region"], ...]
    weights: tuple[Float[Array, " region"], ...]
    leaving: Float[Array, " region"]

    def __call__(self, people: ByPlace) -> ByPlace:
        found = (jnp.take(people, own, axis=-1, mode="clip") for own in self.sources)
        return added(map(jnp.multiply, self.weights, found)) - self.leaving * people


class _Matrix(NamedTuple):
    matrix: Float[Array, "region region"]

    def __call__(self, people: ByPlace) -> ByPlace:
        return jnp.matmul(self.matrix, people.T, precision="highest").T


class _Edges(NamedTuple):
    sources: Int[Array, " edge"]
    targets: Int[Array, " edge"]
    weights: Float[Array, " edge"]
    leaving: Float[Array, " region"]

    def __call__(self, people: ByPlace) -> ByPlace:
        moving = self.weights * people[..., self.sources]
        return jnp.zeros_like(people).at[..., self.targets].add(moving) - self.leaving * people


Exchange = _Columns | _Neighbours | _Matrix | _Edges


def for_a_table(network: Network) -> Network:
    """With the width of its table of neighbours, which compiled code cannot find for itself."""
    return network._counting_edges() if network.size > _UNROLLED_REGIONS else network


def exchange_for(network: Network, in_a_batch: bool = False) -> Exchange:
    """A table of neighbours gains only where each entry that it fetches is a row of a batch."""
    regions, edges, width = network.size, len(network.sources), network._most_edges_in
    if regions <= _UNROLLED_REGIONS:
        return _Columns(tuple(network.matrix.T))
    leaving = jnp.zeros(regions).at[network.sources].add(network.weights)
    is_even = 0 < width <= _UNROLLED_NEIGHBOURS and regions * width <= _MOST_SLOTS_AN_EDGE * edges
    if in_a_batch and is_even:
        return _neighbours(network, width, leaving)
    if regions**2 <= _MOST_ENTRIES_AN_EDGE * edges:
        return _Matrix(network.matrix)
    return _Edges(network.sources, network.targets, network.weights, leaving)


def _neighbours(network: Network, width: int, leaving: Array) -> _Neighbours:
    counts = jnp.bincount(network.targets, length=network.size)
    ranks = jnp.arange(width)[:, None]
    positions = jnp.where(ranks < counts, jnp.cumsum(counts) - counts + ranks, 0)
    edges = jnp.argsort(network.targets)[positions]
    # A spare slot reads the region itself, so that a NaN spreads only along real edges.
    sources = jnp.where(
        ranks < counts, jnp.asarray(network.sources)[edges], jnp.arange(network.size)
    )
    weights = jnp.where(ranks < counts, jnp.asarray(network.weights)[edges], 0.0)
    return _Neighbours(tuple(sources), tuple(weights), leaving)

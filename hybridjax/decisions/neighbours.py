"""The neighbour rate (12) of Cantin, Silva & Banos 2022: infected neighbours a person, on a social graph.

Every infected agent is seen by each of its neighbours, so the rate is the sum of the infected agents'
degrees over the number of agents. Types are placed on the graph at random.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..errors import InputError

MODES = ("expected", "sampled", "graph")
GRAPHS = ("watts-strogatz", "newman-watts-strogatz")
MAX_GRAPH_AGENTS = 1_000_000

Count = Float[Array, " region"]
Generator = Callable[[int, int], Any]
"""`generator(agents, seed)` gives a networkx graph with that many nodes."""


def mean_degree(agents: Count, degree: Any, rewiring: Any, graph: Any) -> Count:
    """A region with too few agents for the degree is a complete graph."""
    shortcuts = rewiring if graph == "newman-watts-strogatz" else 0.0
    return jnp.minimum(degree * (1 + shortcuts), jnp.maximum(agents - 1, 0.0))


def sampled_degrees(
    key: PRNGKeyArray, infected: Count, agents: Count, degree: Any, rewiring: Any, graph: str
) -> Count:
    """The sum of the infected agents' degrees, at a cost that does not grow with the population.

    Each agent owns half of its ring's edges. Watts–Strogatz moves an edge's far end, with the rewiring
    probability, to a random agent; Newman–Watts–Strogatz adds such an edge instead. So the sum differs from
    `degree * infected` by binomial counts of ends lost and gained. That an end cannot land on an existing
    neighbour is ignored, which matters only when the agents are few more than the degree.
    """
    first, second = jax.random.split(key)
    owned = jnp.stack([infected, agents - infected]) * jnp.round(degree / 2)
    with jax.numpy_dtype_promotion("standard"):
        own, others = jax.random.binomial(first, owned, rewiring)
        gained = jax.random.binomial(second, own + others, infected / jnp.maximum(agents, 1.0))
    total = degree * infected + gained + (own if graph == "newman-watts-strogatz" else -own)
    complete = infected * jnp.maximum(agents - 1, 0.0)
    return jnp.where(agents <= degree + 1, complete, jnp.minimum(total, complete))


def graph_degrees(
    key: PRNGKeyArray, infected: Count, agents: Count, degree: Any, rewiring: Any, graph: Any
) -> Count:
    """The same from a new networkx graph for each region, built on the host."""

    def on_host(*given: Any) -> np.ndarray:
        seed, infected, agents, degree, rewiring = map(np.asarray, given)
        random = np.random.default_rng(seed)
        total = np.zeros(len(agents), np.int32)
        for region in np.flatnonzero((infected > 0) & (agents <= 10 * MAX_GRAPH_AGENTS)):
            built = build_graph(
                graph,
                int(agents[region]),
                int(degree),
                float(rewiring),
                int(random.integers(2**31)),
            )
            degrees = np.fromiter((count for _, count in built.degree), int)
            total[region] = random.choice(degrees, int(infected[region]), replace=False).sum()
        return total

    shape = jax.ShapeDtypeStruct(agents.shape, jnp.int32)
    arguments = (jax.random.key_data(key), infected, agents, degree, rewiring)
    total = jax.pure_callback(on_host, shape, *arguments, vmap_method="sequential").astype(
        agents.dtype
    )
    return jnp.where(agents <= 10 * MAX_GRAPH_AGENTS, total, jnp.nan)


def build_graph(
    graph: str | Generator, agents: int, degree: int, rewiring: float, seed: int
) -> Any:
    import networkx as nx

    if callable(graph):
        built = graph(agents, seed)
        if not isinstance(built, nx.Graph) or len(built) != agents:
            raise InputError(
                f"policy.opposition.graph(n, seed) must return a networkx graph of n nodes; n was {agents}."
            )
        return built
    if agents <= degree + 1:
        return nx.complete_graph(agents)
    generator = (
        nx.watts_strogatz_graph if graph == "watts-strogatz" else nx.newman_watts_strogatz_graph
    )
    return generator(agents, degree, rewiring, seed=seed)

"""Infected neighbours a person on a social graph: equation (12) of Cantin, Silva & Banos 2022.

Every infected agent is seen by each of its neighbours, so the rate is the sum of the infected
agents' degrees over the number of agents. Types are placed on the graph at random.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..aliases import Numbers
from ..errors import InputError
from ..models.views import ByRegion

if TYPE_CHECKING:
    import networkx as nx

MODES = ("expected", "sampled", "graph")
GRAPHS = ("watts-strogatz", "newman-watts-strogatz")
MAX_GRAPH_AGENTS = 1_000_000
_MOST_DURING_A_RUN = 10 * MAX_GRAPH_AGENTS
"""A region that grows past this gets NaN, and not a graph that would exhaust the memory."""

GraphKind: TypeAlias = "str | Callable[[int, int], nx.Graph]"
"""One of `GRAPHS`, or a function `(agents, seed)` that gives a graph with that many nodes."""


def mean_degree(agents: ByRegion, degree: Numbers, rewiring: Numbers, graph: GraphKind) -> ByRegion:
    """A region with too few agents for the degree is a complete graph."""
    shortcuts = rewiring if graph == "newman-watts-strogatz" else 0.0
    return jnp.minimum(degree * (1 + shortcuts), jnp.maximum(agents - 1, 0.0))


def sampled_degrees(
    key: PRNGKeyArray,
    infected: ByRegion,
    agents: ByRegion,
    degree: Numbers,
    rewiring: Numbers,
    graph: GraphKind,
) -> ByRegion:
    """The sum of the infected agents' degrees, at a cost that does not grow with the population.

    Each agent owns half of its ring's edges. Watts–Strogatz moves an edge's far end, with the
    rewiring probability, to a random agent; Newman–Watts–Strogatz adds such an edge instead. So
    the sum differs from `degree * infected` by binomial counts of ends lost and gained. That an
    end cannot land on an existing neighbour is ignored, which matters only when the agents are
    few more than the degree.
    """
    rewiring_key, landing_key = jax.random.split(key)
    owned_edges = jnp.stack([infected, agents - infected]) * jnp.round(degree / 2)
    infected_share = infected / jnp.maximum(agents, 1.0)
    with jax.numpy_dtype_promotion("standard"):
        of_infected, of_others = jax.random.binomial(rewiring_key, owned_edges, rewiring)
        gained = jax.random.binomial(landing_key, of_infected + of_others, infected_share)
    own_ends = of_infected if graph == "newman-watts-strogatz" else -of_infected
    total = degree * infected + gained + own_ends
    complete = infected * jnp.maximum(agents - 1, 0.0)
    return jnp.where(agents <= degree + 1, complete, jnp.minimum(total, complete))


def graph_degrees(
    key: PRNGKeyArray,
    infected: ByRegion,
    agents: ByRegion,
    degree: Numbers,
    rewiring: Numbers,
    graph: GraphKind,
) -> ByRegion:
    """The same from a new networkx graph for each region, built on the host."""

    def on_host(*arguments: Numbers) -> np.ndarray:
        seed, infected, agents, degree, rewiring = map(np.asarray, arguments)
        random = np.random.default_rng(seed)
        total = np.zeros(len(agents), np.int32)
        for region in np.flatnonzero((infected > 0) & (agents <= _MOST_DURING_A_RUN)):
            graph_seed = int(random.integers(2**31))
            size = int(agents[region])
            built = build_graph(graph, size, int(degree), float(rewiring), graph_seed)
            degrees = np.fromiter((count for _, count in built.degree), int)
            total[region] = random.choice(degrees, int(infected[region]), replace=False).sum()
        return total

    shape = jax.ShapeDtypeStruct(agents.shape, jnp.int32)
    arguments = (jax.random.key_data(key), infected, agents, degree, rewiring)
    total = jax.pure_callback(on_host, shape, *arguments, vmap_method="sequential")
    return jnp.where(agents <= _MOST_DURING_A_RUN, total.astype(agents.dtype), jnp.nan)


def build_graph(
    graph: GraphKind, agents: int, degree: int, rewiring: float, seed: int
) -> "nx.Graph":
    import networkx as nx

    if callable(graph):
        built = graph(agents, seed)
        if not isinstance(built, nx.Graph) or len(built) != agents:
            raise InputError(
                "policy.opposition.graph(n, seed) must return a networkx graph of n nodes; "
                f"n was {agents}."
            )
        return built
    if agents <= degree + 1:
        return nx.complete_graph(agents)
    if graph == "watts-strogatz":
        return nx.watts_strogatz_graph(agents, degree, rewiring, seed=seed)
    return nx.newman_watts_strogatz_graph(agents, degree, rewiring, seed=seed)

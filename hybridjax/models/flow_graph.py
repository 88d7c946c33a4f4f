"""A model's flows as a graph, with what makes each of them run."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import networkx as nx

from .probes import Probe, Response

Edge = tuple[str | None, str | None]
Populations = tuple[tuple[str, ...], ...]
"""The groups of compartments between which individuals move, such as hosts and vectors."""


class Link(NamedTuple):
    """A flow into a compartment. The last three fields are those of a `Response`."""

    place: int
    name: str
    source: str | None
    target: str
    probe: Probe
    drivers: frozenset[str]
    spontaneous: bool
    joint: bool

    @property
    def runs(self) -> bool:
        return self.spontaneous or bool(self.drivers)

    @property
    def is_contact(self) -> bool:
        """It moves people, at a rate that another compartment raises."""
        return self.source is not None and bool(self.drivers)

    @property
    def is_birth(self) -> bool:
        """It adds people, whoever else is there."""
        return self.source is None and self.spontaneous

    def responding(self, response: Response) -> "Link":
        return self._replace(**response._asdict())


def moves(links: Iterable[Link]) -> list[Edge]:
    return [(link.source, link.target) for link in links]


def spontaneous_moves(links: Iterable[Link]) -> list[Edge]:
    return moves(link for link in links if link.spontaneous)


def course(links: Iterable[Link]) -> list[Edge]:
    """How the disease passes along these flows: with those who move, or from those who shed it."""
    edges: list[Edge] = []
    for link in links:
        starts = [link.source] if link.source else link.drivers
        edges += [(start, link.target) for start in starts]
    return edges


def downstream(
    edges: Iterable[Edge], starts: Iterable[str], avoiding: Collection[str] = ()
) -> set[str]:
    """`starts` and all that they lead to, without entering `avoiding`."""
    graph = _graph((source, target) for source, target in edges if target not in avoiding)
    starts = set(starts)
    graph.add_nodes_from(starts)
    return {name for layer in nx.bfs_layers(graph, list(starts)) for name in layer}


def upstream(edges: Iterable[Edge], ends: Iterable[str]) -> set[str]:
    """`ends` and all that lead to them."""
    return downstream([(target, source) for source, target in edges], ends)


def populations(links: Iterable[Link], compartments: tuple[str, ...]) -> Populations:
    graph = _graph(moves(links)).to_undirected()
    graph.add_nodes_from(compartments)
    return tuple(
        tuple(name for name in compartments if name in group)
        for group in nx.connected_components(graph)
    )


def population_of(compartment: str, groups: Populations) -> tuple[str, ...]:
    return next(group for group in groups if compartment in group)


def _graph(edges: Iterable[Edge]) -> nx.DiGraph:
    return nx.DiGraph([edge for edge in edges if None not in edge])

"""The table `[network]` of a study file."""

import networkx as nx

from ..aliases import NumbersLike
from ..errors import InputError, brief, unknown
from ..network.network import Network
from ..network.shapes import MAX_LINKED, every_pair, lattice, routes
from .schema import Reader, anything, flag, listed, numeric, read, text, texts

_KINDS: dict[str, dict[str, Reader]] = {
    "matrix": {"matrix": numeric, "mobility": numeric},
    "edges": {"edges": anything, "mobility": numeric, "directed": flag},
    "file": {
        "file": text,
        "mobility": numeric,
        "directed": flag,
        "sum_rows": flag,
        "origin": text,
        "destination": text,
        "weight": text,
        "decimal": text,
        "encoding": text,
        "sheet": text,
        "totals": flag,
    },
    "lattice": {"lattice": numeric, "mobility": numeric, "spacing": numeric, "periodic": flag},
    "cities": {
        "cities": numeric,
        "mobility": numeric,
        "shape": text,
        "degree": numeric,
        "rewiring": numeric,
        "seed": numeric,
    },
}
"""Each way to give a network, by the key that chooses it, with all the keys that it takes."""


def read_network_table(key: str, value: object, regions: list[str] | None) -> Network:
    kind = _kind(key, value)
    options = read(key, value, _KINDS[kind])
    given = options.pop(kind)
    mobility = options.pop("mobility", 1.0)
    if kind == "matrix":
        return Network(given, mobility)
    if kind == "file":
        from ..readers.mobility import read_network

        return read_network(given, mobility, regions=regions, **options)
    if kind == "lattice":
        return lattice(given, mobility, **options)
    if kind == "cities":
        return routes(cities=given, mobility=mobility, **options)
    if given == "complete" and regions:
        return _complete(regions, mobility)
    return Network(_graph(f"{key}.edges", given, regions or [], **options), mobility)


def _kind(key: str, value: object) -> str:
    """A mistyped key is reported first, since it may be the one that was meant to choose."""
    readers = {kind: own[kind] for kind, own in _KINDS.items()}  # first in a list of known keys
    for own in _KINDS.values():
        readers |= own
    given = read(key, value, readers)
    chosen = [kind for kind in _KINDS if kind in given]
    if len(chosen) != 1:
        raise InputError(f"{key} needs exactly one of: {', '.join(_KINDS)}.")
    return chosen[0]


def _complete(regions: list[str], mobility: NumbersLike) -> Network:
    if len(regions) > MAX_LINKED:
        raise InputError(
            f"A complete network has up to {MAX_LINKED:,} regions; got {len(regions):,}."
        )
    sources, targets = every_pair(len(regions))
    return Network.from_edges(regions, sources, targets, 1.0, mobility)


def _graph(key: str, edges: object, regions: list[str], directed: bool = True) -> nx.Graph:
    """An edge's ends are names, or positions from 1."""
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.add_nodes_from(regions)
    # Where regions have numbers for names, a mistyped one must not pass for a position.
    by_position = {} if any(map(str.isdigit, regions)) else dict(enumerate(regions, 1))

    def named(end: object) -> object:
        return by_position.get(end, end) if type(end) is int else end

    for edge_key, edge in listed(key, edges):
        if not isinstance(edge, list) or len(edge) not in {2, 3}:
            raise InputError(
                f"{edge_key} must be [from, to] or [from, to, weight]; got {brief(edge)}."
            )
        source, target, weight = edge if len(edge) == 3 else [*edge, 1.0]
        ends = texts(edge_key, [named(source), named(target)])
        for end in ends:
            if regions and end not in graph:
                raise InputError(f"{edge_key}: {unknown('region', end, regions)}")
        graph.add_edge(*ends, weight=numeric(edge_key, weight))
    return graph

"""Which regions are connected, how strongly, and who travels."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..arrays import distinct_names, is_traced, library_for, number, numbers
from ..errors import InputError, one_of
from ..labels.alignment import square
from ..labels.places import reordering

Connections: TypeAlias = Any
"""A matrix, with or without labels, or a networkx graph."""
Mobility: TypeAlias = Any
"""One rate, or rates by compartment."""


class _Edges(NamedTuple):
    regions: int
    sources: Numbers
    targets: Numbers
    weights: Numbers


class Network(eqx.Module):
    """Weighted, directed connections between regions.

    Compartment `c` moves from region `k` to region `i` at the rate `mobility[c] * matrix[i, k]` a
    head.

    Args:
        connections: A square matrix in which `[i, k]` is the flow **from k to i**; its diagonal is
            zero, or makes each column sum to zero. Or a networkx graph: an edge `u → v` carries
            people from `u` to `v` at its `weight` (1 if absent), and an undirected edge carries
            them both ways.
        mobility: One rate for every compartment, or a rate for each compartment that travels.
        regions: Their names; a graph's nodes, or a DataFrame's labels, unless given. Those same
            names in another order reorder the network, and other names rename its regions in their
            order.
    """

    sources: Numbers
    targets: Numbers
    weights: Numbers
    mobility: Mobility
    regions: tuple[str, ...] | None = eqx.field(static=True)
    size: int = eqx.field(static=True)
    _most_edges_in: int = eqx.field(static=True)
    """Of any region, once `_counting_edges` has found it. Until then it is 0, so that networks of
    one size share their compiled code."""

    def __init__(
        self,
        connections: Connections,
        mobility: float | Mapping[str, NumbersLike] = 1.0,
        regions: Sequence[str] | None = None,
    ) -> None:
        if hasattr(connections, "is_directed"):
            edges = _graph_edges(connections)
            own = tuple(map(str, connections))
        else:
            matrix, own = square("network.matrix", connections)
            edges = _matrix_edges(matrix)
        self.size = edges.regions
        self.weights = edges.weights
        self._most_edges_in = 0
        self.mobility = _checked_mobility(mobility)
        regions = own if regions is None else regions
        self.regions = None if regions is None else distinct_names("regions", regions)
        if self.regions is not None and len(self.regions) != self.size:
            raise InputError(
                f"regions has {len(self.regions)} names, but the network has {self.size} regions."
            )
        self.sources, self.targets = _moved_ends(edges.sources, edges.targets, own, self.regions)

    @classmethod
    def from_edges(
        cls,
        regions: Sequence[str],
        sources: NumbersLike,
        targets: NumbersLike,
        weights: NumbersLike = 1.0,
        mobility: Mobility = 1.0,
    ) -> "Network":
        """From arrays of positions in `regions`, without ever making a matrix."""
        names = distinct_names("regions", regions)
        sources = np.asarray(sources)
        targets = np.asarray(targets)
        if sources.ndim != 1 or sources.shape != targets.shape:
            raise InputError("sources and targets must be lists of the same length.")
        if not (_are_positions(sources, len(names)) and _are_positions(targets, len(names))):
            raise InputError(
                f"sources and targets must be whole positions from 0 to {len(names) - 1}."
            )
        network = cls([[0.0]], mobility)
        vars(network).update(
            size=len(names), regions=names, sources=sources.astype(int), targets=targets.astype(int)
        )
        return network.replace(weights=weights) if sources.size else network

    def replace(self, **changes: NumbersLike) -> Self:
        """A copy with another `mobility`, or other `weights` on the same edges."""
        new = copy.copy(self)
        for name, value in changes.items():
            if one_of("key", name, ["mobility", "weights"], "network.") == "mobility":
                value = _checked_mobility(value)
            else:
                value = numbers("network.weights", value)
                if value.shape not in {(), self.sources.shape}:
                    raise InputError(
                        f"network.weights has shape {value.shape} for {len(self.sources)} edges."
                    )
                value = value * np.ones(len(self.sources))
            object.__setattr__(new, name, value)
        return new

    def _in_order_of(self, regions: tuple[str, ...]) -> "Network":
        """The same edges between the same names, if `regions` are its own in another order."""
        if self.size != len(regions):
            raise InputError(
                f"The network has {self.size} regions, but regions names {len(regions)}."
            )
        sources, targets = _moved_ends(self.sources, self.targets, self.regions, regions)
        if sources is self.sources:
            return self
        new = self._renamed(regions)
        vars(new).update(sources=sources, targets=targets)
        return new

    def _counting_edges(self) -> "Network":
        new = copy.copy(self)
        vars(new).update(_most_edges_in=int(np.bincount(self.targets).max(initial=0)))
        return new

    def _renamed(self, regions: tuple[str, ...]) -> "Network":
        new = copy.copy(self)
        vars(new).update(regions=regions)
        return new

    @property
    def matrix(self) -> Float[Array, "region region"]:
        """The paper's L: `[i, k]` is the flow from k to i, and columns sum to zero."""
        flows = jnp.zeros((self.size, self.size)).at[self.targets, self.sources].add(self.weights)
        return flows - jnp.diag(flows.sum(axis=0))


def _are_positions(values: np.ndarray, count: int) -> bool:
    if not values.size:
        return True
    return values.dtype.kind in "iu" and values.min() >= 0 and values.max() < count


def _moved_ends(
    sources: Numbers, targets: Numbers, old: Sequence[str] | None, new: Sequence[str] | None
) -> tuple[Numbers, Numbers]:
    """The edges' ends as positions among `new`."""
    order = None if old is None or new is None else reordering("regions", old, new)
    if order is None:
        return sources, targets
    position = library_for(sources).argsort(order)
    return position[sources], position[targets]


def _checked_mobility(mobility: Mobility) -> Mobility:
    if hasattr(mobility, "items"):  # a dict, or a Series
        return {name: number(f"network.mobility.{name}", rate) for name, rate in mobility.items()}
    return number("network.mobility", mobility)


def _matrix_edges(matrix: Numbers) -> _Edges:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"network.matrix must be square; got shape {matrix.shape}.")
    is_edge = ~np.eye(len(matrix), dtype=bool)
    if not is_traced(matrix):
        numbers("network.matrix, off its diagonal,", np.where(is_edge, matrix, 0.0))
        leaving = np.where(is_edge, matrix, 0.0).sum(axis=0)
        if np.diag(matrix).any() and not np.allclose(np.diag(matrix), -leaving, rtol=1e-6, atol=0):
            raise InputError(
                "The diagonal of network.matrix must be zero, or make each column sum to zero. "
                "Entry [i, k] is the flow from k to i: is the matrix transposed?"
            )
        is_edge &= matrix > 0
    targets, sources = np.nonzero(is_edge)
    return _Edges(len(matrix), sources, targets, matrix[targets, sources])


def _graph_edges(graph: Connections) -> _Edges:
    index = {node: position for position, node in enumerate(graph)}
    edges = [
        (index[source], index[target], weight)
        for source, target, weight in graph.edges(data="weight", default=1.0)
        if source != target
    ]
    if not graph.is_directed():
        edges += [(target, source, weight) for source, target, weight in edges]
    if not edges:
        return _Edges(len(index), np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    sources, targets, weights = zip(*edges, strict=True)
    weights = numbers("An edge's weight", weights)
    return _Edges(len(index), np.array(sources), np.array(targets), weights)

"""Networks of a regular shape."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from ..aliases import NumbersLike
from ..arrays import flag, number, positive, whole
from ..errors import InputError, one_of
from .network import Network

MAX_CELLS = 2_000_000
MAX_LINKED = 2000
"""The most regions that may all be linked to each other."""


def every_pair(count: int) -> tuple[np.ndarray, ...]:
    """The sources and targets of a complete network."""
    return np.nonzero(~np.eye(count, dtype=bool))


def lattice(
    shape: int | Sequence[int],
    diffusion: float | Mapping[str, NumbersLike] = 1.0,
    *,
    spacing: float = 1.0,
    periodic: bool = False,
) -> Network:
    """A grid of cells, on which a model becomes a reaction–diffusion equation.

    Cells are named like `"3,4"` and are in row-major order, so `result["I"].reshape(-1, *shape)` is
    a film.

    Args:
        shape: The number of cells along each axis.
        diffusion: The diffusion coefficient: one for every compartment, or one for each that moves.
        spacing: The distance between cells.
        periodic: Join opposite edges. Otherwise nobody crosses the boundary.
    """
    sizes = [
        whole("The lattice's shape", size) for size in np.atleast_1d(np.asarray(shape, object))
    ]
    if not 1 <= len(sizes) <= 3 or math.prod(sizes) > MAX_CELLS:
        raise InputError(
            f"A lattice has 1 to 3 axes and up to {MAX_CELLS:,} cells; got the shape {sizes}."
        )
    cells = np.arange(math.prod(sizes)).reshape(sizes)
    neighbours = []
    for axis, size in enumerate(sizes):
        first = np.arange(size if flag("periodic", periodic) else size - 1)
        second = (first + 1) % size
        neighbours.append([cells.take(first, axis).ravel(), cells.take(second, axis).ravel()])
    one, other = np.concatenate(neighbours, axis=1)
    sources = np.append(one, other)
    targets = np.append(other, one)
    names = [",".join(map(str, index)) for index in np.ndindex(*sizes)]
    weight = 1 / float(positive("spacing", spacing)) ** 2
    return Network.from_edges(names, sources, targets, weight, diffusion)


def routes(
    cities: int,
    shape: Literal["complete", "regular", "small-world"] = "complete",
    mobility: float | Mapping[str, NumbersLike] = 1.0,
    *,
    degree: int = 4,
    rewiring: float = 0.2,
    seed: int = 0,
) -> Network:
    """Cities whose travellers spread evenly over their neighbours: a share `mobility` leaves.

    Args:
        cities: How many.
        shape: All linked; a ring; or a connected Watts–Strogatz graph made from that ring.
        mobility: As for `Network`.
        degree: Neighbours on the ring; even.
        rewiring: The probability of moving each link of a small world.
        seed: Of that rewiring.
    """
    count = whole("network.cities", cities, 2, MAX_LINKED)
    if one_of("network.shape", shape, ["complete", "regular", "small-world"]) == "complete":
        sources, targets = every_pair(count)
    elif whole("network.degree", degree, 2, count - 1) % 2:
        raise InputError(f"network.degree must be even; got {degree}.")
    else:
        import networkx as nx

        chance = 0.0
        if shape == "small-world":
            chance = float(number("network.rewiring", rewiring, 0, 1))
        seed = whole("network.seed", seed, 0)
        graph = nx.connected_watts_strogatz_graph(count, int(degree), chance, 10_000, seed)
        sources, targets = np.array(list(graph.to_directed().edges)).T
    names = [str(city) for city in range(1, count + 1)]
    links_out = np.bincount(sources)
    return Network.from_edges(names, sources, targets, 1 / links_out[sources], mobility)

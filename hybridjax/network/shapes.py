"""Networks of a regular shape."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import flag, positive, whole
from ..errors import InputError
from .network import Network

MAX_CELLS = 2_000_000


def lattice(
    shape: int | Sequence[int],
    diffusion: float | Mapping[str, Any] = 1.0,
    *,
    spacing: float = 1.0,
    periodic: bool = False,
) -> Network:
    """A grid of cells, on which a model becomes a reaction–diffusion equation.

    Cells are named like `"3,4"` and are in row-major order, so `result["I"].reshape(-1, *shape)` is a film.

    Args:
        shape: The number of cells along each axis.
        diffusion: The diffusion coefficient: one for every compartment, or one for each that moves.
        spacing: The distance between cells.
        periodic: Join opposite edges. Otherwise nobody crosses the boundary.
    """
    sizes = [whole("The lattice's shape", size) for size in np.atleast_1d(np.asarray(shape, object))]
    if not 1 <= len(sizes) <= 3 or math.prod(sizes) > MAX_CELLS:
        raise InputError(f"A lattice has 1 to 3 axes and up to {MAX_CELLS:,} cells; got the shape {sizes}.")
    cells, pairs = np.arange(math.prod(sizes)).reshape(sizes), []
    for axis, size in enumerate(sizes):
        first = np.arange(size if flag("periodic", periodic) else size - 1)
        pairs.append([cells.take(at, axis).ravel() for at in (first, (first + 1) % size)])
    one, other = np.concatenate(pairs, axis=1)
    names = [",".join(map(str, index)) for index in np.ndindex(*sizes)]
    weight = 1 / float(positive("spacing", spacing)) ** 2
    return Network.from_edges(names, np.append(one, other), np.append(other, one), weight, diffusion)

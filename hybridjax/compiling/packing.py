"""A pytree as two flat arrays and a hashable description.

The description keys a cache of compiled functions, so new values compile nothing. And a call that takes
a millisecond does not spend a tenth of it passing a study leaf by leaf.
"""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array


@dataclass(frozen=True)
class _Slot:
    """Where an array lies among the packed floats, or among the packed integers."""

    is_float: bool
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class Packing:
    treedef: Any
    leaves: tuple[Any, ...]

    def __reduce__(self) -> Any:
        """Pickled as a tree, since Equinox's marks inside a treedef lose their identity on the way."""
        return _described, (jax.tree.unflatten(self.treedef, self.leaves),)

    def unpack(self, packed: list[Array]) -> Any:
        def leaf(slot: Any) -> Any:
            if not isinstance(slot, _Slot):
                return slot
            flat = packed[slot.is_float][slot.start : slot.start + math.prod(slot.shape)]
            return flat.reshape(slot.shape).astype(jax.dtypes.canonicalize_dtype(slot.dtype))

        return jax.tree.unflatten(self.treedef, map(leaf, self.leaves))


def _described(tree: Any) -> Packing:
    leaves, treedef = jax.tree.flatten(tree)
    return Packing(treedef, tuple(leaves))


def pack(tree: Any) -> tuple[Packing, list[np.ndarray]]:
    """The description, and the tree's integers and floats."""
    leaves, treedef = jax.tree.flatten(tree)
    packed: tuple[list[np.ndarray], ...] = ([np.zeros(0, np.int64)], [np.zeros(0)])
    for position, leaf in enumerate(leaves):
        if eqx.is_array(leaf):
            is_float = leaf.dtype.kind == "f"
            leaves[position] = _Slot(
                is_float, sum(map(len, packed[is_float])), leaf.shape, leaf.dtype
            )
            packed[is_float].append(np.ravel(leaf))
    return Packing(treedef, tuple(leaves)), [np.concatenate(parts) for parts in packed]

"""A pytree as two flat arrays and a hashable description.

The description keys a cache of compiled functions, so new values compile nothing. And a call that
takes a millisecond does not spend a tenth of it passing a study leaf by leaf.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..aliases import PyTree


@dataclass(frozen=True)
class _Slot:
    """Where an array lies among the packed floats, or among the packed integers."""

    is_float: bool
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class Packing:
    treedef: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[object, ...]
    """A `_Slot` for each array, and any other leaf as it is."""

    def __reduce__(self) -> tuple[Callable[[PyTree], "Packing"], tuple[PyTree]]:
        """Pickled as a tree, since Equinox's marks in a treedef lose their identity on the way."""
        return _described, (jax.tree.unflatten(self.treedef, self.leaves),)

    def unpack(self, packed: list[Array]) -> PyTree:
        integers, floats = packed

        def leaf(slot: object) -> object:
            if not isinstance(slot, _Slot):
                return slot
            source = floats if slot.is_float else integers
            flat = source[slot.start : slot.start + math.prod(slot.shape)]
            return flat.reshape(slot.shape).astype(jax.dtypes.canonicalize_dtype(slot.dtype))

        return jax.tree.unflatten(self.treedef, map(leaf, self.leaves))


def _described(tree: PyTree) -> Packing:
    leaves, treedef = jax.tree.flatten(tree)
    return Packing(treedef, tuple(leaves))


def pack(tree: PyTree) -> tuple[Packing, list[np.ndarray]]:
    """The description, and the tree's integers and floats."""
    leaves, treedef = jax.tree.flatten(tree)
    # The empty arrays fix the types, whatever the tree holds.
    integers: list[np.ndarray] = [np.zeros(0, np.int64)]
    floats: list[np.ndarray] = [np.zeros(0)]
    for position, leaf in enumerate(leaves):
        if eqx.is_array(leaf):
            is_float = leaf.dtype.kind == "f"
            target = floats if is_float else integers
            start = sum(map(len, target))
            leaves[position] = _Slot(is_float, start, leaf.shape, leaf.dtype)
            target.append(np.ravel(leaf))
    return Packing(treedef, tuple(leaves)), [np.concatenate(integers), np.concatenate(floats)]

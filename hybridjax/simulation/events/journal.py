"""The record of decisions, for a run whose rules switch at times that are not known beforehand.

Shapes must be fixed, so the record has room for a set number of switches. The rows that are left
over repeat the last one, at the end of the run, and so hold for no time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...aliases import PyTree

_ROOM_A_SWITCH = 50


def room_for_switches(recorded_times: int, switches: int) -> int:
    """A run that switches more often than this is taken to chatter."""
    return max(recorded_times, 200) + _ROOM_A_SWITCH * switches


class Journal(NamedTuple):
    """A batch is on the first axis of `rows`, so that each run's row is written in one piece."""

    rows: Float[Array, "*batch row column"]
    filled: Int[Array, " *batch"]

    @classmethod
    def starting(cls, row: Float[Array, "column *batch"], rows: int) -> "Journal":
        """One more row than asked for takes what is not wanted."""
        batch = row.shape[1:]
        empty = cls(jnp.zeros((*batch, rows + 1, len(row))), jnp.zeros(batch, jnp.int32))
        return empty.with_row(row, jnp.asarray(True))

    def with_row(self, row: Float[Array, "column *batch"], is_wanted: Array) -> "Journal":
        """The row is written in any case, but only one that is wanted is kept."""
        rows = written(self.rows, self.filled, row)
        return Journal(rows, self.filled + is_wanted.astype(jnp.int32))

    def finished(self, last: Float[Array, "column *batch"]) -> Float[Array, "row column *batch"]:
        rows = jnp.moveaxis(self.rows, 0, -1) if self.filled.ndim else self.rows
        position = jnp.arange(len(rows), dtype=jnp.int32).reshape(-1, *(1,) * last.ndim)
        return jnp.where(position < self.filled, rows, last)


def written(
    table: Float[Array, "*batch row column"], position: Array, row: Float[Array, "column *batch"]
) -> Float[Array, "*batch row column"]:
    if not position.ndim:
        return jax.lax.dynamic_update_index_in_dim(table, row, position, 0)

    def all_at_once(table: Array) -> Array:
        return jax.vmap(written, in_axes=(0, 0, 1))(table, position, row)

    def run_by_run(table: Array) -> Array:
        """On a CPU, a scatter would stop XLA from compiling the time loop as one kernel."""

        def write(run: Array, table: Array) -> Array:
            corner = (run, position[run], jnp.zeros_like(run))
            return jax.lax.dynamic_update_slice(table, row[:, run][None, None], corner)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(table)), write, table)

    return jax.lax.platform_dependent(table, cpu=run_by_run, default=all_at_once)


def as_row(tree: PyTree) -> Float[Array, " column"]:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def from_rows(example: PyTree) -> Callable[[Float[Array, "row column"]], PyTree]:
    """The inverse of `as_row` for trees like this one, with the rows on the first axis."""
    leaves, structure = jax.tree.flatten(example)

    def tree(rows: Array) -> PyTree:
        columns = jnp.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        pairs = zip(columns, leaves, strict=True)
        return structure.unflatten(
            part.reshape(len(rows), *leaf.shape).astype(leaf.dtype) for part, leaf in pairs
        )

    return tree

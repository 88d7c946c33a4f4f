"""A kernel as a compiled loop over scenarios, which may skip the histories that it has solved."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..aliases import PyTree
from ..compiling.programs import Program, each_batch, room_for, written
from ..simulation.error_control import Method
from ..simulation.sizes import Layout
from .kernels import Kernels, Values

_LOOKING_UP = threading.Lock()


def compiled(kernels: Kernels, method: Method, layout: Layout, float64: bool) -> Program:
    """The kernel, as a function of a count, a packed study, values and the kernel's setting."""
    with _LOOKING_UP:
        return _program(kernels, method, layout, float64)


@lru_cache(maxsize=64)
def _program(kernels: Kernels, method: Method, layout: Layout, _float64: bool) -> Program:
    def run(count: Array, integers: Array, floats: Array, values: Values, setting: Array) -> PyTree:
        def batch(columns: Values) -> PyTree:
            study = kernels.packing.unpack([integers, floats])
            return getattr(kernels, method)(study, columns, setting)

        if layout.most_runs:
            return _each_history(kernels, jax.jit(batch), values, count, layout)
        return each_batch(batch, layout.batch_size, count, values)

    return layout.program(run)


class _Covering(NamedTuple):
    found: PyTree
    runs: Array
    run_of: Array
    """For each scenario; -1 while none has its history."""


def _each_history(
    kernels: Kernels, batch: Callable[..., PyTree], values: Values, count: Array, layout: Layout
) -> tuple[PyTree, Array]:
    """The runs, and the one that stands for each scenario, until there is no room for more."""
    thresholds = kernels.thresholds
    assert thresholds is not None
    size = layout.batch_size
    lanes = jnp.arange(size, dtype=jnp.int32)
    scenarios = jnp.arange(values.shape[1], dtype=jnp.int32)
    is_wanted = scenarios < count.astype(jnp.int32)

    def has_work(covering: _Covering) -> Array:
        return (is_wanted & (covering.run_of < 0)).any() & (covering.runs < layout.most_runs)

    def solve_next(covering: _Covering) -> _Covering:
        is_left = is_wanted & (covering.run_of < 0)
        rank = jnp.cumsum(is_left, dtype=jnp.int32)
        # Spare lanes solve the last scenario again.
        chosen = jnp.searchsorted(rank, jnp.minimum(lanes + 1, rank[-1])).astype(jnp.int32)
        columns = values.at[:, chosen].get(mode="promise_in_bounds")
        new = batch(columns)
        cells = jnp.stack([side.max(axis=0) for side in new[0].cuts.sides])

        def covered(run_of: Array, lane: Array) -> Array:
            shares = thresholds.share(kernels.keys, cells[:, lane], columns[:, lane], values)
            is_covered = is_wanted & (run_of < 0) & (shares | (scenarios == chosen[lane]))
            return jnp.where(is_covered, covering.runs + lane, run_of)

        if layout.on_cpu:  # a loop is vectorised across the scenarios, and a reduction is not
            run_of, _ = jax.lax.scan(lambda *at: (covered(*at), None), covering.run_of, lanes)
        else:
            run_of = jax.vmap(partial(covered, covering.run_of))(lanes).max(axis=0)
        return _Covering(written(covering.found, covering.runs, new), covering.runs + size, run_of)

    empty = room_for(layout.most_runs, jax.eval_shape(batch, values[:, :size]))
    nothing = _Covering(empty, jnp.int32(0), jnp.full(len(scenarios), -1, jnp.int32))
    found, _, run_of = jax.lax.while_loop(has_work, solve_next, nothing)
    return found, run_of

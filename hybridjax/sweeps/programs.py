"""A kernel as a compiled program, which threads share."""

import threading
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import PyTree
from ..config import paused_collection
from .kernels import KernelName, Kernels, Values

_TRACING = threading.Lock()
"""Tracing holds the GIL. If threads take turns, one can compile while the next traces."""
_LOOKING_UP = threading.Lock()

_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
"""XLA stops at 256-bit vectors unless asked, and a batch fills wider ones."""
_PLAIN_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
"""They compile a small model sooner, and it runs as fast. A large one runs slower."""
_NO_LIBRARY_CALLS = ("xla_cpu_experimental_ynn_fusion_type", "")
"""For a small model's sums, handing them to YNNPACK's threads takes longer than doing them.

The loop over batches then becomes one function, which is slow to compile if the code is long.
"""
_FEWER_PASSES = ("xla_backend_optimization_level", 1)
"""A third off the time to compile, for a twentieth more to run."""


class Program:
    """It is compiled once for each precision, however many threads come for it together."""

    def __init__(self, function: Callable[..., PyTree], options: dict[str, object]) -> None:
        self._jitted = jax.jit(function, compiler_options=options or None)
        self._compiling = threading.Lock()
        self._ready: set[np.dtype] = set()

    def __call__(self, *arguments: np.ndarray) -> PyTree:
        self.prepare(*arguments, waits=True)
        return self._jitted(*arguments)

    def prepare(self, *arguments: np.ndarray, waits: bool = False) -> None:
        """Compile it, unless another thread is doing so."""
        integers, floats, values, count, setting = arguments
        if floats.dtype in self._ready or not self._compiling.acquire(waits):
            return
        try:
            if floats.dtype not in self._ready:
                no_work = (integers, floats, values, 0 * count, setting)
                with _TRACING, paused_collection():
                    self._jitted.trace(*no_work)
                self._jitted(*no_work)
                self._ready.add(floats.dtype)
        finally:
            self._compiling.release()


class Layout(NamedTuple):
    """How a program goes through its scenarios.

    Attributes:
        is_small: Whether the model is.
        is_plain: Whether its rules draw no random numbers, which takes long code.
        most_runs: If it skips the scenarios whose history it has already solved, the most runs of
            one call. Otherwise 0.
    """

    batch_size: int
    on_cpu: bool
    is_small: bool
    is_plain: bool
    most_runs: int


def compiled(kernels: Kernels, name: KernelName, layout: Layout) -> Program:
    """The named kernel, as a function of a packed study, values, a count and the kernel's setting.

    It takes the first `count` columns of the values, a batch at a time. So one compilation serves
    any count.
    """
    with _LOOKING_UP:
        return _program(kernels, name, layout)


@lru_cache(maxsize=64)
def _program(kernels: Kernels, name: KernelName, layout: Layout) -> Program:
    kernel = getattr(kernels, name)

    def run(integers: Array, floats: Array, values: Values, count: Array, setting: Array) -> PyTree:
        # Jitted, so that finding the shapes and running the loop share one trace.
        @jax.jit
        def batch(columns: Values) -> PyTree:
            study = kernels.packing.unpack([integers, floats])
            return kernel(study, columns, setting, layout.on_cpu)

        shapes = batch.trace(values[:, : layout.batch_size]).out_info
        empty = jax.tree.map(partial(_zeros, layout.most_runs or values.shape[1]), shapes)
        if layout.most_runs:
            return _each_history(kernels, batch, values, count, empty, layout)
        return _each_scenario(batch, values, count, empty, layout.batch_size)

    wanted: list[tuple[str, object]] = [_WIDE_VECTORS]
    wanted += [_PLAIN_EMITTERS] if layout.is_small else []
    wanted += [_NO_LIBRARY_CALLS] if layout.is_small and layout.is_plain else []
    if layout.is_small and not jax.config.read("jax_disable_most_optimizations"):
        wanted.append(_FEWER_PASSES)
    is_tuned = layout.on_cpu and layout.batch_size > 1
    return Program(run, dict(filter(_is_known, wanted)) if is_tuned else {})


def _each_scenario(
    batch: Callable[[Values], PyTree], values: Values, count: Array, empty: PyTree, size: int
) -> PyTree:
    def fill_batch(index: Array, found: PyTree) -> PyTree:
        first = index * size
        return _written(found, first, batch(jax.lax.dynamic_slice_in_dim(values, first, size, -1)))

    return jax.lax.fori_loop(0, (count + size - 1) // size, fill_batch, empty)


class _Covering(NamedTuple):
    found: PyTree
    runs: Array
    run_of: Array
    """For each scenario; -1 while none has its history."""


def _each_history(
    kernels: Kernels,
    batch: Callable[[Values], PyTree],
    values: Values,
    count: Array,
    empty: PyTree,
    layout: Layout,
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

        # A loop over the lanes is vectorised across the scenarios, where one reduction is not.
        def cover(lane: Array, run_of: Array) -> Array:
            shares = thresholds.share(kernels.keys, cells[:, lane], columns[:, lane], values)
            is_covered = is_wanted & (run_of < 0) & (shares | (scenarios == chosen[lane]))
            return jnp.where(is_covered, covering.runs + lane, run_of)

        run_of = jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), cover, covering.run_of)
        return _Covering(_written(covering.found, covering.runs, new), covering.runs + size, run_of)

    nothing = _Covering(empty, jnp.int32(0), jnp.full(len(scenarios), -1, jnp.int32))
    found, _, run_of = jax.lax.while_loop(has_work, solve_next, nothing)
    return found, run_of


def _zeros(count: int, of_a_batch: jax.ShapeDtypeStruct) -> Array:
    return jnp.zeros((*of_a_batch.shape[:-1], count), of_a_batch.dtype)


def _written(found: PyTree, first: Array, new: PyTree) -> PyTree:
    write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
    return jax.tree.map(write, found, new)


@cache
def _is_known(option: tuple[str, object]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may lack it
        return False
    return True

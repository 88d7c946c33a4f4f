"""A compiled loop over batches of runs, which threads share, and XLA's options for it."""

import math
import threading
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from ..aliases import PyTree
from ..config import paused_collection
from .jaxprs import inner_programs
from .vectorising import FEW_TERMS

CompilerOptions = dict[str, bool | int | str]

_TRACING = threading.Lock()
"""Tracing and lowering hold the GIL. In turns, one thread compiles while the next traces."""

_FOR_A_BATCH: CompilerOptions = {
    # XLA stops at 256-bit vectors unless asked, and a batch fills wider ones.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a batch of its own, so handing parts of a step to other threads only waits.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The older emitters compile sooner, and their code runs as fast.
    "xla_cpu_use_fusion_emitters": False,
}
_NO_LIBRARY_CALLS: CompilerOptions = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""The same for YNNPACK's sums. Without them, the loop over batches can become one function."""
_FEWER_PASSES: CompilerOptions = {"xla_backend_optimization_level": 1}
"""A third off the time to compile, for a twentieth more to run."""


def _batch_options(program: ClosedJaxpr, is_long: bool) -> CompilerOptions:
    """Without those that this XLA lacks. Long code compiles slowly as one function."""
    needs_library = is_long or _has_large_product(program)
    wanted = _FOR_A_BATCH | ({} if needs_library else _NO_LIBRARY_CALLS)
    wanted |= {} if jax.config.read("jax_disable_most_optimizations") else _FEWER_PASSES
    return dict(filter(_is_known, wanted.items()))


def _has_large_product(program: ClosedJaxpr) -> bool:
    """Of two matrices. Without a library, XLA may do it an entry at a time, 30 times as slowly."""
    for equation in program.jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            left, right = (factor.aval.shape for factor in equation.invars)  # pyright: ignore[reportAttributeAccessIssue]
            terms = math.prod(left[axis] for axis in summed)
            if FEW_TERMS < terms < min(math.prod(left), math.prod(right)):
                return True
        if any(map(_has_large_product, inner_programs(equation))):
            return True
    return False


@cache
def _is_known(option: tuple[str, bool | int | str]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Program:
    """A function of a count of runs, and of arrays.

    It is compiled once, however many threads come for it together. If `is_tuned`, that is with the
    options for a batch on a CPU.
    """

    def __init__(self, function: Callable[..., PyTree], is_tuned: bool, is_long: bool) -> None:
        self.plain = jax.jit(function)
        self._is_tuned, self._is_long = is_tuned, is_long
        self._compiling = threading.Lock()
        self._ready: Callable[..., PyTree] | None = None

    def __call__(self, count: PyTree, *arrays: PyTree) -> PyTree:
        self.prepare(count, *arrays, waits=True)
        assert self._ready is not None
        return self._ready(count, *arrays)

    def prepare(self, count: PyTree, *arrays: PyTree, waits: bool = False) -> None:
        """Compile it, unless another thread is doing so."""
        if self._ready or not self._compiling.acquire(waits):
            return
        try:
            self._ready = self._ready or self._compiled(0 * count, *arrays)
        finally:
            self._compiling.release()

    def _compiled(self, *no_work: PyTree) -> Callable[..., PyTree]:
        jitted = self.plain
        with _TRACING, paused_collection():
            if self._is_tuned:
                options = _batch_options(jitted.trace(*no_work).jaxpr, self._is_long)
                jitted = jax.jit(jitted, compiler_options=options)
            jitted.lower(*no_work)  # the call finds this again
        jitted(*no_work)
        return jitted


def each_batch(
    batch: Callable[..., PyTree],
    size: int,
    count: Array,
    columns: Float[Array, "key run"],
    *by_batch: PyTree,
) -> PyTree:
    """The results of the first `count` columns, so that one compilation serves any count.

    `batch` takes `size` columns, and its own row of each of the other arrays.
    """
    batch = jax.jit(batch)  # so that finding the shapes and running the loop share one trace

    def arguments(index: Array | int) -> PyTree:
        own = jax.lax.dynamic_slice_in_dim(columns, index * size, size, -1)
        return own, *jax.tree.map(lambda leaf: leaf[index], by_batch)

    def fill(index: Array, found: PyTree) -> PyTree:
        return written(found, index * size, batch(*arguments(index)))

    empty = room_for(columns.shape[1], batch.trace(*arguments(0)).out_info)
    return jax.lax.fori_loop(0, (count + size - 1) // size, fill, empty)


def room_for(count: int, of_a_batch: PyTree) -> PyTree:
    """Zeros for the results of so many runs, on the last axis."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], count), leaf.dtype), of_a_batch)


def written(found: PyTree, first: Array, new: PyTree) -> PyTree:
    write = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
    return jax.tree.map(write, found, new)

"""The compiled solves behind a sweep: a packed study in, one array of measures out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from ..compiling.fingerprint import captured
from ..compiling.packing import Packing
from ..errors import InputError, brief
from ..simulation.batch import measure_batch
from ..simulation.result import Result
from ..simulation.rk4 import RK4
from ..simulation.simulate import make_stepper, solve, step_limit
from ..simulation.steppers import Fixed
from ..study.study import Study

Measure = Callable[[Result], Mapping[str, Any]]
Values = Float[Array, "key batch"]


class Measures(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    values: Any
    margins: Any
    """How close each decision was."""
    depth: Any = None
    """How far below zero a compartment went, or 0."""
    misses_peak: Any = None

    def of(self, scenarios: np.ndarray) -> "Measures":
        return jax.tree.map(lambda leaf: leaf[..., scenarios], self)


@dataclass(frozen=True)
class Kernels:
    """The solves of one kind of study. Equal when they compile to the same program."""

    packing: Packing
    keys: tuple[str, ...]
    measure: Measure
    pooled: bool
    """Whether the measure needs only totals over the regions. Storing no more keeps a batch in cache."""
    paired: bool
    """Whether the coarse solve takes two recorded times in one step."""
    measure_reads: str = field(init=False)
    """A digest of the variables that the measure reads, so that a change to one compiles it again."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "measure_reads", captured(self.measure))

    def fixed(self, study: Study, values: Values, substeps: Array, fenced: bool) -> Any:
        """`substeps` steps a recorded time: the measures, and their values from every other recorded time."""

        def both(result: Result) -> Any:
            stride = 2 if self.paired else 1
            thinned = jax.tree.map(lambda leaf: leaf[::stride], (result.times, result.states))
            coarser = eqx.tree_at(lambda r: (r.times, r.states), result, thinned)
            return self._checked(result), self._measured(coarser).values

        return measure_batch(
            study, self._vary, values, Fixed(RK4(fenced), substeps), both, self.pooled
        )

    def coarse(self, study: Study, values: Values, _: Array, fenced: bool) -> Measures:
        """One step for every two recorded times, or for each if they do not pair up."""
        study = study.replace(timeline=study.timeline._halved()) if self.paired else study
        return measure_batch(
            study,
            self._vary,
            values,
            Fixed(RK4(fenced), 1),
            self._measured,
            self.pooled,
            watches=False,
        )

    def explicit(self, study: Study, values: Values, rtol: Array, _: bool) -> Any:
        return self._adaptive(study, values, diffrax.Tsit5(), rtol)

    def implicit(self, study: Study, values: Values, rtol: Array, _: bool) -> Any:
        return self._adaptive(study, values, diffrax.Kvaerno5(), rtol)

    def _adaptive(
        self, study: Study, values: Values, solver: diffrax.AbstractSolver, rtol: Array
    ) -> Any:
        """One scenario: its measures and its status."""
        stepper = make_stepper(solver, diffrax.ForwardMode(), rtol, rtol * 1e-4, step_limit(study))
        result = solve(self._vary(study, values[:, 0]), None, stepper)
        return jax.tree.map(lambda leaf: leaf[..., None], (self._checked(result), result._status))

    def traced(self, packed: list[np.ndarray]) -> tuple[ClosedJaxpr, tuple[str, ...]]:
        """The jaxpr of one scenario, which is the same on every device and in every batch; and the measures' names."""

        def one(packed: list[Array], column: Array) -> Any:
            return self._measured(
                solve(self._vary(self.packing.unpack(packed), column), None, Fixed(RK4(), 1))
            )

        traced = jax.jit(one).trace(packed, np.zeros(len(self.keys)))
        return traced.jaxpr, traced.out_info.names

    def _vary(self, study: Study, column: Array) -> Study:
        """A lone key takes a longer column whole, as the edges' weights do."""
        values = [column] if len(column) > len(self.keys) == 1 else column
        return study.set(dict(zip(self.keys, values, strict=False)))

    def _measured(self, result: Result) -> Measures:
        found = self.measure(result)
        if (
            not isinstance(found, Mapping)
            or not found
            or any(jnp.ndim(value) for value in found.values())
        ):
            raise InputError(f"`measure` must return a dict of single numbers; got {brief(found)}.")
        values = jnp.stack([jnp.asarray(value, float) for value in found.values()])
        margins = result.seen.get("margin", jnp.zeros(1)).astype(jnp.float32)
        return Measures(tuple(found), jnp.where(result.ok, values, jnp.nan), margins)

    def _checked(self, result: Result) -> Measures:
        found = self._measured(result)
        depth, misses_peak = jnp.zeros(()), jnp.asarray(False)
        if result.study._has_compartments:
            depth = jnp.where(result._is_negative(), result._extremes[1], 0.0)
            misses_peak = result._misses_peak() if "peak_infected" in found.names else misses_peak
        return Measures(found.names, found.values, found.margins, depth, misses_peak)


@lru_cache(maxsize=64)
def compiled(kernels: Kernels, name: str, lanes: int, fenced: bool) -> Any:
    """The named kernel, as a function of the packed integers and floats, values, a count, and its setting.

    It takes the first `count` columns of the values, `lanes` at a time. So one compilation serves any count.
    """

    def run(integers: Array, floats: Array, values: Values, count: Array, setting: Array) -> Any:
        # Jitted, so that finding the shapes and running the loop share one trace.
        @jax.jit
        def batch(columns: Values) -> Any:
            return getattr(kernels, name)(
                kernels.packing.unpack([integers, floats]), columns, setting, fenced
            )

        def step(index: Array, found: Any) -> Any:
            new = batch(jax.lax.dynamic_slice_in_dim(values, index * lanes, lanes, -1))
            return jax.tree.map(
                partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * lanes, axis=-1),
                found,
                new,
            )

        shapes = batch.trace(values[:, :lanes]).out_info
        empty = jax.tree.map(
            lambda leaf: jnp.zeros((*leaf.shape[:-1], values.shape[1]), leaf.dtype), shapes
        )
        return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, step, empty)

    return jax.jit(run, compiler_options=_wide_vectors() if fenced and lanes > 1 else None)


@cache
def _wide_vectors() -> dict[str, Any] | None:
    """XLA stops at 256-bit vectors unless asked, and a batch fills wider ones. A later XLA may lack the option."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return None
    return options

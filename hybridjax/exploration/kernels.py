"""The compiled solves behind a sweep: a packed study in, one array of measures out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..errors import InputError, brief
from ..simulation.batch import measure_batch
from ..simulation.packing import Packing
from ..simulation.result import Result
from ..simulation.rk4 import RK4
from ..simulation.simulate import make_stepper, solve
from ..simulation.steppers import Fixed
from ..simulation.study import Study

Measure = Callable[[Result], Mapping[str, Any]]
Values = Float[Array, "key batch"]


class Measures(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    values: Any
    margins: Any
    """How close each decision was."""


@dataclass(frozen=True)
class Kernels:
    """The solves of one kind of study. Equal when they compile to the same program."""

    packing: Packing
    keys: tuple[str, ...]
    measure: Measure
    pooled: bool
    """Whether the measure needs only totals over the regions. Storing no more keeps a batch in cache."""

    def fine(self, study: Study, values: Values, _: Any) -> Any:
        """One step a recorded time: the measures, and the same from every other recorded time."""

        def both(result: Result) -> Any:
            thinned = jax.tree.map(lambda leaf: leaf[::2], (result.times, result.states))
            coarser = eqx.tree_at(lambda r: (r.times, r.states), result, thinned)
            return self._measured(result), self._measured(coarser).values

        return self._batch(study, values, 1, both)

    def coarse(self, study: Study, values: Values, _: Any) -> Measures:
        """One step for every two recorded times, or for each if they do not pair up."""
        timeline = study.timeline.halved() or study.timeline
        return self._batch(study.replace(timeline=timeline), values, 1, self._measured)

    def refined(self, study: Study, values: Values, substeps: Array) -> Measures:
        return self._batch(study, values, substeps, self._measured)

    def explicit(self, study: Study, values: Values, rtol: Array) -> Any:
        return self._adaptive(study, values, diffrax.Tsit5(), rtol)

    def implicit(self, study: Study, values: Values, rtol: Array) -> Any:
        return self._adaptive(study, values, diffrax.Kvaerno5(), rtol)

    def _adaptive(self, study: Study, values: Values, solver: diffrax.AbstractSolver, rtol: Array) -> Any:
        """One scenario: its measures and its status."""
        stepper = make_stepper(solver, diffrax.ForwardMode(), rtol, rtol * 1e-4)
        result = solve(self._vary(study, values[:, 0]), None, stepper)
        return jax.tree.map(lambda leaf: leaf[..., None], (self._measured(result), result._status))

    def _vary(self, study: Study, column: Array) -> Study:
        """A lone key takes a longer column whole, as the edges' weights do."""
        values = [column] if len(column) > len(self.keys) == 1 else column
        return study.set(dict(zip(self.keys, values, strict=False)))

    def _measured(self, result: Result) -> Measures:
        found = self.measure(result)
        if not isinstance(found, Mapping) or not found or any(jnp.ndim(value) for value in found.values()):
            raise InputError(f"`measure` must return a dict of single numbers; got {brief(found)}.")
        values = jnp.stack([jnp.asarray(value, float) for value in found.values()])
        margins = result.seen.get("margin", jnp.zeros(1)).astype(jnp.float32)
        return Measures(tuple(found), jnp.where(result.ok, values, jnp.nan), margins)

    def _batch(self, study: Study, values: Values, substeps: Any, measure: Callable[[Result], Any]) -> Any:
        stepper = Fixed(RK4(fenced=True), substeps)
        return measure_batch(study, self._vary, values, stepper, measure, self.pooled)


@lru_cache(maxsize=64)
def compiled(kernels: Kernels, name: str, shapes: tuple[Any, ...], lanes: int, float64: bool) -> Any:
    """The named kernel, as a function of the packed integers and floats, the values and its setting.

    It takes the columns of the values `lanes` at a time.
    """

    def run(integers: Array, floats: Array, values: Values, setting: Array) -> Any:
        study = kernels.packing.unpack([integers, floats])
        batches = values.reshape(len(values), -1, lanes).swapaxes(0, 1)
        found = jax.lax.map(lambda batch: getattr(kernels, name)(study, batch, setting), batches)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), found)

    with jax.enable_x64(float64):
        return jax.jit(run).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).compile()

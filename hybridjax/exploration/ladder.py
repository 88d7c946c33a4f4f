"""Measure a block of scenarios to a tolerance, spending extra steps only on those that need them.

Every scenario is solved twice with RK4, once with steps twice as long. The gap between the two sets of
measures estimates their global error, and also exposes a decision that a small error would flip.
Scenarios that miss the tolerance climb a ladder: twice the steps, again and again, and at last an
adaptive implicit solver. Each scenario's path depends on its own values alone, not on its batch.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError, brief
from ..simulation.batch import measure_batch
from ..simulation.result import Result
from ..simulation.rk4 import RK4
from ..simulation.simulate import bare, make_stepper, solve
from ..simulation.status import Status
from ..simulation.steppers import Fixed
from ..simulation.study import Study

Measure = Callable[[Result], Mapping[str, Any]]

_MOST_SUBSTEPS = 64
_GAP_TO_ERROR = 1 / 8
"""Halving a fourth-order step leaves 1/15 of the gap as error; 1/8 allows for not being in that limit."""
_SMALL_CHUNK = 16


class Measured(NamedTuple):
    measures: dict[str, np.ndarray]
    error: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class _Kernels:
    """The compiled solves of one kind of study. Each takes the study's arrays, then the varied values."""

    structure: Any
    keys: tuple[str, ...]
    measure: Measure

    def _study(self, arrays: list[Array]) -> Study:
        treedef, others = self.structure
        given = iter(arrays)
        return jax.tree.unflatten(treedef, [next(given) if leaf is None else leaf for leaf in others])

    def _vary(self, study: Study, column: Array) -> Study:
        return study.set(dict(zip(self.keys, column, strict=False)))

    def _measured(self, result: Result) -> dict[str, Array]:
        found = self.measure(result)
        if not isinstance(found, Mapping) or not found or any(jnp.ndim(value) for value in found.values()):
            raise InputError(f"`measure` must return a dict of single numbers; got {brief(found)}.")
        ranked = enumerate(found.items())  # JAX sorts dicts by key, so the rank keeps their order
        return {f"{rank:04} {k}": jnp.where(result.ok, jnp.asarray(v, float), jnp.nan) for rank, (k, v) in ranked}

    def paired(self, arrays: list[Array], values: Array, _: Any) -> Any:
        """One step a recorded time; the same at every other time; and one step for every two."""
        study, stepper = self._study(arrays), Fixed(RK4(fenced=True), 1)

        def both(result: Result) -> Any:
            thinned = jax.tree.map(lambda leaf: leaf[::2], (result.times, result.states))
            return self._measured(result), self._measured(eqx.tree_at(lambda r: (r.times, r.states), result, thinned))

        coarse = study.replace(timeline=study.timeline.halved())
        return (
            *measure_batch(study, self._vary, values, stepper, both),
            measure_batch(coarse, self._vary, values, stepper, self._measured),
        )

    def refined(self, arrays: list[Array], values: Array, substeps: Array) -> Any:
        stepper = Fixed(RK4(fenced=True), substeps)
        return measure_batch(self._study(arrays), self._vary, values, stepper, self._measured)

    def implicit(self, arrays: list[Array], values: Array, rtol: Array) -> Any:
        stepper = make_stepper(diffrax.Kvaerno5(), diffrax.ForwardMode(), rtol, rtol * 1e-4)
        result = solve(self._vary(self._study(arrays), values[:, 0]), None, stepper)
        return jax.tree.map(lambda leaf: leaf[None], (self._measured(result), result._status))


@lru_cache(maxsize=32)
def _compiled(kernels: _Kernels, name: str) -> Callable[..., Any]:
    return jax.jit(getattr(kernels, name))


class Ladder:
    """Solves blocks of scenarios of one study on a pool of threads."""

    def __init__(
        self, study: Study, keys: tuple[str, ...], measure: Measure, rtol: float, atol: float, chunk: int | None
    ) -> None:
        leaves, treedef = jax.tree.flatten(bare(study))
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.kernels = _Kernels((treedef, others), keys, measure)
        self.arrays = jax.device_put([leaf for leaf in leaves if eqx.is_array(leaf)])
        self.can_pair = study.timeline.halved() is not None
        self.rtol, self.atol = rtol, atol
        self.chunk = chunk or _chunk_size(study)

    def __call__(self, values: np.ndarray, pool: Executor) -> Measured:
        """Measure each column of `values`."""
        if self.can_pair:
            best, *pair = self._run("paired", values, 0, pool)
            error = self._error(*pair)
        else:
            best = self._run("refined", values, 1, pool)
            error = np.full(values.shape[1], np.inf)
        substeps = 2
        while (todo := np.flatnonzero(~(error <= self.rtol))).size and substeps <= _MOST_SUBSTEPS:
            finer = self._run("refined", values[:, todo], substeps, pool)
            error[todo] = self._error(finer, {name: column[todo] for name, column in best.items()})
            _put(best, todo, finer)
            substeps *= 2
        status = np.full(len(error), Status.OK, np.int8)
        if todo.size:
            tolerance = max(self.rtol * 1e-3, 100 * float(jnp.finfo(jnp.result_type(float)).eps))
            last, codes = self._run("implicit", values[:, todo], tolerance, pool, chunk=1)
            finite = np.isfinite(list(last.values())).all(axis=0)
            status[todo] = np.where((codes == Status.OK) & ~finite, Status.NOT_FINITE, codes)
            error[todo] = np.where(status[todo] == Status.OK, self.rtol, np.nan)
            _put(best, todo, last)
        return Measured({name.partition(" ")[2]: column for name, column in best.items()}, error, status)

    def _error(self, fine: dict[str, np.ndarray], coarse: dict[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            gaps = [abs(fine[k] - coarse[k]) / (abs(fine[k]) + self.atol / self.rtol) for k in fine]
        return np.max(gaps, axis=0).astype(float) * _GAP_TO_ERROR

    def _run(self, name: str, values: np.ndarray, setting: Any, pool: Executor, chunk: int | None = None) -> Any:
        count = values.shape[1]
        chunk = chunk or (self.chunk if count > 2 * self.chunk else min(self.chunk, _SMALL_CHUNK))
        padded = np.pad(values, ((0, 0), (0, -count % chunk)), mode="edge")
        kernel = _compiled(self.kernels, name)
        kernel.lower(self.arrays, padded[:, :chunk], setting).compile()  # pyright: ignore[reportFunctionMemberAccess]

        def one(first: int) -> Any:
            return jax.tree.map(np.asarray, kernel(self.arrays, padded[:, first : first + chunk], setting))

        parts = pool.map(one, range(0, count, chunk))
        return jax.tree.map(lambda *columns: np.concatenate(columns)[:count], *parts)


def _put(table: dict[str, np.ndarray], rows: np.ndarray, new: dict[str, np.ndarray]) -> None:
    for name, column in new.items():
        table[name][rows] = column


def _chunk_size(study: Study) -> int:
    """Scenarios a batch: enough for SIMD, few enough that states stay in cache and trajectories in memory."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(study.initial))
    if study.has_compartments:
        size = len(study.model.compartments) * int(np.prod(study.shape))
    fits = min(max(6400 // size, 16), 128, 16_000_000 // (size * sum(study.timeline.parts)))
    return 1 << max(fits.bit_length() - 1, 0)

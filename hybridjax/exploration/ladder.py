"""Measure a block of scenarios to a tolerance, spending extra steps only on those that need them.

Every scenario is solved twice with RK4, once with steps twice as long. The gap between the two sets of
measures estimates their global error. The gap between the two margins of each decision does the same for
those, since both solves may fall on the wrong side of a threshold. A scenario that misses the tolerance,
or has a call closer than its error, climbs a ladder: twice the steps, again and again, and at last
adaptive solvers, explicit and then implicit. Each scenario's path depends on its own values alone, not on its batch.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from ..config import uses_float64
from ..simulation.packing import pack
from ..simulation.simulate import bare
from ..simulation.status import Status
from ..simulation.study import Study
from .kernels import Kernels, Measure, compiled

_MOST_SUBSTEPS = 64
_MOST_SUBSTEPS_UNSTABLE = 4
"""A scenario that is not even finite with this many goes straight to an adaptive solver."""
_ADAPTIVE = ("explicit", "implicit")
_GAP_TO_ERROR = 1 / 8
"""Halving a fourth-order step leaves 1/15 of the gap as error; 1/8 allows for not being in that limit."""
_FEW_LANES = 32
"""The batch for a few scenarios, such as those that climb."""
_BATCHES_A_CALL = 4


class Measured(NamedTuple):
    measures: dict[str, np.ndarray]
    error: np.ndarray
    status: np.ndarray


class Ladder:
    """Solves blocks of scenarios of one study on a pool of threads."""

    def __init__(
        self,
        study: Study,
        keys: tuple[str, ...],
        measure: Measure,
        rtol: float,
        atol: float,
        chunk: int | None,
        pooled: bool,
    ) -> None:
        packing, self.packed = pack(bare(study))
        self.kernels = Kernels(packing, keys, measure, pooled)
        self.can_pair = study.timeline.halved() is not None
        self.rtol, self.atol = rtol, atol
        self.lanes = chunk or _chunk_size(study)
        self.float64 = uses_float64()

    def __call__(self, values: np.ndarray, pool: Executor) -> Measured:
        """Measure each column of `values`."""
        first = self._start("fine" if self.can_pair else "refined", values, 2, pool)
        # The coarse solve only checks, so float32 will do. Where it will not, the scenario climbs.
        coarse = self._start("coarse", values, 0, pool, float64=False)
        found, comparable = first() if self.can_pair else (first(), None)
        best, margins = found.values, found.margins
        rough = coarse()
        error = self._error(best if comparable is None else comparable, margins, rough.values, rough.margins)
        substeps = 2 if self.can_pair else 4
        while substeps <= _MOST_SUBSTEPS:
            hopeful = np.isfinite(best).all(axis=0) | (substeps <= _MOST_SUBSTEPS_UNSTABLE)
            if not (todo := np.flatnonzero(~(error <= self.rtol) & hopeful)).size:
                break
            finer = self._start("refined", values[:, todo], substeps, pool)()
            error[todo] = self._error(finer.values, finer.margins, best[:, todo], margins[:, todo])
            best[:, todo], margins[:, todo] = finer.values, finer.margins
            substeps *= 2
        status = np.full(len(error), Status.OK, np.int8)
        for name in _ADAPTIVE:
            if (todo := np.flatnonzero(~(error <= self.rtol))).size:
                tolerance = max(self.rtol * 1e-3, 1e-13 if self.float64 else 1e-5)
                last, codes = self._start(name, values[:, todo], tolerance, pool)()
                finite = np.isfinite(last.values).all(axis=0)
                status[todo] = np.where((codes == Status.OK) & ~finite, Status.NOT_FINITE, codes)
                error[todo] = np.where(status[todo] == Status.OK, self.rtol, np.nan)
                best[:, todo] = last.values
        return Measured(dict(zip(found.names, best, strict=True)), error, status)

    def _error(
        self, fine: np.ndarray, margins: np.ndarray, coarse: np.ndarray, coarse_margins: np.ndarray
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            gaps = abs(fine - coarse) / (abs(fine) + self.atol / self.rtol)
            too_close = (margins < abs(margins - coarse_margins) * _GAP_TO_ERROR).any(axis=0)
        return np.where(too_close, np.inf, gaps.max(axis=0).astype(float) * _GAP_TO_ERROR)

    def _start(
        self, name: str, values: np.ndarray, setting: Any, pool: Executor, float64: bool = True
    ) -> Callable[[], Any]:
        """Queue a kernel on every chunk of `values`, and return a function that waits for the outcome."""
        float64, count = float64 and self.float64, values.shape[1]
        lanes = chunk = 1 if name in _ADAPTIVE else min(self.lanes, _FEW_LANES)
        if count >= 4 * _BATCHES_A_CALL * self.lanes and name not in _ADAPTIVE:
            lanes, chunk = self.lanes, self.lanes * _BATCHES_A_CALL
        padded = values[:, np.minimum(np.arange(count + -count % chunk), count - 1)]
        *packed, padded, setting = (_narrowed(array, float64) for array in (*self.packed, padded, setting))
        shapes = tuple((array.shape, array.dtype) for array in (*packed, padded[:, :chunk], setting))
        kernel = compiled(self.kernels, name, shapes, lanes, float64)

        def one(first: int) -> list[np.ndarray]:
            with jax.enable_x64(float64):
                found = kernel(*packed, padded[:, first : first + chunk], setting)
            return [np.asarray(leaf) for leaf in jax.tree.leaves(found)]

        parts = pool.map(one, range(0, count, chunk))
        return lambda: jax.tree.unflatten(
            kernel.out_tree, [np.concatenate(columns, axis=-1)[..., :count] for columns in zip(*parts, strict=True)]
        )


def _narrowed(array: Any, float64: bool) -> np.ndarray:
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return array if float64 or array.itemsize != 8 else array.astype(array.dtype.kind + "4")


def _chunk_size(study: Study) -> int:
    """Scenarios a batch: enough for SIMD, few enough that states stay in cache and trajectories in memory."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(study.initial))
    if study.has_compartments:
        size = len(study.model.compartments) * int(np.prod(study.shape))
    fits = min(max(3200 // size, 32), 64, 16_000_000 // (size * sum(study.timeline.parts)))
    return 1 << max(fits.bit_length() - 1, 0)

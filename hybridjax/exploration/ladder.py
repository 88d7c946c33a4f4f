"""Measure a block of scenarios to a tolerance, spending extra steps only on those that need them.

Every scenario is solved twice with RK4, once with steps twice as long. The gap between the two sets of
measures estimates their global error. The gap between the two margins of each decision does the same for
those, since both solves may fall on the wrong side of a threshold. A scenario that misses the tolerance,
or has a call closer than its error, climbs a ladder: twice the steps, again and again, and at last
adaptive solvers, explicit and then implicit. Each scenario's path depends on its own values alone, not on its batch.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..config import uses_float64
from ..simulation.packing import pack
from ..simulation.simulate import bare
from ..simulation.status import Status
from ..simulation.study import Study
from .kernels import Kernels, Measure, Measures, compiled
from .sizes import Sizes

_MOST_SUBSTEPS = 64
_MOST_SUBSTEPS_UNSTABLE = 4
"""A scenario that is not even finite with this many goes straight to an adaptive solver."""
_ADAPTIVE = ("explicit", "implicit")
_GAP_TO_ERROR = 1 / 8
"""Halving a fourth-order step leaves 1/15 of the gap as error; 1/8 allows for not being in that limit."""
_FLOAT32_ROUNDING = 2e-6
"""What a few hundred steps gather. The gap cannot be trusted to show it."""


class Accuracy(NamedTuple):
    rtol: float = 1e-4
    atol: float = 1e-9
    float64: bool = True
    """For the first solve. Those that follow it are in float64 if JAX is."""


class Measured(NamedTuple):
    """Scenarios are on the last axis."""

    names: tuple[str, ...]
    values: np.ndarray
    error: np.ndarray
    status: np.ndarray

    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.values, strict=True))


class Ladder:
    """A `Job` that measures each column of values of `keys`."""

    def __init__(
        self,
        study: Study,
        keys: tuple[str, ...],
        measure: Measure,
        pooled: bool,
        accuracy: Accuracy,
        chunk: int | None = None,
    ) -> None:
        packing, self.packed = pack(bare(study))
        self.kernels = Kernels(packing, keys, measure, pooled)
        self.can_pair = study.timeline._halved() is not None
        self.accuracy, self.sizes = accuracy, Sizes.of(study, chunk)

    def __call__(self, values: np.ndarray, platform: str) -> Measured:
        rtol, float64 = self.accuracy.rtol, self.accuracy.float64 and uses_float64()
        substeps = 1 if self.can_pair else 2
        found, thinned = self._solve("fixed", values, substeps, platform, float64)
        # The coarse solve only checks, so float32 will do. Where it will not, the scenario climbs.
        coarse = self._solve("coarse", values, 0, platform, False)
        comparable = Measures(found.names, thinned, found.margins) if self.can_pair else found
        error = self._error(comparable, coarse, 0.0 if float64 else _FLOAT32_ROUNDING)
        best, todo = np.array(found.values, float), np.arange(len(error))
        while (substeps := 2 * substeps) <= _MOST_SUBSTEPS:
            climbing = np.flatnonzero(~(error[todo] <= rtol))
            if substeps > _MOST_SUBSTEPS_UNSTABLE:
                climbing = climbing[np.isfinite(found.values[:, climbing]).all(axis=0)]
            if not (todo := todo[climbing]).size:
                break
            before = Measures(found.names, found.values[:, climbing], found.margins[:, climbing])
            found = self._solve("fixed", values[:, todo], substeps, platform, uses_float64())[0]
            error[todo], best[:, todo] = self._error(found, before, 0.0), found.values
        status = np.full(len(error), Status.OK, np.int8)
        for name in _ADAPTIVE:
            if (todo := np.flatnonzero(~(error <= rtol))).size:
                tolerance = max(rtol * 1e-3, 1e-13 if uses_float64() else 1e-5)
                last, codes = self._solve(name, values[:, todo], tolerance, platform, uses_float64())
                finite = np.isfinite(last.values).all(axis=0)
                status[todo] = np.where((codes == Status.OK) & ~finite, Status.NOT_FINITE, codes)
                error[todo] = np.where(status[todo] == Status.OK, rtol, np.nan)
                best[:, todo] = last.values
        return Measured(found.names, best, error, status)

    def _error(self, fine: Measures, coarse: Measures, rounding: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            gaps = abs(fine.values - coarse.values) / (abs(fine.values) + self.accuracy.atol / self.accuracy.rtol)
            too_close = (fine.margins < abs(fine.margins - coarse.margins) * _GAP_TO_ERROR + rounding).any(axis=0)
        return np.where(too_close, np.inf, gaps.max(axis=0).astype(float) * _GAP_TO_ERROR + rounding)

    def call(self, name: str, values: np.ndarray, setting: Any, platform: str, float64: bool) -> tuple[Any, ...]:
        """The named kernel, then its arguments for as many of the columns of `values` as one call takes."""
        lanes = 1 if name in _ADAPTIVE else self.sizes.lanes(platform, float64)
        room, count = self.sizes.room(lanes), values.shape[1]
        padded = np.pad(values[:, :room], ((0, 0), (0, max(room - count, 0))), "edge")
        arrays = (_narrowed(array, float64) for array in (*self.packed, padded, min(count, room), setting))
        return compiled(self.kernels, name, lanes, platform == "cpu"), *arrays

    def _solve(self, name: str, values: np.ndarray, setting: Any, platform: str, float64: bool) -> Any:
        parts = []
        with jax.enable_x64(float64):
            while values.shape[1]:
                kernel, *arguments = self.call(name, values, setting, platform, float64)
                count = int(arguments[-2])
                parts.append(jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[..., :n], kernel(*arguments)))
                values = values[:, count:]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)


def _narrowed(array: Any, float64: bool) -> np.ndarray:
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return array if float64 or array.itemsize != 8 else array.astype(array.dtype.kind + "4")

"""Measure a block of scenarios to a tolerance, spending extra steps only on those that need them.

Every scenario is solved twice with RK4, once with steps twice as long. The gap between the two sets of
measures estimates their global error. The gap between the two margins of each decision does the same for
those, since both solves may fall on the wrong side of a threshold. A scenario that misses the tolerance,
or has a call closer than its error, climbs a ladder: twice the steps, again and again, and at last
adaptive solvers, explicit and then implicit, whose error is estimated from two tolerances in the same way.
Each scenario's path depends on its own values alone, not on its batch.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..compiling.fingerprint import users_code
from ..compiling.packing import pack
from ..config import uses_float64
from ..simulation.forcing import Forcing
from ..simulation.jumps import forcing_of
from ..simulation.simulate import bare
from ..simulation.status import Status
from ..study.study import Study
from .kernels import Kernels, Measure, Measures, compiled
from .sizes import Sizes

_MOST_SUBSTEPS = 64
_MOST_SUBSTEPS_UNSTABLE = 4
"""A scenario that is not even finite with this many goes straight to an adaptive solver."""
_ADAPTIVE = ("explicit", "implicit")
_TOLERANCES = (1e-2, 1e-4, 1e-6)
"""Of the adaptive solves, as shares of the sweep's own."""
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
        forcing = forcing_of(study)
        # Where the pieces of a forced field are shorter than a step, a step twice as long would be no coarser.
        paired = study.timeline._halved() is not None and not forcing.has_signals
        self.kernels = Kernels(packing, keys, measure, pooled, paired)
        self.gap_to_error = _gap_to_error(forcing)
        # Across a jump in the state, two solves by fixed steps often agree and are both wrong.
        self.tries_fixed_steps = not forcing.jumps_with_state
        # JAX cannot use one closed-over array in two precisions, and the user's rules or measure may hold some.
        may_hold_arrays = forcing.holds_arrays or bool(users_code((study.policy, measure)))
        self.allows_float32 = not (forcing.has_signals or may_hold_arrays)
        self.accuracy, self.sizes = accuracy, Sizes.of(study, chunk)

    def __call__(self, values: np.ndarray, platform: str) -> Measured:
        if self.tries_fixed_steps:
            best, error = self._by_fixed_steps(values, platform)
            status, solvers = np.full(len(error), Status.OK, np.int8), _ADAPTIVE
        else:
            best, error, status = self._adaptively(_ADAPTIVE[0], values, platform)
            solvers = _ADAPTIVE[1:]
        for name in solvers:
            if (todo := np.flatnonzero(~(error <= self.accuracy.rtol))).size:
                found, error[todo], status[todo] = self._adaptively(name, values[:, todo], platform)
                _put(best, todo, found)
        is_ok = status == Status.OK
        flags = [
            is_ok & ~(error <= self.accuracy.rtol),
            is_ok & (best.depth > 0),
            is_ok & best.misses_peak,
        ]
        status = np.select(
            flags, [Status.INACCURATE, Status.NEGATIVE, Status.PEAK_MISSED], status
        ).astype(np.int8)
        return Measured(best.names, best.values, error, status)

    def _by_fixed_steps(self, values: np.ndarray, platform: str) -> tuple[Measures, np.ndarray]:
        """The finest solve of each scenario, and its error."""
        rtol, paired = self.accuracy.rtol, self.kernels.paired
        check_in_float64 = uses_float64() and not self.allows_float32
        float64 = (self.accuracy.float64 and uses_float64()) or check_in_float64
        substeps = 1 if paired else 2
        found, thinned = self._solve("fixed", values, substeps, platform, float64)
        # The coarse solve only checks, so float32 will do. Where it will not, the scenario climbs.
        coarse = self._solve("coarse", values, 0, platform, check_in_float64)
        comparable = Measures(found.names, thinned, found.margins, found.depth) if paired else found
        error = self._error(
            comparable, coarse, self.gap_to_error, 0.0 if float64 else _FLOAT32_ROUNDING
        )
        best = Measures(
            found.names,
            found.values.astype(float),
            None,
            found.depth.copy(),
            found.misses_peak.copy(),
        )
        todo = np.arange(len(error))
        while (substeps := 2 * substeps) <= _MOST_SUBSTEPS:
            climbing = np.flatnonzero(~(error[todo] <= rtol))
            if substeps > _MOST_SUBSTEPS_UNSTABLE:
                climbing = climbing[np.isfinite(found.values[:, climbing]).all(axis=0)]
            if not (todo := todo[climbing]).size:
                break
            before = found.of(climbing)
            found = self._solve("fixed", values[:, todo], substeps, platform, uses_float64())[0]
            error[todo] = self._error(found, before, self.gap_to_error)
            _put(best, todo, found)
        return best, error

    def _adaptively(
        self, name: str, values: np.ndarray, platform: str
    ) -> tuple[Measures, np.ndarray, np.ndarray]:
        """The measures at the tightest tolerance that was needed, their error and their status."""
        least = np.array([100, 10, 1]) * (1e-14 if uses_float64() else 1e-6)
        loosest, *tighter = np.maximum(self.accuracy.rtol * np.array(_TOLERANCES), least)
        best, status = jax.tree.map(
            np.array, self._solve(name, values, loosest, platform, uses_float64())
        )
        error = np.full(len(status), np.nan)
        for tolerance in tighter:
            if (
                todo := np.flatnonzero((status == Status.OK) & ~(error <= self.accuracy.rtol))
            ).size:
                found, status[todo] = self._solve(
                    name, values[:, todo], tolerance, platform, uses_float64()
                )
                error[todo] = np.maximum(self._error(found, best.of(todo), 1 / 2), tolerance)
                _put(best, todo, found)
        status[(status == Status.OK) & ~np.isfinite(best.values).all(axis=0)] = Status.NOT_FINITE
        return best, np.where(status == Status.OK, error, np.nan), status

    def _error(
        self, fine: Measures, coarse: Measures, gap_to_error: float, rounding: float = 0.0
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            gaps = abs(fine.values - coarse.values) / (
                abs(fine.values) + self.accuracy.atol / self.accuracy.rtol
            )
            too_close = (
                fine.margins < abs(fine.margins - coarse.margins) * gap_to_error + rounding
            ).any(axis=0)
            # A compartment that the steps alone take below zero rises as they shorten.
            earlier = 0.0 if coarse.depth is None else coarse.depth
            unsettled = (fine.depth > 0) & ~(abs(fine.depth - earlier) < 0.1 * fine.depth)
        return np.where(
            too_close | unsettled, np.inf, gaps.max(axis=0).astype(float) * gap_to_error + rounding
        )

    def call(
        self, name: str, values: np.ndarray, setting: Any, platform: str, float64: bool
    ) -> tuple[Any, ...]:
        """The named kernel, then its arguments for as many of the columns of `values` as one call takes."""
        lanes = 1 if name in _ADAPTIVE else self.sizes.lanes(platform, float64)
        room, count = self.sizes.room(lanes), values.shape[1]
        padded = np.pad(values[:, :room], ((0, 0), (0, max(room - count, 0))), "edge")
        arrays = (
            _narrowed(array, float64) for array in (*self.packed, padded, min(count, room), setting)
        )
        return compiled(self.kernels, name, lanes, platform == "cpu"), *arrays

    def _solve(
        self, name: str, values: np.ndarray, setting: Any, platform: str, float64: bool
    ) -> Any:
        parts = []
        with jax.enable_x64(float64):
            while values.shape[1]:
                kernel, *arguments = self.call(name, values, setting, platform, float64)
                count = int(arguments[-2])
                parts.append(
                    jax.tree.map(
                        lambda leaf, n=count: np.asarray(leaf)[..., :n], kernel(*arguments)
                    )
                )
                values = values[:, count:]
        return (
            parts[0]
            if len(parts) == 1
            else jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)
        )


def _gap_to_error(forcing: Forcing) -> float:
    """The error of the finer of two solves, as a multiple of the gap between them."""
    if forcing.bends_with_state:
        return 2.0  # the error of a step across a corner shrinks slowly, and unevenly
    if forcing.has_signals:
        return 1.0  # a smooth pulse may be narrower than a step, far from any limit
    return (
        1 / 8
    )  # halving a fourth-order step leaves 1/15; this allows for not being quite in that limit


def _put(target: Measures, scenarios: np.ndarray, found: Measures) -> None:
    target.values[:, scenarios] = found.values
    target.depth[scenarios], target.misses_peak[scenarios] = found.depth, found.misses_peak
    if target.margins is not None:
        target.margins[:, scenarios] = found.margins


def _narrowed(array: Any, float64: bool) -> np.ndarray:
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return array if float64 or array.itemsize != 8 else array.astype(array.dtype.kind + "4")

"""Measure scenarios to a tolerance, spending extra steps only on those that need them.

Every scenario is solved twice with RK4, once with steps twice as long, which gives its error. One
that misses the tolerance is refined: twice the steps, again and again, and at last adaptive
solvers, explicit and then implicit, whose error is estimated from two tolerances in the same way.
How a scenario is solved depends on its own values alone, not on its batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..aliases import NumbersLike, PyTree
from ..compiling.fingerprint import users_code
from ..compiling.packing import pack
from ..config import uses_float64
from ..simulation.jumps import forcing_of
from ..simulation.simulate import bare
from ..simulation.status import Status
from ..study.study import Study
from .accuracy import Accuracy, Errors, cuts_steps_short, error_per_gap
from .kernels import KernelName, Kernels, Measure, Measures, compiled
from .measured import Measured
from .sizes import Sizes

Scenarios = Float[np.ndarray, "key scenario"]
Statuses = Int[np.ndarray, " scenario"]

_MOST_SUBSTEPS = 64
_MOST_SUBSTEPS_UNSTABLE = 4
"""A scenario that is not even finite with this many goes straight to an adaptive solver."""
_ADAPTIVE: tuple[KernelName, ...] = ("explicit", "implicit")
_TOLERANCES = (1e-2, 1e-4, 1e-6)
"""Of the adaptive solves, as shares of the sweep's own."""
_FLOAT32_ROUNDING = 2e-6
"""What a few hundred steps gather. The gap between two solves cannot be trusted to show it."""


class KernelCall(NamedTuple):
    kernel: Callable[..., PyTree]
    arguments: list[np.ndarray]
    scenarios: int
    """How many it solves. The rest of its columns are padding."""


class Refiner:
    """A `Job` that measures each column of values of `keys`."""

    def __init__(
        self,
        study: Study,
        keys: tuple[str, ...],
        measure: Measure,
        pooled: bool,
        accuracy: Accuracy,
        chunk: int | None = None,
        kept_times: tuple[int, ...] = (),
    ) -> None:
        packing, self.packed = pack(bare(study))
        forcing = forcing_of(study)
        # Where the pieces of a forced field are shorter than a step, a step twice as long would
        # be no coarser.
        has_short_pieces = forcing.has_signals or cuts_steps_short(study)
        paired = study.timeline._halved() is not None and not has_short_pieces
        self.kernels = Kernels(packing, keys, measure, pooled, paired, kept_times)
        self.error_per_gap = error_per_gap(study, forcing)
        # Across a jump in the state, two solves by fixed steps often agree and are both wrong.
        self.tries_fixed_steps = not forcing.jumps_with_state
        # JAX cannot use one closed-over array in two precisions, and the user's rules or measure
        # may hold some.
        may_hold_arrays = forcing.holds_arrays or bool(
            users_code((study.policy, study.outcomes.functions, measure))
        )
        self.allows_float32 = not (forcing.has_signals or may_hold_arrays)
        self.accuracy = accuracy
        self.sizes = Sizes.of(study, chunk)

    def __call__(self, values: Scenarios, platform: str) -> Measured:
        if self.tries_fixed_steps:
            best, error = self._by_fixed_steps(values, platform)
            status = np.full(len(error), Status.OK, np.int8)
            fallbacks = _ADAPTIVE
        else:
            best, error, status = self._adaptively("explicit", values, platform)
            fallbacks = ("implicit",)
        for name in fallbacks:
            # No other solver would stop a rule from chattering.
            todo = np.flatnonzero(self.accuracy.is_missed_by(error) & (status != Status.CHATTERING))
            if todo.size:
                found, error[todo], status[todo] = self._adaptively(name, values[:, todo], platform)
                _put(best, todo, found)
        return Measured(best.names, best.values, error, self._with_doubts(status, best, error))

    def _with_doubts(self, status: Statuses, best: Measures, error: Errors) -> Statuses:
        """Mark each scenario that was solved with the first doubt that applies to it, if any."""
        is_ok = status == Status.OK
        doubts = {
            Status.INACCURATE: is_ok & self.accuracy.is_missed_by(error),
            Status.NEGATIVE: is_ok & (best.depth > 0),
            Status.PEAK_MISSED: is_ok & best.misses_peak,
        }
        return np.select(list(doubts.values()), list(doubts), status).astype(np.int8)

    def _by_fixed_steps(self, values: Scenarios, platform: str) -> tuple[Measures, Errors]:
        """The finest solve of each scenario, and its error."""
        substeps = 1 if self.kernels.paired else 2
        latest, error = self._first_solve(values, substeps, platform)
        best = Measures(
            latest.names,
            latest.values.astype(float),
            margins=None,
            depth=latest.depth.copy(),
            misses_peak=latest.misses_peak.copy(),
        )
        # `latest` holds only the scenarios in `todo`, and `missed` are positions among those.
        todo = np.arange(len(error))
        while 2 * substeps <= _MOST_SUBSTEPS:
            substeps *= 2
            missed = np.flatnonzero(self.accuracy.is_missed_by(error[todo]))
            if substeps > _MOST_SUBSTEPS_UNSTABLE:
                missed = missed[np.isfinite(latest.values[:, missed]).all(axis=0)]
            if not missed.size:
                break
            todo = todo[missed]
            coarse = latest.of(missed)
            latest, _ = self._solve("fixed", values[:, todo], substeps, platform, uses_float64())
            error[todo] = self.accuracy.error_of(latest, coarse, self.error_per_gap)
            _put(best, todo, latest)
        return best, error

    def _first_solve(
        self, values: Scenarios, substeps: int, platform: str
    ) -> tuple[Measures, Errors]:
        """Every scenario's measures, and their error by a solve with steps twice as long."""
        needs_float64 = uses_float64() and not self.allows_float32
        float64 = needs_float64 or (self.accuracy.float64 and uses_float64())
        fine, at_coarse_times = self._solve("fixed", values, substeps, platform, float64)
        # The coarse solve only checks, so float32 will do. Where it will not, the gap is wide and
        # the scenario is refined.
        coarse = self._solve("coarse", values, 0, platform, needs_float64)
        comparable = fine
        if self.kernels.paired:
            comparable = Measures(fine.names, at_coarse_times, fine.margins, fine.depth)
        rounding = 0.0 if float64 else _FLOAT32_ROUNDING
        return fine, self.accuracy.error_of(comparable, coarse, self.error_per_gap, rounding)

    def _adaptively(
        self, name: KernelName, values: Scenarios, platform: str
    ) -> tuple[Measures, Errors, Statuses]:
        """The measures at the tightest tolerance that was needed, their error and their status."""
        float64 = uses_float64()
        attainable = np.array([100, 10, 1]) * (1e-14 if float64 else 1e-6)
        loosest, *tighter = np.maximum(self.accuracy.rtol * np.array(_TOLERANCES), attainable)
        read_only = self._solve(name, values, loosest, platform, float64)
        best, status = jax.tree.map(np.array, read_only)
        error = np.full(len(status), np.nan)
        for tolerance in tighter:
            todo = np.flatnonzero((status == Status.OK) & self.accuracy.is_missed_by(error))
            if not todo.size:
                break
            found, status[todo] = self._solve(name, values[:, todo], tolerance, platform, float64)
            estimate = self.accuracy.error_of(found, best.of(todo), error_per_gap=1 / 2)
            error[todo] = np.maximum(estimate, tolerance)
            _put(best, todo, found)
        is_finite = np.isfinite(best.values).all(axis=0)
        status[(status == Status.OK) & ~is_finite] = Status.NOT_FINITE
        return best, np.where(status == Status.OK, error, np.nan), status

    def _solve(
        self, name: KernelName, values: Scenarios, setting: float, platform: str, float64: bool
    ) -> PyTree:
        """What the named kernel gives for all the scenarios, in as many calls as that takes."""
        parts = []
        with jax.enable_x64(float64):
            while values.shape[1]:
                call = self.kernel_call(name, values, setting, platform, float64)
                parts.append(_without_padding(call.kernel(*call.arguments), call.scenarios))
                values = values[:, call.scenarios :]
        if len(parts) == 1:
            return parts[0]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)

    def kernel_call(
        self, name: KernelName, values: Scenarios, setting: float, platform: str, float64: bool
    ) -> KernelCall:
        """The named kernel and its arguments, for as many of the scenarios as one call takes."""
        batch_size = 1 if name in _ADAPTIVE else self.sizes.batch_size(platform, float64)
        call_size = self.sizes.call_size(batch_size)
        count = min(values.shape[1], call_size)
        padded = np.pad(values[:, :count], ((0, 0), (0, call_size - count)), "edge")
        arguments = [
            _in_precision(array, float64) for array in (*self.packed, padded, count, setting)
        ]
        kernel = compiled(self.kernels, name, batch_size, platform == "cpu")
        return KernelCall(kernel, arguments, count)


def _put(target: Measures, scenarios: np.ndarray, found: Measures) -> None:
    target.values[:, scenarios] = found.values
    target.depth[scenarios] = found.depth
    target.misses_peak[scenarios] = found.misses_peak
    if target.margins is not None:
        target.margins[:, scenarios] = found.margins


def _without_padding(found: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :count], found)


def _in_precision(value: NumbersLike, float64: bool) -> np.ndarray:
    """Unless `float64`, floats and integers of eight bytes are cut to four."""
    array = np.asarray(value)
    if float64 or array.itemsize != 8:
        return array
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4")

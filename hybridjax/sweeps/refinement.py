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
from jaxtyping import Array, Float, Int

from ..aliases import NumbersLike, PyTree
from ..compiling.fingerprint import users_code
from ..compiling.packing import pack
from ..config import uses_float64
from ..simulation.discontinuities.jumps import forcing_of
from ..simulation.results.result import Result
from ..simulation.simulate import bare
from ..simulation.status import Status
from ..study.study import Study
from .accuracy import Accuracy, Errors, cuts_steps_short, error_per_gap
from .kernels import KernelName, Kernels, Measure, Measures
from .measured import Measured
from .programs import Layout, Program, compiled
from .sizes import Sizes
from .thresholds import Thresholds

Scenarios = Float[np.ndarray, "key scenario"]
Statuses = Int[np.ndarray, " scenario"]

MOST_SUBSTEPS = 64
MOST_SUBSTEPS_UNSTABLE = 4
"""A scenario that is not even finite with this many goes straight to an adaptive solver."""
ADAPTIVE: tuple[KernelName, ...] = ("explicit", "implicit")
_TOLERANCES = (1e-2, 1e-4, 1e-6)
"""Of the adaptive solves, as shares of the sweep's own."""
ADAPTIVE_ERROR_PER_GAP = 1 / 2
FLOAT32_ROUNDING = 2e-6
"""What a few hundred steps gather. The gap between two solves cannot be trusted to show it."""


class KernelCall(NamedTuple):
    kernel: Program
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
        curves: Callable[[Result], Array] | None = None,
        thresholds: Thresholds | None = None,
    ) -> None:
        packing, self.packed = pack(bare(study))
        forcing = forcing_of(study)
        # Where the pieces of a forced field are shorter than a step, a step twice as long would
        # be no coarser.
        has_short_pieces = forcing.has_signals or cuts_steps_short(study)
        paired = study.timeline._halved() is not None and not has_short_pieces
        self.kernels = Kernels(packing, keys, measure, pooled, paired, curves, thresholds)
        self.error_per_gap = error_per_gap(study, forcing)
        # Across a jump in the state, two solves by fixed steps often agree and are both wrong.
        self.tries_fixed_steps = not forcing.jumps_with_state
        # JAX cannot use one closed-over array in two precisions, and the user's rules or measure
        # may hold some.
        may_hold_arrays = forcing.holds_arrays or bool(
            users_code((study.policy, study.reports, study.outcomes.functions, measure))
        )
        self.allows_float32 = not (forcing.has_signals or may_hold_arrays)
        self.accuracy = accuracy
        self.sizes = Sizes.of(study, chunk)._replace(
            shares=thresholds is not None, keeps_curves=curves is not None
        )

        self._is_plain = not study._has_agents and not any(
            rule._samples for rule in study._rules.rules
        )
        self._programs: dict[object, Program] = {}
        """Those that it has used. Finding one among all that are compiled takes longer."""

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_programs": {}}

    @property
    def first_substeps(self) -> int:
        return 1 if self.kernels.paired else 2

    def first_precisions(self) -> tuple[bool, bool]:
        """Whether the first solve is in float64, and whether its check is.

        The coarse solve only checks, so float32 will do. Where it will not, the gap is wide and
        the scenario is refined.
        """
        needs_float64 = uses_float64() and not self.allows_float32
        return needs_float64 or (self.accuracy.float64 and uses_float64()), needs_float64

    def tolerances(self) -> list[float]:
        """Of the adaptive solves, from the loosest."""
        attainable = np.array([100, 10, 1]) * (1e-14 if uses_float64() else 1e-6)
        return np.maximum(self.accuracy.rtol * np.array(_TOLERANCES), attainable).tolist()

    def prepare(self, values: Scenarios, platform: str) -> None:
        """Compile whichever of the first two programs no other thread has begun."""
        first_two: dict[KernelName, int] = {"fixed": self.first_substeps, "coarse": 0}
        for name, float64 in zip(first_two, self.first_precisions(), strict=True):
            with jax.enable_x64(float64):
                call = self.kernel_call(name, values, first_two[name], platform, float64)
                call.kernel.prepare(*call.arguments)

    def __call__(self, values: Scenarios, platform: str) -> Measured:
        if self.tries_fixed_steps:
            best, error = self._by_fixed_steps(values, platform)
            status = np.full(len(error), Status.OK, np.int8)
            fallbacks = ADAPTIVE
        else:
            best, error, status = self._adaptively("explicit", values, platform)
            fallbacks = ("implicit",)
        for name in fallbacks:
            # No other solver would stop a rule from chattering.
            todo = np.flatnonzero(self.accuracy.is_missed_by(error) & (status != Status.CHATTERING))
            if todo.size:
                found, error[todo], status[todo] = self._adaptively(name, values[:, todo], platform)
                _put(best, todo, found)
        return Measured(best.names, best.values, error, self.with_doubts(status, best, error))

    def with_doubts(self, status: Statuses, best: Measures, error: Errors) -> Statuses:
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
        substeps = self.first_substeps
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
        while 2 * substeps <= MOST_SUBSTEPS:
            substeps *= 2
            missed = np.flatnonzero(self.accuracy.is_missed_by(error[todo]))
            if substeps > MOST_SUBSTEPS_UNSTABLE:
                missed = missed[np.isfinite(latest.values[:, missed]).all(axis=0)]
            if not missed.size:
                break
            todo = todo[missed]
            coarse = latest.of(missed)
            latest, _ = self.solve("fixed", values[:, todo], substeps, platform, uses_float64())
            error[todo] = self.accuracy.error_of(latest, coarse, self.error_per_gap)
            _put(best, todo, latest)
        return best, error

    def _first_solve(
        self, values: Scenarios, substeps: int, platform: str
    ) -> tuple[Measures, Errors]:
        """Every scenario's measures, and their error by a solve with steps twice as long."""
        float64, check_in_float64 = self.first_precisions()
        self.prepare(values, platform)
        fine, at_coarse_times = self.solve("fixed", values, substeps, platform, float64)
        coarse = self.solve("coarse", values, 0, platform, check_in_float64)
        comparable = fine
        if self.kernels.paired:
            comparable = Measures(fine.names, at_coarse_times, fine.margins, fine.depth)
        rounding = 0.0 if float64 else FLOAT32_ROUNDING
        return fine, self.accuracy.error_of(comparable, coarse, self.error_per_gap, rounding)

    def _adaptively(
        self, name: KernelName, values: Scenarios, platform: str
    ) -> tuple[Measures, Errors, Statuses]:
        """The measures at the tightest tolerance that was needed, their error and their status."""
        float64 = uses_float64()
        loosest, *tighter = self.tolerances()
        read_only = self.solve(name, values, loosest, platform, float64)
        best, status = jax.tree.map(np.array, read_only)
        error = np.full(len(status), np.nan)
        for tolerance in tighter:
            todo = np.flatnonzero((status == Status.OK) & self.accuracy.is_missed_by(error))
            if not todo.size:
                break
            found, status[todo] = self.solve(name, values[:, todo], tolerance, platform, float64)
            estimate = self.accuracy.error_of(found, best.of(todo), ADAPTIVE_ERROR_PER_GAP)
            error[todo] = np.maximum(estimate, tolerance)
            _put(best, todo, found)
        is_finite = np.isfinite(best.values).all(axis=0)
        status[(status == Status.OK) & ~is_finite] = Status.NOT_FINITE
        return best, np.where(status == Status.OK, error, np.nan), status

    def solve(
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
        skips = name == "fixed" and self.sizes.skips(platform)
        if platform == "cpu":
            batch_size = 1 if name in ADAPTIVE else self.sizes.cpu_batch(float64)
            call_size = self.sizes.call_size(batch_size, skips)
        else:
            call_size = batch_size = self.sizes.accelerator_batch(values.shape[1])
        count = min(values.shape[1], call_size)
        padded = values.take(np.minimum(np.arange(call_size), count - 1), axis=1)
        arguments = [
            _in_precision(array, float64) for array in (*self.packed, padded, count, setting)
        ]
        most_runs = self.sizes.call_size(batch_size) if skips else 0
        on_cpu = platform == "cpu"
        key = (name, Layout(batch_size, on_cpu, self.sizes.is_small, self._is_plain, most_runs))
        if key not in self._programs:
            self._programs[key] = compiled(self.kernels, *key)
        return KernelCall(self._programs[key], arguments, count)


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
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(f"{array.dtype.kind}4")

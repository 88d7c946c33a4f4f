"""One solve of any number of scenarios, in as many calls of a compiled program as that takes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..aliases import NumbersLike, PyTree
from ..compiling.programs import Program
from ..simulation.error_control import ADAPTIVE, Solve
from ..simulation.sizes import Sizes
from ..simulation.status import Status
from .boxes import Positions
from .kernels import Kernels, Measures
from .programs import compiled

Scenarios = Float[np.ndarray, "key scenario"]
Statuses = Int[np.ndarray, " scenario"]


class Runs(NamedTuple):
    """With the runs on the last axis.

    Attributes:
        comparable: The measures from only those times that a check records.
    """

    scenarios: Scenarios
    measures: Measures
    comparable: np.ndarray
    status: Statuses

    @property
    def sides(self) -> np.ndarray:
        assert self.measures.cuts is not None
        return np.array(self.measures.cuts.sides, float)

    @property
    def have_failed(self) -> np.ndarray:
        return ~np.isfinite(self.measures.values).all(axis=0)

    def of(self, positions: Positions) -> "Runs":
        if np.array_equal(positions, np.arange(len(self.status))):
            return self
        return jax.tree.map(lambda leaf: leaf.take(positions, axis=-1), self)


def joined(runs: list[Runs]) -> Runs:
    if len(runs) == 1:
        return runs[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *runs)


class Call(NamedTuple):
    program: Program
    arguments: list[np.ndarray]
    scenarios: int
    """How many it solves. The rest of its columns are padding."""
    skips: bool


class BatchSolver:
    def __init__(self, kernels: Kernels, packed: list[np.ndarray], sizes: Sizes) -> None:
        self.kernels = kernels
        self.packed = packed
        self.sizes = sizes
        self._programs: dict[object, Program] = {}
        """Those that it has used. Finding one among all that are compiled takes longer."""

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_programs": {}}

    def solved(self, scenarios: Scenarios, solve: Solve, platform: str) -> Runs:
        """A run for each scenario."""
        runs, run_of = self.distinct(scenarios, solve, platform)
        return runs.of(run_of)

    def distinct(self, scenarios: Scenarios, solve: Solve, platform: str) -> tuple[Runs, Positions]:
        """Runs, and the one that stands for each scenario."""
        left = np.arange(scenarios.shape[1])
        run_of = np.empty(len(left), int)
        parts = []
        while left.size:
            runs, own = self._one_call(scenarios.take(left, axis=1), solve, platform)
            run_of[left[: len(own)]] = own + sum(len(part.status) for part in parts)
            left = np.concatenate([left[: len(own)][own < 0], left[len(own) :]])
            parts.append(runs)
        return joined(parts), run_of

    def _one_call(
        self, scenarios: Scenarios, solve: Solve, platform: str
    ) -> tuple[Runs, Positions]:
        """It takes the first scenarios. A program that skips gives -1 for any that it has left."""
        with jax.enable_x64(solve.float64):
            call = self.call(scenarios, solve, platform)
            found = jax.tree.map(np.asarray, call.program(*call.arguments))
        run_of = members = np.arange(call.scenarios)
        if call.skips:
            found, run_of = found[0], found[1][: call.scenarios]
            done = np.flatnonzero(run_of >= 0)
            # A few runs repeat another of their batch. They stand for nothing, and stay.
            members = np.zeros(run_of.max() + 1, int)
            members[run_of[done]] = done
        found = jax.tree.map(lambda leaf: leaf[..., : len(members)], found)
        return _as_runs(scenarios[:, members], solve, found), run_of

    def prepare(self, scenarios: Scenarios, solve: Solve, platform: str) -> None:
        """Compile the program, unless another thread has begun to."""
        with jax.enable_x64(solve.float64):
            call = self.call(scenarios, solve, platform)
            call.program.prepare(*call.arguments)

    def call(self, scenarios: Scenarios, solve: Solve, platform: str) -> Call:
        """For as many of the scenarios as one call takes."""
        method, setting, float64 = solve
        skips = method == "fixed" and self.sizes.skips(platform)
        layout = self.sizes.layout(scenarios.shape[1], platform, float64, method in ADAPTIVE, skips)
        count = min(scenarios.shape[1], layout.call_size)
        given = (count, *self.packed, layout.padded(scenarios), float(setting))
        key = (method, layout, float64)
        if key not in self._programs:
            self._programs[key] = compiled(self.kernels, *key)
        arguments = [_in_precision(array, float64) for array in given]
        return Call(self._programs[key], arguments, count, skips)


def _as_runs(scenarios: Scenarios, solve: Solve, found: PyTree) -> Runs:
    """From what the kernel of this solve returns."""
    all_ok = np.full(scenarios.shape[1], Status.OK, np.int8)
    if solve.method == "check":
        return Runs(scenarios, found, found.values, all_ok)
    measures, more = found
    if solve.method == "fixed":
        return Runs(scenarios, measures, more, all_ok)
    is_lost = (more == Status.OK) & ~np.isfinite(measures.values).all(axis=0)
    status = np.where(is_lost, Status.NOT_FINITE, more).astype(np.int8)
    return Runs(scenarios, measures, measures.values[: len(measures.names)], status)


def _in_precision(value: NumbersLike, float64: bool) -> np.ndarray:
    """Unless `float64`, floats and integers of eight bytes are cut to four."""
    array = np.asarray(value)
    if float64 or array.itemsize != 8:
        return array
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(f"{array.dtype.kind}4")

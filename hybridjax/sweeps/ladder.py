"""Ever finer solves of a history of decisions, each with a coarser one that checks it.

The check is made at the centre of the history's cell, where it is least likely to decide otherwise.
It gives the error of the measures, and that of each edge of the cell. Neither depends on which of
the cell's points was solved.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ..config import uses_float64
from ..simulation.status import Status
from .accuracy import Errors
from .boxes import Boxes, Positions, as_boxes
from .kernels import KernelName, Measures
from .refinement import (
    ADAPTIVE,
    ADAPTIVE_ERROR_PER_GAP,
    FLOAT32_ROUNDING,
    MOST_SUBSTEPS,
    MOST_SUBSTEPS_UNSTABLE,
    Refiner,
    Scenarios,
    Statuses,
)


class Solve(NamedTuple):
    kernel: KernelName
    setting: float
    float64: bool


class Rung(NamedTuple):
    solve: Solve
    check: Solve


class Runs(NamedTuple):
    """Attributes:
    comparable: The measures from only those times that the check records.
    """

    scenarios: Scenarios
    measures: Measures
    comparable: np.ndarray
    status: Statuses

    @property
    def sides(self) -> np.ndarray:
        assert self.measures.cuts is not None
        return np.array(self.measures.cuts.sides, float)


class Checked(NamedTuple):
    """Attributes:
    error: As in a sweep. It is infinite if the check decided otherwise.
    cells: All the thresholds that give each run's history, by this solve.
    safe: Each cell without the rim that is within the error of its edges.
    """

    error: Errors
    cells: Boxes
    safe: Boxes


class Ladder:
    """The rungs by which a refiner with `thresholds` reaches its tolerance."""

    def __init__(self, refiner: Refiner, platform: str) -> None:
        thresholds = refiner.kernels.thresholds
        assert thresholds is not None
        self.refiner = refiner
        self.platform = platform
        self.rows = [refiner.kernels.keys.index(one.key) for one in thresholds.keys]
        self.signs = np.array([[one.sign] for one in thresholds.keys])
        self.rungs = _rungs(refiner)

    def points(self, scenarios: Scenarios, rung: Rung) -> Boxes:
        """Their signed thresholds, as that solve sees them."""
        values = self.signs * scenarios[self.rows]
        values = values if rung.solve.float64 else values.astype(np.float32)
        return as_boxes(values, values)

    def solved(self, scenarios: Scenarios, solve: Solve) -> Runs:
        """A run for each scenario."""
        runs, run_of = self.distinct(scenarios, solve)
        if np.array_equal(run_of, np.arange(len(runs.status))):
            return runs
        return jax.tree.map(lambda leaf: leaf.take(run_of, axis=-1), runs)

    def distinct(self, scenarios: Scenarios, solve: Solve) -> tuple[Runs, Positions]:
        """Runs, and the one that stands for each scenario."""
        left = np.arange(scenarios.shape[1])
        if solve.kernel != "fixed" or not self.refiner.sizes.skips(self.platform):
            return self._one_each(scenarios, solve), left
        run_of = np.empty(len(left), int)
        parts = []
        while left.size:
            runs, own = self._one_call(scenarios.take(left, axis=1), solve)
            run_of[left[: len(own)]] = own + sum(len(part.status) for part in parts)
            left = np.concatenate([left[: len(own)][own < 0], left[len(own) :]])
            parts.append(runs)
        return joined(parts), run_of

    def _one_call(self, scenarios: Scenarios, solve: Solve) -> tuple[Runs, Positions]:
        """Of a program that skips. It takes the first scenarios, and gives -1 for any not done."""
        kernel, setting, float64 = solve
        with jax.enable_x64(float64):
            call = self.refiner.kernel_call(kernel, scenarios, setting, self.platform, float64)
            found, run_of = jax.tree.map(np.asarray, call.kernel(*call.arguments))
        run_of = run_of[: call.scenarios]
        done = np.flatnonzero(run_of >= 0)
        # A few runs repeat another of their batch. They stand for nothing, and stay.
        members = np.zeros(run_of.max() + 1, int)
        members[run_of[done]] = done
        measures, comparable = jax.tree.map(lambda leaf: leaf[..., : len(members)], found)
        status = np.full(len(members), Status.OK, np.int8)
        return Runs(scenarios[:, members], measures, comparable, status), run_of

    def _one_each(self, scenarios: Scenarios, solve: Solve) -> Runs:
        kernel, setting, float64 = solve
        found = self.refiner.solve(kernel, scenarios, setting, self.platform, float64)
        status = np.full(scenarios.shape[1], Status.OK, np.int8)
        if kernel == "coarse":
            return Runs(scenarios, found, found.values, status)
        measures, more = found
        if kernel == "fixed":
            return Runs(scenarios, measures, more, status)
        is_lost = (more == Status.OK) & ~np.isfinite(measures.values).all(axis=0)
        status[:] = np.where(is_lost, Status.NOT_FINITE, more)
        return Runs(scenarios, measures, measures.values, status)

    def checked(self, runs: Runs, rung: Rung) -> Checked:
        sides = runs.sides
        cells = sides.max(axis=1)
        centres = runs.scenarios.copy()
        centres[self.rows] = self.signs * _centres(cells)
        check = self.solved(centres, rung.check)

        is_adaptive = rung.solve.kernel in ADAPTIVE
        error_per_gap = ADAPTIVE_ERROR_PER_GAP if is_adaptive else self.refiner.error_per_gap
        rounding = 0.0 if rung.solve.float64 else FLOAT32_ROUNDING
        values = runs.comparable if rung.check.kernel == "coarse" else runs.measures.values
        fine = dataclasses.replace(runs.measures, values=values)
        error = self.refiner.accuracy.error_of(fine, check.measures, error_per_gap, rounding)
        if is_adaptive:
            error = np.maximum(error, rung.solve.setting)

        assert runs.measures.cuts is not None and check.measures.cuts is not None
        differs = runs.measures.cuts.history != check.measures.cuts.history
        with np.errstate(invalid="ignore"):  # a side that neither solve has is NaN, and passed over
            moved = check.sides
            moved -= sides
            np.abs(moved, out=moved)
            moved *= error_per_gap
            moved += sides + rounding * np.abs(sides) if rounding else sides
        safe = np.fmax.reduce(moved, axis=1, initial=-np.inf)
        error = np.where(differs, np.inf, error)
        return Checked(np.where(runs.status == Status.OK, error, np.nan), cells, safe)

    def next_rungs(self, number: int, runs: Runs) -> np.ndarray:
        """For each run, if it is not good enough. Past the last rung, there is none."""
        kernel, setting, _ = self.rungs[number].solve
        kernels = [rung.solve.kernel for rung in self.rungs]
        next_solver = kernels.index(kernel) + kernels.count(kernel)
        has_failed = ~np.isfinite(runs.measures.values).all(axis=0)
        gives_up = has_failed & (kernel in ADAPTIVE or setting >= MOST_SUBSTEPS_UNSTABLE)
        following = np.where(gives_up, next_solver, number + 1)
        return np.where(runs.status == Status.CHATTERING, len(self.rungs), following)


def joined(runs: list[Runs]) -> Runs:
    if len(runs) == 1:
        return runs[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *runs)


def _rungs(refiner: Refiner) -> list[Rung]:
    float64 = uses_float64()
    rungs = []
    if refiner.tries_fixed_steps:
        substeps = refiner.first_substeps
        first, check = refiner.first_precisions()
        rungs.append(Rung(Solve("fixed", substeps, first), Solve("coarse", 0, check)))
        while 2 * substeps <= MOST_SUBSTEPS:
            coarser = Solve("fixed", substeps, float64)
            substeps *= 2
            rungs.append(Rung(Solve("fixed", substeps, float64), coarser))
    for kernel in ADAPTIVE:
        solves = [Solve(kernel, tolerance, float64) for tolerance in refiner.tolerances()]
        rungs += map(Rung, solves[1:], solves)
    return rungs


def _centres(cells: Boxes) -> np.ndarray:
    """Or a point well inside, where a cell has no end."""
    lower, upper = cells[::2], -cells[1::2]
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    lower, upper = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    above, below = lower + np.abs(lower) + 1, upper - np.abs(upper) - 1
    return np.where(has_upper, np.where(has_lower, (lower + upper) / 2, below), above)

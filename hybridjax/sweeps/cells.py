"""The cell of thresholds that gives a run's history of decisions, and the error of its edges.

The check is made at the centre of the cell, where it is least likely to decide otherwise. So no
error depends on which of the cell's points was solved.
"""

from typing import NamedTuple

import numpy as np

from ..simulation.error_control import Level, Solve
from ..simulation.status import Status
from .accuracy import Errors
from .boxes import Boxes, as_boxes
from .refinement import Refiner
from .solving import Runs, Scenarios


class Checked(NamedTuple):
    """Attributes:
    error: As in a sweep. It is infinite if the check decided otherwise.
    cells: All the thresholds that give each run's history, by this solve.
    safe: Each cell without the rim that is within the error of its edges.
    """

    error: Errors
    cells: Boxes
    safe: Boxes


class CellSolver:
    """For a refiner with `thresholds`."""

    def __init__(self, refiner: Refiner, platform: str) -> None:
        thresholds = refiner.kernels.thresholds
        assert thresholds is not None
        self.refiner = refiner
        self.platform = platform
        self.rows = [refiner.kernels.keys.index(one.key) for one in thresholds.keys]
        self.signs = np.array([[one.sign] for one in thresholds.keys])

    def points(self, scenarios: Scenarios, solve: Solve) -> Boxes:
        """Their signed thresholds, as that solve sees them."""
        values = self.signs * scenarios[self.rows]
        values = values if solve.float64 else values.astype(np.float32)
        return as_boxes(values, values)

    def solved(self, scenarios: Scenarios, solve: Solve) -> Runs:
        return self.refiner.solver.solved(scenarios, solve, self.platform)

    def checked(self, runs: Runs, level: Level) -> Checked:
        sides = runs.sides
        cells = sides.max(axis=1)
        centres = runs.scenarios.copy()
        centres[self.rows] = self.signs * _centres(cells)
        check = self.solved(centres, level.check)
        error = self.refiner.error_of(level, runs, check)

        assert runs.measures.cuts is not None and check.measures.cuts is not None
        differs = runs.measures.cuts.history != check.measures.cuts.history
        error_per_gap, rounding = self.refiner.error_terms(level)
        with np.errstate(invalid="ignore"):  # a side that neither solve has is NaN, and passed over
            moved = check.sides
            moved -= sides
            np.abs(moved, out=moved)
            moved *= error_per_gap
            moved += sides + rounding * np.abs(sides) if rounding else sides
        safe = np.fmax.reduce(moved, axis=1, initial=-np.inf)
        error = np.where(differs, np.inf, error)
        return Checked(np.where(runs.status == Status.OK, error, np.nan), cells, safe)


def _centres(cells: Boxes) -> np.ndarray:
    """Or a point well inside, where a cell has no end."""
    lower, upper = cells[::2], -cells[1::2]
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    lower, upper = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    above, below = lower + np.abs(lower) + 1, upper - np.abs(upper) - 1
    return np.where(has_upper, np.where(has_lower, (lower + upper) / 2, below), above)

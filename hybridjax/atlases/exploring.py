"""Find every cell of a box of thresholds, with one run each. `sweeps/boxes.py` says how."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..errors import ComputationError
from ..parallel.workers import Workers
from ..progress import progress_bar
from ..simulation.error_control import ADAPTIVE, Level
from ..simulation.results.result import Result
from ..simulation.status import Status
from ..study.study import Study
from ..sweeps.accuracy import Accuracy
from ..sweeps.boxes import Boxes, Division, as_boxes, lies_in
from ..sweeps.cells import CellSolver
from ..sweeps.refinement import Refiner
from ..sweeps.solving import Statuses
from ..sweeps.splitting import charted, is_read_elsewhere

Ranges = Mapping[str, tuple[float, float]]
Ends = Float[np.ndarray, "key box"]

_AIM = 1e-7
"""For the error of the measures, and for that of the edges as a share of their ranges."""
_ENOUGH, _MANY_SUBSTEPS = 1e-5, 16
"""With so many steps, that will do. An adaptive solver would take a hundred times as long."""
_PILOT_RUNS = 32
_MOST_IN_DOUBT = 0.01
"""If more of the box is, it is explored again with a finer solver."""
_A_PIECE_OF_WORK = 512


def measures(result: Result) -> dict[str, Array]:
    """The standard ones, and the two sides of the cost."""
    if not result.study._has_compartments:
        return result.outcomes()
    terms = result.cost_terms()
    restriction = result.study.cost._restriction(terms)
    return result.measures() | {"infection": terms["infection"], "restriction": restriction}


class Cells(NamedTuple):
    """With the cells on the last axis.

    Attributes:
        rims: For each side of a cell, the error of that edge; 0 at the edge of the whole box.
    """

    boxes: Boxes
    values: Float[np.ndarray, "measure cell"]
    error: Float[np.ndarray, " cell"]
    status: Statuses
    rims: Boxes


class _Explored(NamedTuple):
    names: tuple[str, ...]
    cells: Cells
    pieces: Boxes


@dataclass(frozen=True)
class _Explore:
    """A `Job` that solves the centre of each box."""

    refiner: Refiner
    level: Level

    def __call__(self, boxes: Boxes, platform: str) -> _Explored:
        solver = CellSolver(self.refiner, platform)
        centres = _centres(boxes)
        scenarios = np.empty_like(centres)
        scenarios[solver.rows] = solver.signs * centres
        runs = solver.solved(scenarios, self.level.solve)
        checked = solver.checked(runs, self.level)
        division = Division.of(boxes, as_boxes(centres, centres), runs.sides)

        cells = division.cells
        middles = _centres(cells)
        is_sure = lies_in(as_boxes(middles, middles), checked.safe, np.arange(cells.shape[1]))
        error = np.where(is_sure | np.isnan(checked.error), checked.error, np.inf)
        status = self.refiner.with_doubts(runs.status, runs.measures, error)
        status[np.isnan(runs.measures.values).any(axis=0) & (runs.status == Status.OK)] = (
            Status.NOT_FINITE
        )
        rims = np.where(np.isfinite(error), np.maximum(checked.safe - cells, 0.0), 0.0)
        found = Cells(cells, runs.measures.values, error, status, rims)
        return _Explored(runs.measures.names, found, division.pieces)


class Chart(NamedTuple):
    """What is known of a box. Each array has the keys in the order of their ranges.

    Attributes:
        lower: A cell holds its lower ends, and not its `upper` ones, for a rule that is on above
            its threshold. For one that is on below, it is the other way round.
        unexplored: The lower and upper ends of the boxes that the budget left.
        edge_error: The largest of each key's edges.
    """

    lower: Ends
    upper: Ends
    measures: dict[str, np.ndarray]
    error: np.ndarray
    status: Statuses
    unexplored: tuple[Ends, Ends]
    edge_error: Float[np.ndarray, " key"]
    level: Level

    @property
    def is_complete(self) -> bool:
        return not self.unexplored[0].size

    @property
    def is_sure(self) -> np.ndarray:
        """Whether each cell's measures are right for its centre."""
        return np.isin(self.status, [Status.OK, Status.PEAK_MISSED, Status.NEGATIVE])


class Explorer:
    """For keys that `why_not_split` passes, in a study that `can_explore` passes."""

    def __init__(self, study: Study, ranges: Ranges, workers: Workers) -> None:
        keys = tuple(ranges)
        pooled = study._has_compartments and not study.outcomes.functions
        study, thresholds = charted(study, keys, keeps_last=not pooled)
        self.refiner = Refiner(study, keys, measures, pooled, Accuracy(), thresholds=thresholds)
        self.workers = workers
        self.solver = CellSolver(self.refiner, "cpu")
        ends = self.solver.signs * np.array([ranges[one.key] for one in thresholds.keys])
        lower, upper = ends.min(axis=1, keepdims=True), ends.max(axis=1, keepdims=True)
        self.whole = as_boxes(lower, np.nextafter(upper, -np.inf))
        self.widths = upper - lower
        # A sweep's first level is checked in float32, and by another program.
        self.levels = self.refiner.levels.after(self.refiner.levels.starts()[0])

    def chart(self, level: Level, most_cells: int, progress: bool | None) -> Chart:
        found = self._explored(level, most_cells, progress)
        for finer in self.levels[self.levels.index(level) + 1 :][:2]:
            in_doubt = found.cells.status == Status.INACCURATE
            if self._shares(found.cells.boxes)[in_doubt].sum() <= _MOST_IN_DOUBT:
                break
            level, found = finer, self._explored(finer, most_cells, progress)
        lower, upper = self._ends(found.cells.boxes)
        order = np.lexsort(lower[::-1])
        cells = jax.tree.map(lambda leaf: leaf[..., order], found.cells)
        if np.isnan(cells.values).any(axis=0).all():
            raise ComputationError(
                "The study could not be solved at any of these thresholds. Simulate it, to see why."
            )
        rims = cells.rims.reshape(len(lower), -1).max(axis=1)
        return Chart(
            lower=lower[:, order],
            upper=upper[:, order],
            measures=dict(zip(found.names, cells.values, strict=True)),
            error=cells.error,
            status=cells.status,
            unexplored=self._ends(found.pieces),
            edge_error=rims[np.argsort(self.solver.rows)],
            level=level,
        )

    def first_level(self) -> Level:
        """The coarsest that is accurate enough at a few points; or else the best of them all."""
        shares = np.random.default_rng(0).uniform(size=(len(self.widths), _PILOT_RUNS))
        points = self.whole[::2] + self.widths * shares
        # Each box has its point in the middle, and reaches past the whole on every side.
        boxes = as_boxes(points - self.widths, points + self.widths)
        tried = {}
        for level in self.levels:
            method, setting, _ = level.solve
            is_many_steps = method not in ADAPTIVE and setting >= _MANY_SUBSTEPS
            if is_many_steps and tried and min(tried.values())[0]:
                continue  # it is stiff
            [(_, found)] = self.workers.map(_Explore(self.refiner, level), [(0, boxes)])
            cells = found.cells
            failed = int(np.isnan(cells.values).any(axis=0).sum())
            errors = np.maximum(cells.error, (cells.rims / self.widths.repeat(2, 0)).max(axis=0))
            error = np.quantile(np.nan_to_num(errors, nan=1.0, posinf=1.0), 0.9)
            is_dear = method in ADAPTIVE or is_many_steps
            if not failed and error <= (_ENOUGH if is_dear else _AIM):
                return level
            tried[level] = (failed, error)
        return min(tried, key=tried.__getitem__)

    def _explored(self, level: Level, most_cells: int, progress: bool | None) -> _Explored:
        """The largest boxes first, so that a budget leaves as little as it can."""
        job = _Explore(self.refiner, level)
        pending, parts, count = self.whole, [], 0
        with progress_bar(None, "cells", progress) as bar:
            while pending.shape[1] and count < most_cells:
                room = most_cells - count
                taken = min(pending.shape[1], room, max(room // 4, 32))
                pending = pending[:, np.argsort(-self._shares(pending), kind="stable")]
                pieces = self._pieces(taken)
                work = enumerate(np.array_split(pending[:, :taken], pieces, axis=1))
                found = dict(self.workers.map(job, work))
                new = [found[number] for number in sorted(found)]
                pending = np.concatenate([pending[:, taken:], *(one.pieces for one in new)], axis=1)
                parts += new
                count += taken
                bar.update(taken)
        cells = [part.cells for part in parts]
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *cells)
        return _Explored(parts[0].names, joined, pending)

    def _pieces(self, boxes: int) -> int:
        """An accelerator takes all that it can hold. Cores each take some, unless there are few."""
        if self.workers.platform != "cpu":
            return -(-boxes // self.refiner.sizes.accelerator_batch(boxes))
        return max(-(-boxes // _A_PIECE_OF_WORK), min(self.workers.count, -(-boxes // 32)))

    def _shares(self, boxes: Boxes) -> np.ndarray:
        """Of the whole box."""
        return np.prod((-boxes[1::2] - boxes[::2]) / self.widths, axis=0)

    def _ends(self, boxes: Boxes) -> tuple[Ends, Ends]:
        """In the keys' own signs and order. Neighbours have the same number for their edge."""
        signs = self.solver.signs
        first, last = signs * boxes[::2], signs * np.nextafter(-boxes[1::2], np.inf)
        ends = np.array([np.minimum(first, last), np.maximum(first, last)])
        ends[np.abs(ends) < 1e-300] = 0.0
        lower, upper = ends[:, np.argsort(self.solver.rows)]
        return lower, upper


def can_explore(study: Study, keys: tuple[str, ...]) -> bool:
    return not is_read_elsewhere(study, keys, measures)


def _centres(boxes: Boxes) -> np.ndarray:
    return (boxes[::2] - boxes[1::2]) / 2

"""Scenarios that differ only in thresholds, with one solve for each history of decisions.

A scenario takes its history's measures unless it lies within the solver's error of an edge of that
history's cell. Then it goes on to the next level, where the cells' edges are found more exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..simulation.error_control import Level, Solve
from .boxes import Boxes, Division, Positions, lies_in
from .cells import CellSolver
from .measured import Measured
from .refinement import Attempt, Refiner
from .solving import Runs, Scenarios, joined

_NUMBERS_AT_ONCE = 2_000_000
"""Of the runs' cuts. It bounds the memory where few scenarios turn out to share."""
_ALL = slice(None)


class _Pending(NamedTuple):
    """Boxes in which nothing has been solved yet, and the scenarios in them."""

    boxes: Boxes
    scenarios: Positions
    points: Boxes
    box_of: Positions

    def only(self, kept: np.ndarray | slice = _ALL) -> "_Pending":
        """With these scenarios, and without the boxes that are then empty."""
        box_of = self.box_of[kept]
        is_used = np.zeros(self.boxes.shape[1], bool)
        is_used[box_of] = True
        numbers = np.cumsum(is_used) - 1
        return _Pending(
            self.boxes[:, is_used], self.scenarios[kept], self.points[:, kept], numbers[box_of]
        )


class _Histories(NamedTuple):
    """Some runs, and the scenarios that each stands for."""

    runs: Runs
    scenarios: Positions
    points: Boxes
    run_of: Positions


class Sharer:
    """Measures some scenarios as the refiner would, to the same tolerance."""

    def __init__(self, refiner: Refiner, values: Scenarios, platform: str) -> None:
        self.refiner = refiner
        self.cells = CellSolver(refiner, platform)
        self.values = values
        self.groups = _groups(np.delete(values, self.cells.rows, axis=0))
        sizes = refiner.sizes
        self.few = sizes.most_skipped(platform) if sizes.skips(platform) else 64
        """So few scenarios beyond one a box go to the solver together. Rounds would take longer."""
        self.most_runs = max(_NUMBERS_AT_ONCE // (2 * len(self.cells.rows) * sizes.times), 64)

    def measured(self) -> Measured:
        return self.refiner.refined(self._attempts, self.values, self.cells.platform)

    def _attempts(self, scenarios: Positions, level: Level) -> Iterator[Attempt]:
        for found in self._histories(scenarios, level.solve):
            checked = self.cells.checked(found.runs, level)
            error = checked.error.take(found.run_of)
            error[~lies_in(found.points, checked.safe, found.run_of) & ~np.isnan(error)] = np.inf
            yield Attempt(found.scenarios, found.runs, found.run_of, error)

    def _histories(self, scenarios: Positions, solve: Solve) -> Iterator[_Histories]:
        """Those of these scenarios, as many at a time as memory allows."""
        # A box is solved at its last scenario. One at random leaves the fewest rounds to go.
        scenarios = np.random.default_rng(0).permutation(scenarios)
        points = self.cells.points(self.values.take(scenarios, axis=1), solve)
        whole = np.full((len(points), self.groups.max() + 1), -np.inf)
        stack = [_Pending(whole, scenarios, points, self.groups[scenarios]).only()]
        found: list[_Histories] = []
        while stack:
            pending = stack.pop()
            boxes = pending.boxes.shape[1]
            if boxes > self.most_runs:
                is_early = pending.box_of < self.most_runs
                stack += [pending.only(~is_early), pending.only(is_early)]
                continue
            histories, rest = self._round(pending, solve)
            found.append(histories)
            stack += [] if rest is None else [rest]
            if not stack or sum(len(one.runs.status) for one in found) > self.most_runs:
                yield _together(found)
                found = []

    def _round(self, pending: _Pending, solve: Solve) -> tuple[_Histories, _Pending | None]:
        """Solve one scenario in each box. Those that do not share its history are left."""
        boxes, scenarios, points, box_of = pending
        count = len(scenarios)
        if count <= boxes.shape[1] + self.few:
            runs, run_of = self.refiner.solver.distinct(
                self.values[:, scenarios], solve, self.cells.platform
            )
            return _Histories(runs, scenarios, points, run_of), None

        chosen = np.empty(boxes.shape[1], int)
        chosen[box_of] = np.arange(count)
        runs = self.cells.solved(self.values[:, scenarios[chosen]], solve)
        division = Division.of(boxes, points[:, chosen], runs.sides)
        shares = lies_in(points, division.cells, box_of)
        inside, outside = np.flatnonzero(shares), np.flatnonzero(~shares)
        found = _Histories(runs, scenarios[inside], points.take(inside, axis=1), box_of[inside])
        if not outside.size:
            return found, None
        points = points.take(outside, axis=1)
        piece_of = division.pieces_of(points, box_of[outside])
        return found, _Pending(division.pieces, scenarios[outside], points, piece_of).only()


def _groups(others: Scenarios) -> Positions:
    """A number for each combination of the other keys' values."""
    groups = np.zeros(others.shape[1], int)
    for values in others:
        distinct, own = np.unique(values, return_inverse=True)
        _, groups = np.unique(groups * len(distinct) + own, return_inverse=True)
    return groups


def _together(parts: list[_Histories]) -> _Histories:
    firsts = np.cumsum([0, *(len(part.runs.status) for part in parts)])
    return _Histories(
        runs=joined([part.runs for part in parts]),
        scenarios=np.concatenate([part.scenarios for part in parts]),
        points=np.concatenate([part.points for part in parts], axis=1),
        run_of=np.concatenate(
            [part.run_of + first for part, first in zip(parts, firsts, strict=False)]
        ),
    )

"""A checked search over a box, with the spread-out points from which its descents start."""

from functools import cache

import numpy as np
from scipy.stats import qmc

from ..aliases import Options
from ..arrays import whole
from ..compiling.fingerprint import Tracked
from ..errors import ComputationError, InputError
from ..notes import warn
from ..simulation.jumps import warn_of_jumps
from ..simulation.simulate import bare
from ..simulation.steps import search_stepper
from ..study.review import review, why_idle
from ..study.study import Study
from .box import Box, Points, checked_box
from .descent import Goal, Iterates, descend
from .scores import CostFunction, Scorer, Scores, Weights, concatenated, hard_scores, ranked

_SCREENED_A_START = 8


class Search:
    """A study, its box and its starting points, ready for any number of descents."""

    def __init__(self, study: Study, cost: CostFunction | None, options: Options) -> None:
        if not study._has_compartments:
            raise InputError(
                "optimize needs a compartment Model. "
                "For a plain vector field, use jax.grad of simulate."
            )
        self.box = box = checked_box(study, options.get("vary"))
        self.starts = whole("starts", options["starts"], 1, 1024)
        self.steps = whole("steps", options["steps"], 1, 100_000)
        # The lowest corner of the box, its centre and its highest corner stand for all of it.
        diagonal = [np.full(len(box.keys), share) for share in (0.0, 0.5, 1.0)]
        samples = [study.set(box.named(point)) for point in diagonal]
        review(*samples)
        warn_of_jumps(study, box.keys)
        tracked_cost = None if cost is None else Tracked(cost)
        self.scorer = Scorer(bare(study), box, tracked_cost, search_stepper(samples))
        self.screened = _spread_out_points(study, box, self.starts * _SCREENED_A_START)

    @property
    def _screened_batches(self) -> list[Points]:
        """Each has the shape of a descent's points, and so shares their compilation."""
        return np.split(self.screened, _SCREENED_A_START)

    def screen(self, weights: Weights) -> Scores:
        """The hard scores of the points in `screened`."""
        return concatenated(
            [hard_scores(self.scorer, batch, weights) for batch in self._screened_batches]
        )

    def run(self, weights: Weights, peak_cap: float) -> Iterates:
        """Descend from the best of the screened points."""
        scores = self.screen(weights)
        finite_costs = scores.cost[np.isfinite(scores.cost)]
        if not finite_costs.size:
            raise ComputationError("The cost is NaN or infinite at every starting point.")
        typical_cost = float(np.median(np.abs(finite_costs))) or 1.0
        best = ranked(scores, peak_cap)[: self.starts]
        goal = Goal(weights, peak_cap, typical_cost)
        return descend(self.scorer, goal, self.screened[best], self.steps)

    def warn_of_idle_keys(self, weights: Weights, iterates: Iterates) -> None:
        """Warn of each key that changes no score when it is moved to the far end of its range.

        That is tried at the screened points, and at a few steps of the descent.
        """
        stride = max(len(iterates.points) // 4, 1)
        latest_first = np.flip(iterates.points, axis=0)
        batches = [*self._screened_batches, *latest_first[::stride]]

        def costs_and_peaks(points: Points) -> np.ndarray:
            scores = hard_scores(self.scorer, points, weights)
            return np.array([scores.cost, scores.peak])

        @cache
        def unmoved(batch: int) -> np.ndarray:
            return costs_and_peaks(batches[batch])

        def matters(column: int, batch: int) -> bool:
            points = batches[batch].copy()
            points[:, column] = np.where(points[:, column] < 0.5, 1.0, 0.0)
            moved = costs_and_peaks(points)
            return not np.allclose(moved, unmoved(batch), rtol=1e-13, atol=0, equal_nan=True)

        for column, key in enumerate(self.box.keys):
            if not any(matters(column, batch) for batch in range(len(batches))):
                reason = why_idle(self.scorer.study, key)
                reason = reason or "the cost and the peak are the same wherever it was tried"
                warn(f"{key} changes nothing, so its best value means nothing: {reason}.")


def _spread_out_points(study: Study, box: Box, count: int) -> Points:
    """A Halton sequence. Its first point is the study's own, if that has a value for every key."""
    sequence = qmc.Halton(len(box.keys), seed=int(study.seed))  # pyright: ignore[reportCallIssue]
    points = sequence.random(count)
    own = [study.get(key) for key in box.keys]
    if all(value is not None for value in own):
        points[0] = box.point(np.array([np.mean(value) for value in own]))
    return points

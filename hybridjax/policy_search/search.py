"""A checked search over a box, with the spread-out points from which its descents start."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import jax
import numpy as np
from scipy.stats import qmc

from ..arrays import whole
from ..decisions.schedule import Schedule
from ..decisions.switches import Hard
from ..errors import ComputationError, InputError
from ..labels.places import order_of
from ..notes import warn
from ..parallel.workers import Workers
from ..simulation.discontinuities.jumps import forcing_of, warn_of_jumps
from ..simulation.error_control import MOST_IN_A_SEARCH, search_stepper
from ..simulation.simulate import bare, has_chance
from ..simulation.solvers.stepper import Fixed
from ..study.draws import Draws, checked_draws
from ..study.past import warn_of_changed_past, warn_of_frozen
from ..study.review import review, why_idle
from ..study.study import Study
from . import sqp
from .box import Box, Point, Points, checked_box
from .descent import Mixture, descend
from .exhaustive import as_trials, small_atlas, warn_of_idle_keys
from .goal import CostFunction, Scores, Weights, checked_goal
from .options import DEFAULTS, SearchOptions
from .sampled import SampledSearch
from .scores import Scorer, concatenated, hard_scores, ranked, with_switch
from .trials import Trials

_SCREENED_A_START = 8
_FEW_KEYS = 8
"""With more, a smooth problem has one start unless more are asked for. Each then takes long."""
_SQP_STEPS_A_STEP = 10


class Search:
    """A study, its box and its starting points, ready for any number of descents.

    Attributes:
        study: With the outcomes that the goal reads.
        is_smooth: Whether it goes to the constrained solver, and not to the annealed search.
        is_sampled: Whether it is a search over futures. See `sampled.py`.
        chart: The atlas of the box, if it is small. Nothing is then left to search.
    """

    def __init__(
        self,
        study: Study,
        cost: CostFunction | None,
        terms: Sequence[object],
        options: SearchOptions,
    ) -> None:
        if not study._has_compartments:
            raise InputError(
                "optimize needs a compartment Model. "
                "For a plain vector field, use jax.grad of simulate."
            )
        self.options = options
        self.box = box = checked_box(study, options.vary)
        self.study, goal = checked_goal(study, cost, terms, options)
        self.is_smooth = _is_smooth(self.study)
        is_large = self.is_smooth and len(box.keys) > _FEW_KEYS
        starts = 1 if is_large else DEFAULTS["starts"]
        self.starts = whole("starts", starts if options.starts is None else options.starts, 1, 1024)
        steps = DEFAULTS["steps"] if options.steps is None else options.steps
        self.steps = whole("steps", steps, 1, 100_000)
        draws = checked_draws(study, options.draws)
        draws = draws and draws.beside(box.keys, "The search", study)
        # The lowest corner of the box, its centre and its highest corner stand for all of it.
        diagonal = np.outer([0.0, 0.5, 1.0], np.ones(len(box.keys)))
        self._samples = [box.applied(study, point) for point in diagonal]
        review(*self._samples)
        warn_of_jumps(study, box.keys)
        self.goal = goal
        self.draws = draws if draws and draws.keys else None
        self.chart = None
        is_plan = study.timeline.today is not None and self.draws is not None
        has_any = has_chance(study, [*box.keys, *(draws.keys if draws else ())])
        self.is_sampled = has_any or is_plan
        warn_of_changed_past(self._samples, box.keys, "The search")
        if goal.probability is not None:
            warn_of_frozen(study)
        if options.replicates is not None and not has_any:
            warn("The search takes no replicates, as the study has no drift, noise or chance.")
        has_budget = options.starts is not None or options.steps is not None
        if self.draws is None and not self.is_sampled and not has_budget:
            self.chart = small_atlas(self.study, box, goal)
        self.screened = _spread_out_points(study, box, self.starts * _SCREENED_A_START)
        if self.is_smooth:
            self.screened[-3:] = diagonal
        self.solves: list[sqp.Solved] = []
        self._spread = np.inf
        """Of the costs at the screened points."""

    @cached_property
    def scorer(self) -> Scorer:
        stepper = search_stepper([one._without_outcomes() for one in self._samples])
        return Scorer(bare(self.study), self.box, self.goal, self.draws, stepper)

    def sampled(self, workers: Workers) -> SampledSearch:
        draws = self.draws, self.fresh_draws()
        study = with_switch(self.study, Hard())
        return SampledSearch(study, self.box, self.goal, draws, self.options.replicates, workers)

    def fresh_draws(self) -> Draws | None:
        drawn = self.draws
        if drawn is None:
            return None
        table = self.options.fresh_draws
        if table is None and hasattr(type(self.options.draws), "fresh_draws"):
            table = self.options.draws.fresh_draws
        fresh = checked_draws(self.study, table)
        if fresh is None:
            return None
        for key in set(drawn.keys).difference(fresh.keys):
            raise InputError(f"The fresh draws have no column {key}, as the others have.")
        return Draws(drawn.keys, fresh.values[order_of(drawn.keys, fresh.keys)])

    def every_cell(self, weights: Weights) -> Trials:
        """In place of a search, where there is a `chart`."""
        assert self.chart is not None
        warn_of_idle_keys(self.chart, self.study, self.box)
        return as_trials(self.chart, self.study, self.box, self.goal, weights)

    @property
    def _screened_batches(self) -> list[Points]:
        """Each has the shape of a descent's points, and so shares their compilation."""
        return np.split(self.screened, _SCREENED_A_START)

    def scores(self, points: Points, weights: Weights) -> Scores:
        if not self.is_smooth:
            return hard_scores(self.scorer, points, weights)
        found = jax.device_get([sqp.outputs(self.scorer, weights, point) for point in points])
        return concatenated([scores for _, scores in found])

    def screen(self, weights: Weights) -> Scores:
        """The hard scores of the points in `screened`."""
        return concatenated([self.scores(batch, weights) for batch in self._screened_batches])

    def run(self, weights: Weights) -> Trials:
        """Descend from the best of the screened points."""
        scores = self.screen(weights)
        finite_costs = scores.cost[np.isfinite(scores.cost)]
        if not finite_costs.size:
            raise ComputationError("The cost is NaN or infinite at every starting point.")
        best = self.screened[ranked(scores)[: self.starts]]
        if self.is_smooth:
            self._spread = float(np.ptp(finite_costs)) or np.inf
            return self._solved_from(best[: finite_costs.size], weights)
        typical_cost = float(np.median(np.abs(finite_costs))) or 1.0
        return descend(self.scorer, Mixture(weights, typical_cost), best, self.steps)

    def _solved_from(self, starts: Points, weights: Weights) -> Trials:
        """Each start in turn, until three have ended at the best cost so far."""
        self.solves = []
        ends = []
        for start in starts:
            solve = self.solved_again(start, weights, sqp.MARGIN)
            if not solve.has_true_slopes and (finer := self._with_shorter_steps()):
                self.scorer = finer
                return self.run(weights)
            self.solves.append(solve)
            ends.append(self.scores(solve.point[None], weights))
            scores = concatenated(ends)
            least = scores.cost[ranked(scores)[0]]
            agrees = np.isclose(scores.cost, least, rtol=1e-4, atol=0) & (scores.excess == 0)
            if agrees.sum() >= 3:
                break
        return sqp.as_trials(self.solves)

    def _with_shorter_steps(self) -> Scorer | None:
        """Steps that suit the infected may be unstable elsewhere, as where a group runs empty."""
        stepper = self.scorer.stepper
        if not isinstance(stepper, Fixed) or stepper.substeps >= MOST_IN_A_SEARCH:
            return None
        return replace(self.scorer, stepper=Fixed(stepper.solver, 4 * stepper.substeps))

    def solved_again(self, start: Point, weights: Weights, margin: float) -> sqp.Solved:
        """Finite differences also fail across a jump near by, as where a rule switches once more.

        So a gradient that they doubt is still true if shorter steps leave it as it is.
        """
        steps = _SQP_STEPS_A_STEP * self.steps
        solve = sqp.solved_from(self.scorer, weights, start, steps, margin, self._spread)
        if solve.has_true_slopes or (finer := self._with_shorter_steps()) is None:
            return solve
        now, then = (sqp.jacobian(scorer, weights, solve.point) for scorer in (self.scorer, finer))
        errors, sizes = np.linalg.norm([now - then, then], axis=2)
        return solve._replace(has_true_slopes=bool(np.all(errors <= sizes / 2 + 1e-9)))

    def warn_of_idle_keys(self, weights: Weights, trials: Trials) -> None:
        """Warn of each key that changes no score when it is moved to the far end of its range.

        That is tried at the screened points, and at a few steps of the descent.
        """
        latest_first = np.resize(
            np.flip(trials.points, axis=0),
            (len(trials.points) // self.starts + 1, self.starts, len(self.box.keys)),
        )
        stride = max(len(latest_first) // 4, 1)
        batches = [*self._screened_batches, *latest_first[::stride]]

        def all_scores(points: Points) -> np.ndarray:
            scores = self.scores(points, weights)
            return np.array([scores.cost, scores.peak, scores.excess])

        @cache
        def unmoved(batch: int) -> np.ndarray:
            return all_scores(batches[batch])

        def matters(column: int, batch: int) -> bool:
            points = batches[batch].copy()
            points[:, column] = np.where(points[:, column] < 0.5, 1.0, 0.0)
            moved = all_scores(points)
            return not np.allclose(moved, unmoved(batch), rtol=1e-13, atol=0, equal_nan=True)

        in_doubt = np.ones(len(self.box.keys), bool)
        if self.is_smooth:
            in_doubt = ~np.asarray(sqp.jacobian(self.scorer, weights, trials.points[0])).any(axis=0)
        for column in np.flatnonzero(in_doubt).tolist():
            if not any(matters(column, batch) for batch in range(len(batches))):
                key = self.box.keys[column]
                reason = why_idle(self.scorer.study, key)
                reason = reason or "the cost and the peak are the same wherever it was tried"
                warn(f"{key} changes nothing, so its best value means nothing: {reason}.")


def _is_smooth(study: Study) -> bool:
    """Whether its rules are all schedules or switch on crossing, and no switch is counted."""
    has_true_gradients = all(
        isinstance(rule, Schedule) or rule._crosses for rule in study.policy.rules
    )
    has_steps = study.outcomes.of_kind("switches") or forcing_of(study).jumps_with_state
    return has_true_gradients and not has_steps


def _spread_out_points(study: Study, box: Box, count: int) -> Points:
    """A Halton sequence. Its first point is the study's own, if that has a value for every key."""
    sequence = qmc.Halton(len(box.keys), seed=int(study.seed))  # pyright: ignore[reportCallIssue]
    points = sequence.random(count)
    own = [study.get(key) for key in box.keys]
    if all(value is not None for value in own):
        points[0] = box.point(np.array([np.mean(value) for value in own]))
    return points

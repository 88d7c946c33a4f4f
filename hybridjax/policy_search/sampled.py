"""A search over futures, by sample average approximation (Kleywegt et al. 2002).

Every point is run on the same futures, so the mean cost and each constraint's quantile are nearly
smooth. SciPy's COBYQA (Ragonneau 2022) needs no gradient, and so takes hard rules and chance.
The best point of one sample flatters itself. So a second, larger sample must bear the answer out
with a margin, and a third gives the probability that is printed.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.optimize

from ..aliases import Numbers
from ..ensembles.futures import Futures
from ..errors import ComputationError
from ..notes import warn
from ..parallel.workers import Workers
from ..progress import progress_bar
from ..simulation.discontinuities.jumps import forcing_of
from ..simulation.error_control import fewest_substeps
from ..simulation.futures import checked_count, numbered
from ..simulation.results.result import Result
from ..simulation.simulate import has_chance, has_stochastic_solver
from ..simulation.solvers.options import SolverOptions
from ..simulation.solvers.rk4 import RK4
from ..simulation.solvers.stepper import AbstractStepper, Fixed
from ..study.draws import Draws
from ..study.past import reaching_back
from ..study.study import Study
from .box import Box, Point, Points
from .chances import MARGIN, excesses, fewest_for, least_chance
from .goal import Goal, Reading, Scores, Weights
from .scores import concatenated
from .trials import Trials

_FUTURES = {25: 2048, 200: 512}
"""How many the search takes, by the most numbers in the state."""
_FEWEST_FUTURES = 256
_TEST_FUTURES = 8
"""The second sample is so many times as large as the first, and so is the third."""
_STEP_ERROR = 1e-3
_WIDE, _NEAR, _FINE = 0.1, 0.02, 0.002
"""Radii of the trust region, in the unit cube."""
_MOST_TESTS = 12
_HALVINGS = 5
"""Points on the second sample, and bisections after them. Each is as dear as eight others."""
_FAILED = 30.0
"""In place of an infinite cost or excess, both of which reach COBYQA through arcsinh."""


class Asked(eqx.Module):
    """The search's question of each future."""

    box: Box
    goal: Goal

    def applied(self, study: Study, point: Numbers) -> Study:
        return self.box.applied(study, point)

    def read(self, result: Result) -> Reading:
        found = self.goal.read(result)
        return found._replace(gaps=[gaps.max(keepdims=True) for gaps in found.gaps])


class Tried(NamedTuple):
    point: Point
    scores: Scores
    excesses: np.ndarray
    chance: float
    """The share of the futures that keep the constraint that is broken most often."""

    @property
    def rank(self) -> tuple[float, float]:
        is_sound = np.isfinite(self.scores.cost)
        return (self.scores.excess, self.scores.cost) if is_sound else (np.inf, np.inf)


class SampledSearch:
    """Attributes:
    first, second, third: The futures on which points are searched, tested and reported.
    history: Every point that was run on the first, with the number of its start.
    """

    def __init__(
        self,
        study: Study,
        box: Box,
        goal: Goal,
        draws: tuple[Draws | None, Draws | None],
        replicates: object,
        workers: Workers,
    ) -> None:
        """`draws` are those to choose on, and any fresh ones."""
        self.study, self.box, self.goal, self.workers = study, box, goal, workers
        drawn, fresh = draws
        self.draws = drawn and drawn.count
        self.fresh_draws = (fresh and fresh.count) or self.draws
        if drawn is None or has_chance(study, [*box.keys, *drawn.keys]):
            count = _usual_count(study, drawn) if replicates is None else checked_count(replicates)
            more = _TEST_FUTURES * count
            self.first = numbered(study, drawn, 0, count)
            self.second = numbered(study, drawn, count, more)
            self.third = numbered(study, fresh or drawn, count + more, more)
        else:
            self.first = self.second = numbered(study, drawn, 0, drawn.count)
            self.third = fresh and numbered(study, fresh, 0, fresh.count)
        self.history: list[tuple[int, Tried]] = []
        self.has_fresh_draws = fresh is not None
        self.has_finished = False
        """Whether the latest descent ended by its radius, and not for want of points."""
        self.runs = 0
        count = min(self.draws or self.second.count, self.second.count)
        if goal.probability is not None and count < fewest_for(goal.probability):
            warn(
                f"{count:,} {'draws' if count == self.draws else 'futures'} are too few to show a "
                f"probability of {100 * goal.probability:g}%, even if all hold. Take more."
            )
        self._bar = None

    def job(self, study: Study, stepper: AbstractStepper, box: Box | None = None) -> Futures:
        reads_results = self.goal.cost is not None or bool(study.outcomes.functions)
        corners = [self.box.applied(study, np.full(len(self.box.keys), end)) for end in (0.0, 1.0)]
        resumes = not reaching_back([study, *corners], self.box.keys)
        asked, keys = Asked(box or self.box, self.goal), self.first.keys
        return Futures(
            study, asked, keys, stepper, not reads_results, resumes and not reads_results
        )

    @cached_property
    def stepper(self) -> AbstractStepper:
        """The fewest RK4 steps whose doubling leaves 9 futures of 10 as they are, or the study's.

        In the tenth a decision may have flipped, which is no sign of a long step.
        """
        own = SolverOptions.of(self.study).stepper_for(self.study)
        if has_stochastic_solver(self.study) or forcing_of(self.study).jumps_with_state:
            return own
        diagonal = np.outer([0.0, 0.5, 1.0], np.ones(len(self.box.keys)))
        few = Draws(self.first.keys, self.first.values[:, :64])

        def fixed(substeps: int) -> Fixed:
            return Fixed(RK4(), np.asarray(substeps))

        def measured(substeps: int) -> np.ndarray:
            found = self.job(self.study, fixed(substeps)).run(self.workers, diagonal, few)
            return np.array([np.vstack([one.terms, one.peak, *one.sides]) for one in found])

        def agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
            is_close = np.isclose(coarse, fine, _STEP_ERROR, 1e-9).all(axis=1)
            return is_close.mean(axis=1).min() >= 0.9

        substeps = fewest_substeps(measured, agree)
        return own if substeps is None else fixed(substeps)

    @cached_property
    def _job(self) -> Futures:
        return self.job(self.study, self.stepper)

    def readings(self, points: Points, futures: Draws) -> list[Reading]:
        self.runs += len(points) * futures.count
        found = self._job.run(self.workers, points, futures)
        if self._bar is not None:
            self._bar.update(len(points))
        return found

    def scored(self, point: Point, found: Reading, weights: Weights, margin: float) -> Tried:
        first, second = found.terms.mean(axis=-1)
        over = excesses(self.goal, found, self.draws, margin)
        cost = weights[0] * first + weights[1] * second
        scores = Scores(cost, found.peak.mean(), first, second, over.max(initial=0.0))
        return Tried(point, scores, over, least_chance(self.goal, found))

    def searched(self, points: Points, weights: Weights, start: int = 0) -> list[Tried]:
        """On the first futures, with the margin that the second will ask for."""
        margin = MARGIN * (self.first.count / self.second.count) ** 0.5
        pairs = zip(points, self.readings(points, self.first), strict=True)
        tried = [self.scored(point, found, weights, margin) for point, found in pairs]
        self.history += [(start, one) for one in tried]
        return tried

    def tested(self, point: Point, weights: Weights) -> Tried:
        [found] = self.readings(point[None], self.second)
        return self.scored(point, found, weights, MARGIN)

    @contextlib.contextmanager
    def showing_progress(self, points: int, progress: bool | None) -> Iterator[None]:
        with progress_bar(points, "points", progress) as self._bar:
            yield
        self._bar = None

    def most_points(self, steps: int) -> int:
        """Of one descent. COBYQA needs twice as many as there are keys for its first model."""
        return 2 * len(self.box.keys) + 1 + steps * max(len(self.box.keys), 2) // 2

    def explored(self, screened: Points, weights: Weights, starts: int, steps: int) -> list[Tried]:
        """The ends of a descent from each of the best points, the best first."""
        points = np.array([self.box.in_order(point) for point in screened])
        tried = sorted(self.searched(points, weights), key=lambda one: one.rank)
        if not np.isfinite(tried[0].rank[1]):
            raise ComputationError("The cost is NaN or infinite at every starting point.")
        ends = [
            self.descended(one, weights, steps, (_WIDE, _NEAR / 2), number)
            for number, one in enumerate(tried[:starts])
        ]
        return sorted(ends, key=lambda one: one.rank)

    def descended(
        self,
        start: Tried,
        weights: Weights,
        steps: int,
        radii: tuple[float, float],
        number: int = 0,
        offset: np.ndarray | float = 0.0,
    ) -> Tried:
        """The best point on the way, if `offset` is added to each constraint's excess."""
        seen = {start.point.tobytes(): start}
        size = abs(start.scores.cost) or 1.0

        def at(point: Point) -> Tried:
            point = self.box.in_order(np.clip(point, 0, 1))
            if point.tobytes() not in seen:
                [seen[point.tobytes()]] = self.searched(point[None], weights, number)
            return seen[point.tobytes()]

        def tamed(values: Numbers) -> np.ndarray:
            return np.nan_to_num(np.arcsinh(values), nan=_FAILED, posinf=_FAILED, neginf=-_FAILED)

        limits = scipy.optimize.NonlinearConstraint(
            lambda point: tamed(at(point).excesses + offset), -np.inf, 0.0
        )
        found = scipy.optimize.minimize(
            lambda point: float(tamed(at(point).scores.cost / size)),
            start.point,
            method="COBYQA",
            bounds=[(0.0, 1.0)] * len(start.point),
            constraints=[limits] if len(start.excesses) else [],
            options={
                "maxfev": self.most_points(steps),
                "initial_tr_radius": radii[0],
                "final_tr_radius": radii[1],
            },
        )
        self.has_finished = found.status == 0
        return min(seen.values(), key=lambda one: _shifted(one, offset).rank)

    def borne_out(self, best: Tried, weights: Weights, steps: int) -> Tried:
        """The cheapest point that passes on the second futures; or else the likeliest to."""
        tests = [self.tested(best.point, weights)]
        offset = np.nan_to_num(tests[0].excesses - best.excesses, posinf=0, neginf=0)
        self.descended(best, weights, steps, (2 * _NEAR, _FINE), offset=offset)
        while len(tests) < _MOST_TESTS:
            tried = [one for _, one in self.history]
            best = min(tried, key=lambda one: _shifted(one, offset).rank)
            if any(np.array_equal(best.point, one.point) for one in tests):
                break
            tests.append(self.tested(best.point, weights))
            offset = np.nan_to_num(tests[-1].excesses - best.excesses, posinf=0, neginf=0)
        if not any(one.scores.excess <= 0 for one in tests):
            tried = [one for _, one in self.history]
            safest = min(tried, key=lambda one: (-one.chance, one.excesses.max(initial=0.0)))
            tests.append(self.tested(safest.point, weights))
        passed = min(tests, key=lambda one: one.rank)
        if passed.scores.excess > 0 and self.goal.probability is not None:
            return min(tests, key=lambda one: (-one.chance, *one.rank))
        cheaper = [one for one in tests if one.scores.cost < passed.scores.cost]
        if passed.scores.excess > 0 or not cheaper:
            return passed
        failed = min(cheaper, key=lambda one: one.rank)
        for _ in range(_HALVINGS):
            middle = self.tested((passed.point + failed.point) / 2, weights)
            passed, failed = (middle, failed) if middle.rank < passed.rank else (passed, middle)
        return passed

    def rounded(self, best: Tried, weights: Weights) -> Tried:
        """With the fewest digits that do as well, so that what is printed is what was tested."""
        for digits in range(3, 7):
            values = [float(f"{value:.{digits}g}") for value in self.box.values(best.point)]
            found = self.tested(self.box.point(np.array(values)), weights)
            is_as_cheap = np.isclose(found.scores.cost, best.scores.cost, _STEP_ERROR, 0)
            is_as_safe = found.scores.excess <= 0 or best.scores.excess > 0
            if (
                is_as_safe
                and found.chance > best.chance - 0.002
                and (is_as_cheap or found.rank < best.rank)
            ):
                return found
        return best

    def at_level(self, probability: float, start: Point, weights: Weights, steps: int) -> Point:
        """The best point near by, if another probability were asked for."""
        goal, _ = self.goal, self._job
        self.goal = replace(goal, probability=probability)
        kept = len(self.history)
        try:
            [first] = self.searched(start[None], weights)
            return self.descended(first, weights, steps, (_WIDE, _NEAR / 2)).point
        finally:
            self.goal = goal
            del self.history[kept:]

    def initial_cost(self, weights: Weights) -> float:
        """Of the study as it was given, whose values may lie outside the box."""
        own = [self.study.get(key) for key in self.box.keys]
        if any(value is None or np.ptp(value) for value in own):
            return np.nan
        values = np.array([np.mean(value) for value in own])
        box = replace(self.box, lower=values, upper=values + np.abs(values) + 1)
        found = self.elsewhere(self.study, np.zeros(len(own)), self.second, box)
        return float(weights @ found.terms.mean(axis=-1))

    def elsewhere(
        self, study: Study, point: Point, futures: Draws, box: Box | None = None
    ) -> Reading:
        """With other values in the study, which compiles nothing unless they move its times."""
        return self.job(study, self.stepper, box).run(self.workers, point[None], futures)[0]

    def warn_of_idle_keys(self, best: Point) -> None:
        """Warn of each key that changes nothing, at either end of its range."""
        few = Draws(self.first.keys, self.first.values[:, : self._job.lanes])
        for column, key in enumerate(self.box.keys):
            points = np.tile(best, (2, 1))
            points[:, column] = 0.0, 1.0
            low, high = (jax.tree.leaves(one) for one in self.readings(points, few))
            if all(map(np.array_equal, low, high)):
                warn(f"{key} changes nothing at the best values, so its own means nothing.")

    def trials(self) -> Trials:
        starts = np.array([start for start, _ in self.history])
        points = np.array([one.point for _, one in self.history])
        scores = concatenated([one.scores for _, one in self.history])
        zeros = np.zeros(len(starts))
        return Trials(starts, np.arange(len(starts)), points, zeros, np.nan * zeros, scores)


def _shifted(tried: Tried, offset: np.ndarray | float) -> Tried:
    excess = np.max(tried.excesses + offset, initial=0.0)
    return tried._replace(scores=tried.scores._replace(excess=excess))


def _usual_count(study: Study, draws: Draws | None) -> int:
    """Each draw is taken equally often."""
    fitting = [count for most, count in _FUTURES.items() if study._state_size <= most]
    count = max([] if has_stochastic_solver(study) else fitting, default=_FEWEST_FUTURES)
    return count if draws is None else draws.count * max(round(count / draws.count), 1)

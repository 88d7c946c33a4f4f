"""Run the same futures again and again, on the workers, as a search does."""

import math
import threading
from functools import lru_cache
from typing import Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, PyTree
from ..compiling.packing import Packing, pack
from ..compiling.programs import Program, each_batch
from ..config import uses_float64
from ..parallel.workers import Workers
from ..simulation.batch import Resumed, batch_runner, for_batches, measure_batch
from ..simulation.loop.rules import problem_of
from ..simulation.loop.runner import Runner
from ..simulation.loop.scan import run_loop, run_until
from ..simulation.loop.stops import Cut, Stops, plan_stops, rule_groups
from ..simulation.results.result import Result
from ..simulation.simulate import Recount, lone_runner, records_after, result_of
from ..simulation.sizes import Layout, Sizes
from ..simulation.solvers.stepper import AbstractStepper, Fixed
from ..study.draws import Draws
from ..study.study import Study

_UNSHARED_LANES = 16
"""On a CPU, of futures that each have times or events of their own."""
_BATCHES_A_CALL = 8
"""Enough for a small model to spend little of its time in Python."""
_MOST_PASTS_KEPT = 512
_LOOKING_UP = threading.Lock()


class Question(Protocol):
    """A pytree that says how a point changes the study, and what is read off each run."""

    def applied(self, study: Study, point: Numbers) -> Study: ...

    def read(self, result: Result) -> PyTree: ...


class _Batch(eqx.Module):
    """All that compiled code needs, but for the point and the futures' own values."""

    study: Study
    question: Question
    stepper: AbstractStepper
    keys: tuple[str, ...] = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)
    cut: Cut | None = eqx.field(static=True)

    def _varied(self, study: Study, column: Array) -> Study:
        return Draws(self.keys, None).applied(study, column)

    @property
    def shares_stops(self) -> bool:
        return isinstance(self.stepper, Fixed) and not Draws(self.keys, None).moves_times

    def _one(self, study: Study, column: Array) -> tuple[Study, Runner]:
        study = self._varied(study, column)
        return study, lone_runner(problem_of(study), self.stepper)

    def past(self, point: Array, columns: Array) -> PyTree:
        study, cut = self.question.applied(self.study, point), self.cut
        assert cut is not None

        def until_today(study: Study, runner: Runner) -> PyTree:
            return run_until(runner, _stops(study), rule_groups(study._rules), self.stepper, cut)

        if self.shares_stops:
            runner = batch_runner(study, self._varied, columns, self.pooled, False)
            return until_today(study, runner)
        return jax.vmap(lambda column: until_today(*self._one(study, column)))(columns.T)

    def future(self, point: Array, columns: Array, runs: PyTree) -> PyTree:
        study, read = self.question.applied(self.study, point), self.question.read
        stepper, cut = self.stepper, self.cut
        if self.shares_stops and isinstance(stepper, Fixed):
            past = cut and Resumed(runs, cut)
            return measure_batch(
                study, self._varied, columns, stepper, read, self.pooled, False, past
            )

        def one_future(column: Array, first: PyTree) -> PyTree:
            own, runner = self._one(study, column)
            stops = cut.after(_stops(own)) if cut else _stops(own)
            groups = rule_groups(own._rules)
            trace = run_loop(runner, stops, groups, stepper, records_after(own), first)
            return read(result_of(own, stops, trace, Recount(stepper, None)))

        return jax.vmap(one_future, out_axes=-1)(columns.T, runs)


def _stops(study: Study) -> Stops:
    return plan_stops(study.timeline, rule_groups(study._rules), None, records_after(study))


@lru_cache(maxsize=64)
def _programs(packing: Packing, layout: Layout, _x64: bool) -> tuple[Program, ...]:
    """For the past of one batch, and for the futures of several."""

    def past(_count: Array, packed: PyTree, point: Array, columns: Array) -> PyTree:
        return packing.unpack(packed).past(point, columns)

    def futures(count: Array, packed: PyTree, point: Array, columns: Array, runs: PyTree) -> PyTree:
        def batch(columns: Array, runs: PyTree) -> PyTree:
            return packing.unpack(packed).future(point, columns, runs)

        return each_batch(batch, layout.batch_size, count, columns, runs)

    return layout.program(past), layout.program(futures)


class Futures:
    """A `Job`, whose piece is a point and some futures. It keeps the past of each batch."""

    def __init__(
        self,
        study: Study,
        question: Question,
        keys: tuple[str, ...],
        stepper: AbstractStepper,
        pooled: bool,
        resumes: bool,
    ) -> None:
        """`keys` end with the seed. `resumes` says that no point changes the past."""
        today, cut = study.timeline.today, None
        if resumes and today is not None:
            cut = Cut.at(_stops(study), today)
        self.resumes = cut is not None and cut.rows > 0
        cut = cut if self.resumes else None
        batch = _Batch(for_batches(study), question, stepper, keys, pooled, cut)
        self._packing, self._packed = pack(batch)
        self._sizes = Sizes.of(study, None)
        self._has_long_code = self._sizes.has_long_code or not batch.shares_stops
        self.lanes = self._sizes.cpu_batch() if batch.shares_stops else _UNSHARED_LANES
        """The futures in a batch, on a CPU."""
        self._programs: dict[Layout, tuple[Program, ...]] = {}
        self._pasts: dict[object, PyTree] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_programs": {}, "_pasts": {}}

    def __call__(self, piece: tuple[np.ndarray, np.ndarray], platform: str) -> list[PyTree]:
        """What is read of these futures, call by call."""
        point, columns = piece
        layout = self._layout(columns.shape[1], platform)
        firsts = range(0, columns.shape[1], layout.call_size)
        return [self._call(layout, point, columns[:, at : at + layout.call_size]) for at in firsts]

    def _layout(self, count: int, platform: str) -> Layout:
        if platform == "cpu":
            call_size = _BATCHES_A_CALL * self.lanes
            return Layout(self.lanes, call_size, on_cpu=True, has_long_code=self._has_long_code)
        lanes = self._sizes.accelerator_batch(count)
        return Layout(lanes, lanes, on_cpu=False)

    def _call(self, layout: Layout, point: np.ndarray, columns: np.ndarray) -> PyTree:
        if layout not in self._programs:
            with _LOOKING_UP:
                found = _programs(self._packing, layout, uses_float64())
            self._programs[layout] = found
        past, futures = self._programs[layout]
        count, runs = columns.shape[1], None
        padded = layout.padded(columns)
        if self.resumes:
            batches = np.split(padded, layout.call_size // layout.batch_size, axis=1)
            used = math.ceil(count / layout.batch_size)
            pasts = [self._past(past, point, batch) for batch in batches[:used]]
            pasts += pasts[-1:] * (len(batches) - used)
            runs = jax.tree.map(lambda *leaves: np.stack(leaves), *pasts)
        found = futures(np.asarray(count), self._packed, point, padded, runs)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :count], found)

    def _past(self, program: Program, point: np.ndarray, columns: np.ndarray) -> PyTree:
        key = columns.shape, columns[:-1].tobytes()  # it does not depend on the seed
        if (found := self._pasts.get(key)) is None:
            found = jax.device_get(program(np.asarray(0), self._packed, point, columns))
            if len(self._pasts) < _MOST_PASTS_KEPT:
                self._pasts[key] = found
        return found

    def run(self, workers: Workers, points: np.ndarray, futures: Draws) -> list[PyTree]:
        """For each point, what is read, with the futures on the last axis."""
        batches = math.ceil(futures.count / self.lanes)
        size = self.lanes * math.ceil(batches / math.ceil(workers.count / len(points)))
        firsts = range(0, futures.count, size)
        pieces = (
            ((number, first), (point, futures.values[:, first : first + size]))
            for number, point in enumerate(points)
            for first in firsts
        )
        found = dict(workers.map(self, pieces))

        def joined(number: int) -> PyTree:
            calls = (call for first in firsts for call in found[number, first])
            return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *calls)

        return [joined(number) for number in range(len(points))]

"""Run the same futures again and again, on the workers, as a search does."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, PyTree
from ..compiling.packing import Packing, pack
from ..parallel.workers import Workers
from ..simulation.batch import Resumed, batch_runner, measure_batch
from ..simulation.loop.rules import problem_of
from ..simulation.loop.runner import Runner
from ..simulation.loop.scan import run_loop, run_until
from ..simulation.loop.stops import Cut, Stops, plan_stops, rule_groups
from ..simulation.results.result import Result
from ..simulation.simulate import Recount, bare, records_after, result_of
from ..simulation.solvers.stepper import AbstractStepper, Fixed
from ..study.draws import Draws
from ..study.study import Study

_LANES = {25: 128, 200: 64}
"""The futures in a batch, by the most numbers in the state."""
_FEWEST_LANES = 16
_MOST_PASTS_KEPT = 512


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
    def _shares_stops(self) -> bool:
        return isinstance(self.stepper, Fixed) and not Draws(self.keys, None).moves_times

    def _one(self, study: Study, column: Array) -> tuple[Study, Runner]:
        study = self._varied(study, column)
        return study, Runner(self.stepper._prepared(problem_of(study)), None, False)

    def past(self, point: Array, columns: Array) -> PyTree:
        study, cut = self.question.applied(self.study, point), self.cut
        assert cut is not None

        def until_today(study: Study, runner: Runner) -> PyTree:
            return run_until(runner, _stops(study), rule_groups(study._rules), self.stepper, cut)

        if self._shares_stops:
            runner = batch_runner(study, self._varied, columns, self.pooled, False)
            return until_today(study, runner)
        return jax.vmap(lambda column: until_today(*self._one(study, column)))(columns.T)

    def future(self, point: Array, columns: Array, runs: PyTree) -> PyTree:
        study, read = self.question.applied(self.study, point), self.question.read
        stepper, cut = self.stepper, self.cut
        if self._shares_stops and isinstance(stepper, Fixed):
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


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    method: Callable[..., PyTree], packing: Packing, packed: PyTree, *rest: PyTree
) -> PyTree:
    return method(packing.unpack(packed), *rest)


class Futures:
    """A `Job`, whose piece is a point and a batch of futures. It keeps the past of each batch."""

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
        batch = _Batch(bare(study), question, stepper, keys, pooled, cut if self.resumes else None)
        self._packing, self._packed = pack(batch)
        fitting = [lanes for most, lanes in _LANES.items() if study._state_size <= most]
        self.lanes = max(fitting if batch._shares_stops else [], default=_FEWEST_LANES)
        self._pasts: dict[bytes, PyTree] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_pasts": {}}

    def __call__(self, piece: tuple[np.ndarray, list[np.ndarray]], _platform: str) -> list[PyTree]:
        point, batches = piece
        run = partial(_compiled, _Batch.future, self._packing, self._packed, point)
        return [jax.device_get(run(own, self._past(point, own))) for own in batches]

    def _past(self, point: np.ndarray, columns: np.ndarray) -> PyTree:
        if not self.resumes:
            return None
        key = columns[:-1].tobytes()  # it does not depend on the seed
        if (found := self._pasts.get(key)) is None:
            found = _compiled(_Batch.past, self._packing, self._packed, point, columns)
            found = jax.device_get(found)
            if len(self._pasts) < _MOST_PASTS_KEPT:
                self._pasts[key] = found
        return found

    def run(self, workers: Workers, points: np.ndarray, futures: Draws) -> list[PyTree]:
        """For each point, what is read, with the futures on the last axis."""
        count, lanes = futures.count, self.lanes
        padded = np.pad(futures.values, ((0, 0), (0, -count % lanes)), "edge")
        batches = np.split(padded, padded.shape[1] // lanes, axis=1)
        size = math.ceil(len(batches) / math.ceil(workers.count / len(points)))
        firsts = range(0, len(batches), size)

        def pieces() -> Iterator[tuple[_Label, tuple[np.ndarray, list[np.ndarray]]]]:
            for number, point in enumerate(points):
                for first in firsts:
                    yield _Label(number, first), (point, batches[first : first + size])

        def joined(*leaves: np.ndarray) -> np.ndarray:
            return np.concatenate(leaves, axis=-1)[..., :count]

        found = dict(workers.map(self, pieces()))
        return [
            jax.tree.map(joined, *(one for first in firsts for one in found[_Label(number, first)]))
            for number in range(len(points))
        ]


class _Label(NamedTuple):
    point: int
    first: int

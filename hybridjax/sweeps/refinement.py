"""Measure scenarios to a tolerance, spending extra steps only on those that need them.

A pilot run, at the study's own values, chooses the level at which every scenario starts. One that
misses the tolerance there goes on to the next. So how a scenario is solved depends on the study
and on its own values, and not on the scenarios beside it.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..compiling.packing import pack
from ..errors import InputError
from ..simulation.batch import for_batches
from ..simulation.error_control import ADAPTIVE, Level, Solve, first_enough
from ..simulation.results.result import Result
from ..simulation.sizes import Sizes
from ..simulation.status import Status
from ..study.study import Study
from .accuracy import FLOAT32_ROUNDING, Accuracy, Errors
from .boxes import Positions
from .finer_check import FinerCheck
from .kernels import Kernels, Measure, Measures
from .levels import Levels
from .measured import Measured
from .solving import BatchSolver, Runs, Scenarios, Statuses, joined
from .thresholds import Thresholds

_MOST_SUBSTEPS_UNSTABLE = 4
"""A scenario that is not even finite with this many goes straight to an adaptive solver."""
_PILOT_FUTURES = 9
"""Odd, for a median, and fewer than fill a batch."""
_MOST_PILOTS_KEPT = 64
"""As many as there are compiled programs."""

_starts: dict[object, Level] = {}
"""What the latest pilots chose, by all that they depend on."""


class Attempt(NamedTuple):
    """Some scenarios at one level: the run that stands for each, and its error."""

    scenarios: Positions
    runs: Runs
    run_of: Positions
    error: Errors


class Refiner:
    """A `Job` that measures each column of values of `keys`."""

    def __init__(
        self,
        study: Study,
        keys: tuple[str, ...],
        measure: Measure,
        pooled: bool,
        accuracy: Accuracy,
        chunk: int | None = None,
        curves: Callable[[Result], Array] | None = None,
        thresholds: Thresholds | None = None,
        takes_pilot: bool = True,
    ) -> None:
        self.study = for_batches(study)
        self.takes_pilot = takes_pilot
        self.accuracy = accuracy
        self.levels = Levels.of(study, measure, accuracy)
        packing, packed = pack(self.study)
        paired = self.levels.paired
        self.kernels = Kernels(packing, keys, measure, pooled, paired, curves, thresholds)
        self.sizes = Sizes.of(study, chunk)._replace(
            shares=thresholds is not None, keeps_curves=curves is not None
        )
        self.solver = BatchSolver(self.kernels, packed, self.sizes)

    def __call__(self, values: Scenarios, platform: str) -> Measured:
        latest: dict[Solve, tuple[Positions, Runs]] = {}

        def attempts(scenarios: Positions, level: Level) -> Iterator[Attempt]:
            runs = self.solver.solved(values.take(scenarios, axis=1), level.solve, platform)
            sound = np.flatnonzero(~runs.have_failed)
            error = np.full(len(scenarios), np.nan)
            latest[level.solve] = scenarios, runs
            if sound.size:
                if level.check in latest:
                    earlier, found = latest.pop(level.check)
                    check = found.of(np.searchsorted(earlier, scenarios[sound]))
                else:
                    check = self.solver.solved(runs.scenarios[:, sound], level.check, platform)
                if level.has_finer_check and not self.sizes.keeps_curves:
                    better = runs.measures.values.astype(float)
                    finer = self._finer(level, runs.of(sound), check)
                    better[:, sound], error[sound] = finer.corrected()
                    runs = runs._replace(measures=dataclasses.replace(runs.measures, values=better))
                else:
                    error[sound] = self.error_of(level, runs.of(sound), check)
            yield Attempt(scenarios, runs, np.arange(len(scenarios)), error)

        return self.refined(attempts, values, platform)

    def refined(
        self,
        attempts: Callable[[Positions, Level], Iterable[Attempt]],
        values: Scenarios,
        platform: str,
    ) -> Measured:
        """Each scenario by the first level at which it meets the tolerance, or else the last."""
        start = self._start(values, platform)
        levels = [start] * self.levels.tries_fixed_steps + self.levels.after(start)
        count = values.shape[1]
        level_of, run_of, error = np.zeros(count, np.int8), np.empty(count, int), np.empty(count)
        kept: list[Runs] = []
        for number, level in enumerate(levels):
            waiting = np.flatnonzero(level_of == number)
            for found in attempts(waiting, level) if waiting.size else ():
                missed = self.accuracy.is_missed_by(found.error)
                following = _following(levels, number, found.runs)
                level_of[found.scenarios[missed]] = following[found.run_of[missed]]
                error[found.scenarios] = found.error
                run_of[found.scenarios] = found.run_of + sum(len(runs.status) for runs in kept)
                kept.append(_without_decisions(found.runs))
        runs = joined(kept)
        best = runs.measures.of(run_of)
        status = self.with_doubts(runs.status[run_of], best, error)
        return Measured(best.names, best.values, error, status)

    def error_of(self, level: Level, runs: Runs, check: Runs) -> Errors:
        if level.has_finer_check:
            return self._finer(level, runs, check).error()
        solved = runs.measures
        if level.check.method == "check":
            solved = dataclasses.replace(solved, values=runs.comparable)
        error = self.accuracy.error_of(solved, check.measures, *self.error_terms(level))
        return np.maximum(error, level.solve.setting) if level.solve.method in ADAPTIVE else error

    def _finer(self, level: Level, runs: Runs, check: Runs) -> FinerCheck:
        return FinerCheck(self.accuracy, *self.error_terms(level), runs, check.measures)

    def error_terms(self, level: Level) -> tuple[float, float]:
        """The error for each unit of the gap, and that from rounding."""
        rounds = level.solve.method == "fixed" and not level.solve.float64
        return level.error_per_gap(self.levels.shrinkage), FLOAT32_ROUNDING * rounds

    def with_doubts(self, status: Statuses, best: Measures, error: Errors) -> Statuses:
        """Mark each scenario that was solved with the first doubt that applies to it, if any."""
        is_ok = status == Status.OK
        doubts = {
            Status.INACCURATE: is_ok & self.accuracy.is_missed_by(error),
            Status.NEGATIVE: is_ok & (best.depth > 0),
            Status.PEAK_MISSED: is_ok & best.misses_peak,
        }
        return np.select(list(doubts.values()), list(doubts), status).astype(np.int8)

    def _start(self, values: Scenarios, platform: str) -> Level:
        """The cheapest level that suits the pilot; if none does, the scenarios may still differ."""
        starts = self.levels.starts()
        digest = hashlib.sha256(b"".join(map(np.ndarray.tobytes, self.solver.packed))).digest()
        key = self.kernels, digest, self.accuracy, starts[0], self.takes_pilot
        if (start := _starts.get(key)) is not None or not self.levels.tries_fixed_steps:
            return start or starts[0]
        pilot = self._pilot(len(values)) if self.takes_pilot else None
        for solve in starts[0]:  # two threads compile one each
            self.solver.prepare(values if pilot is None else pilot, solve, platform)

        def is_enough(level: Level, runs: Runs, check: Runs) -> bool:
            """For most of the pilot's runs."""
            return self.accuracy.is_missed_by(self.error_of(level, runs, check)).mean() < 0.5

        if pilot is not None:
            start = first_enough(
                starts, lambda solve: self.solver.solved(pilot, solve, platform), is_enough
            )
        if len(_starts) >= _MOST_PILOTS_KEPT:
            _starts.clear()
        return _starts.setdefault(key, start or starts[0])

    def _pilot(self, rows: int) -> Scenarios | None:
        """The study's own values, for a few seeds if those vary. `None` if it lacks one."""
        keys = self.kernels.keys
        try:
            own = [np.asarray(self.study.get(key), float) for key in keys]
        except (InputError, TypeError, ValueError):
            return None
        column = own[0].ravel() if rows > len(keys) > 0 else np.array([one.mean() for one in own])
        pilot = np.resize(column, (rows, 1))
        if "seed" in keys:
            pilot = np.repeat(pilot, _PILOT_FUTURES, axis=1)
            pilot[keys.index("seed")] += np.arange(_PILOT_FUTURES)
        return pilot if np.isfinite(pilot).all() else None


def _following(levels: list[Level], number: int, runs: Runs) -> np.ndarray:
    """The level for each run, if it is not good enough. Past the last, there is none."""
    method, setting, _ = levels[number].solve
    methods = [level.solve.method for level in levels]
    next_method = methods.index(method) + methods.count(method)
    gives_up = runs.have_failed & (method in ADAPTIVE or setting >= _MOST_SUBSTEPS_UNSTABLE)
    following = np.where(gives_up, next_method, number + 1)
    # No other solver would stop a rule from chattering.
    return np.where(runs.status == Status.CHATTERING, len(levels), following)


def _without_decisions(runs: Runs) -> Runs:
    found = runs.measures
    values = found.values.astype(float, copy=False)
    return runs._replace(
        measures=Measures(found.names, values, None, found.depth, found.misses_peak)
    )

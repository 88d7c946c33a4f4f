"""What a worker does with a part of a design."""

import numpy as np

from ..simulation.results.result import Result
from ..simulation.simulate import has_chance
from ..simulation.sizes import Sizes
from ..simulation.solvers.options import SolverOptions
from ..study.draws import Draws
from ..study.keys import shapes_the_run
from ..study.study import Study
from .accuracy import Accuracy
from .by_chance import by_chance
from .design import Columns
from .kernels import Measure, Totals
from .measured import Measured, joined
from .refinement import Refiner
from .sharing import Sharer
from .solving import Scenarios
from .splitting import charted, shared_keys


class SweepJob:
    """A `Job` that measures scenarios, batching those that share their times.

    Attributes:
        time_keys: The keys that move the times at which the solver stops.
        batched_keys: The others, whose values may differ within a batch.
        shared_keys: The thresholds. Scenarios that differ only in those share their histories.
        stepper: The study's, if it is stochastic.
        refiner: For the study's own times.
    """

    def __init__(
        self,
        study: Study,
        keys: tuple[str, ...],
        measure: Measure,
        accuracy: Accuracy,
        chunk: int | None,
        draws: Draws | None = None,
        kept_times: tuple[int, ...] = (),
        repeats: bool = False,
    ) -> None:
        """`repeats` says whether a key's values may recur, as they do in a grid."""
        self.study = study
        self.draws = draws
        self.kept_times = kept_times
        self.solver = SolverOptions.of(study)
        self.stepper = self.solver.stepper() if self.solver.is_stochastic else None
        self.shared_keys = (
            () if has_chance(study, keys) else shared_keys(study, keys, measure, repeats)
        )
        keys += () if draws is None else draws.keys
        self.time_keys = tuple(key for key in keys if shapes_the_run(key))
        self.batched_keys = tuple(key for key in keys if key not in self.time_keys)
        self.measure = measure
        self.accuracy = accuracy
        self.chunk = chunk
        self.refiner = self._refiner_for(study)

    def __call__(self, columns: Columns, platform: str) -> Measured:
        if self.draws is None:
            return self._measured(columns, platform)
        count = self.draws.count
        scenarios = len(next(iter(columns.values())))
        crossed = {key: np.repeat(values, count) for key, values in columns.items()}
        crossed |= dict(zip(self.draws.keys, np.tile(self.draws.values, scenarios), strict=True))
        return self._measured(crossed, platform).over_draws(count)

    @property
    def sizes(self) -> Sizes:
        return self.refiner.sizes._replace(runs=1 if self.draws is None else self.draws.count)

    def _measured(self, columns: Columns, platform: str) -> Measured:
        values = self._batched_values(columns)
        if not self.time_keys:
            return self._solved(self.refiner, values, platform)
        times = [columns[key] for key in self.time_keys]
        distinct_times, groups = np.unique(times, axis=1, return_inverse=True)
        groups = groups.ravel()
        parts = [
            self._solved(self.refiner_at(own_times), values[:, groups == group], platform)
            for group, own_times in enumerate(distinct_times.T)
        ]
        solved_order = np.argsort(groups, kind="stable")
        return joined(parts, order=np.argsort(solved_order))

    def _solved(self, refiner: Refiner, values: Scenarios, platform: str) -> Measured:
        if self.stepper is not None:
            return by_chance(refiner, self.stepper, values, platform)
        if refiner.kernels.thresholds is None:
            return refiner(values, platform)
        return Sharer(refiner, values, platform).measured()

    def refiner_at(self, times: np.ndarray) -> Refiner:
        """For the study with these values of `time_keys`."""
        return self._refiner_for(self.study.set(dict(zip(self.time_keys, times, strict=True))))

    def _refiner_for(self, study: Study) -> Refiner:
        if self.stepper is not None:
            self.solver.stepper_for(study)  # which refuses a study that it cannot run
        pooled = is_pooled(study, self.measure)
        thresholds = None
        if self.shared_keys:
            study, thresholds = charted(study, self.shared_keys, keeps_last=not pooled)
        curves = Totals(self.kept_times) if self.kept_times else None
        return Refiner(
            study,
            self.batched_keys,
            self.measure,
            pooled,
            self.accuracy,
            self.chunk,
            curves,
            thresholds,
            takes_pilot=not self.time_keys,  # or it would take one for each distinct time
        )

    def _batched_values(self, columns: Columns) -> Scenarios:
        if self.batched_keys:
            return np.array([columns[key] for key in self.batched_keys])
        # A kernel needs a row from which to count the scenarios.
        return np.zeros((1, len(columns[self.time_keys[0]])))


def is_pooled(study: Study, measure: Measure) -> bool:
    """Only the built-in measures are known to need no more than totals over the regions."""
    return measure is Result.measures and not study.outcomes.functions

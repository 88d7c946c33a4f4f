"""The measure of each topology, solved as a sweep over the edges' weights."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from ..notes import warn
from ..parallel.workers import Workers
from ..simulation.results.diagnosis import is_negative, negative_compartment
from ..simulation.results.result import Result
from ..simulation.simulate import rerun_of
from ..simulation.status import Status
from ..study.study import Study
from ..sweeps.accuracy import Accuracy
from ..sweeps.refinement import Refiner
from .links import Rows

WEIGHTS_KEY = "network.weights"

Values = Float[np.ndarray, " topology"]


def network_measures(result: Result) -> dict[str, Array]:
    """The usual measures, and `daily_infected`: the mean over days, the first and last in full.

    That is how Silva et al. 2021 average. `mean_infected` is the integral, which gives those two
    half weight.
    """
    measures = result.measures()
    infected = result.total()
    span = result.times[-1] - result.times[0]
    sum_over_days = span * measures["mean_infected"] + (infected[0] + infected[-1]) / 2
    return measures | {"daily_infected": sum_over_days / (span + 1)}


class Scorer:
    """Solves topologies to a sweep's default accuracy."""

    def __init__(self, study: Study, measure: str, workers: Workers | None = None) -> None:
        assert study.network is not None
        self._weights = np.asarray(study.network.weights)
        self._measure = measure
        self._refiner = Refiner(
            study, (WEIGHTS_KEY,), network_measures, pooled=True, accuracy=Accuracy()
        )
        self._workers = workers or Workers.local()
        self._remembered: dict[bytes, float] = {}
        self._statuses: set[int] = set()

    def solve(
        self,
        factors: Float[np.ndarray, "topology edge"],
        on_progress: Callable[[int], object] | None = None,
    ) -> Values:
        """The measure for each row of factors on the weights; NaN where the solve fails."""
        values = np.empty(len(factors))
        ranges = self._refiner.sizes.parts([(0, len(factors))], self._workers.count)
        slices = (slice(first, last) for first, last in ranges)
        pieces = ((rows, (factors[rows] * self._weights).T) for rows in slices)
        for rows, part in self._workers.map(self._refiner, pieces):
            values[rows] = part.by_name()[self._measure]
            self._statuses.update(np.unique(part.status).tolist())
            if on_progress is not None:
                on_progress(len(part.error))
        return values

    def score(self, rows: Rows) -> Values:
        """As `solve`, but each topology is solved once and remembered, and a failure ranks last."""
        new = {row.tobytes(): row for row in rows if row.tobytes() not in self._remembered}
        values = self.solve(np.array(list(new.values())))
        self._remembered.update(zip(new, values, strict=True))
        return np.nan_to_num([self._remembered[row.tobytes()] for row in rows], nan=np.inf)

    def scored(self) -> tuple[Rows, Values]:
        """Every topology that `score` has been given, and its measure."""
        rows = np.array([np.frombuffer(row, bool) for row in self._remembered])
        return rows, np.array(list(self._remembered.values()))

    def warn_of_statuses(self, best: Study) -> None:
        if self._statuses & {Status.STALLED, Status.NOT_FINITE, Status.INACCURATE}:
            warn(
                "Some topologies could not be solved, or not to the tolerance, so a better one "
                "may have been missed."
            )
        if Status.PEAK_MISSED in self._statuses and self._measure == "peak_infected":
            warn(
                "In some topologies the recorded times miss the peak by over 1%. "
                "Use a smaller timeline.resolution."
            )
        if Status.NEGATIVE in self._statuses:
            message = "In some topologies a compartment goes below zero."
            rerun = rerun_of(best)
            run = rerun(None)
            if is_negative(run):
                message += f" In the best, {negative_compartment(run, rerun)}"
            warn(message)

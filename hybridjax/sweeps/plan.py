"""A checked sweep, run part by part so that its size costs no memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..aliases import Options
from ..arrays import positive, whole
from ..config import uses_float64
from ..errors import InputError, one_of
from ..parallel.workers import Workers
from ..progress import progress_bar
from ..simulation.futures import futures_of
from ..simulation.results.result import Result
from ..simulation.simulate import check_study
from ..simulation.sizes import Range
from ..study.draws import DrawsLike, checked_draws
from ..study.options import options_for
from ..study.past import warn_of_changed_past
from ..study.review import review
from ..study.study import Study
from .accuracy import Accuracy
from .design import Columns, Vary, checked_design, extreme_studies
from .identity import identity_of
from .job import SweepJob
from .kernels import Measure
from .measured import Measured
from .statuses import StatusTally
from .store import Store


class SweepOptions(NamedTuple):
    """As `sweep` takes them.

    Attributes:
        file: It reads a study file's table of scenarios, and gives it with its digest.
    """

    vary: Vary = None
    design: str | None = None
    samples: int | None = None
    file: Callable[[], tuple[Columns, dict[str, str]]] | None = None
    measure: Measure = Result.measures
    draws: DrawsLike = None
    replicates: int | None = None
    trajectories: int | None = None
    rtol: float = Accuracy().rtol
    atol: float = Accuracy().atol
    precision: str = "float64"
    chunk: int | None = None

    @classmethod
    def of(cls, study: Study, **given: object) -> "SweepOptions":
        """The study file's, under those that are given."""
        options = options_for(study, "sweep", **given)
        if given.get("vary") is not None:  # the study file's design is for that file's keys
            options |= {name: given.get(name) for name in ("vary", "design", "samples", "file")}
        return cls(**options)


DEFAULTS: Options = {
    name: value for name, value in SweepOptions()._asdict().items() if value is not None
}


class Plan:
    """The arguments are those of `sweep`."""

    def __init__(self, study: Study, **given: object) -> None:
        check_study(study)
        options = SweepOptions.of(study, **given)
        self.data_hashes: dict[str, str] = {}
        if options.file is not None:
            _refuse_another_design(options)
            rows, self.data_hashes = options.file()
            options = options._replace(vary=rows, design="rows")
        self.design = checked_design(study, options.vary, options.design, options.samples)
        extremes = extreme_studies(study, self.design)
        _check_can_be_swept(study, options)
        accuracy = _checked_accuracy(options)
        chunk = None if options.chunk is None else whole("sweep.chunk", options.chunk, 1, 2**20)
        keys = self.design.keys
        draws = checked_draws(study, options.draws)
        draws = draws and draws.beside(keys, "The sweep", study)
        if "seed" not in keys:
            draws = futures_of(study, draws, options.replicates, keys)
        elif options.replicates is not None:
            raise InputError("Vary `seed` or give `replicates`, but not both.")
        kept = _kept_times(study, keys, options.trajectories)
        self.study = study
        self.times = np.asarray(study.timeline._recorded_times())[list(kept)] if kept else None
        repeats = self.design.name in {"grid", "rows"}
        self._job = SweepJob(study, keys, options.measure, accuracy, chunk, draws, kept, repeats)
        review(*extremes, varied=self.design.keys)
        warn_of_changed_past([study, *extremes], keys, "The sweep")

    def identity(self) -> dict[str, str]:
        """All that the results depend on."""
        return identity_of(self._job, self.design)

    def run(
        self, workers: Workers, store: Store | None, progress: bool | None
    ) -> Iterator[tuple[int, Measured]]:
        """Each part with its first scenario: those already stored, then the rest as they finish."""
        tally = StatusTally(self._job.study, self.design)
        with progress_bar(self.design.size, "scenarios", progress) as bar:
            for first, part in self._parts(workers, store):
                bar.update(len(part.error))
                tally.add(first, part)
                yield first, part
        tally.report()

    def _parts(self, workers: Workers, store: Store | None) -> Iterator[tuple[int, Measured]]:
        missing: list[Range] = []
        reached = 0
        if store is not None:
            for first, part in store.parts():
                missing.append((reached, first))
                reached = first + len(part.error)
                yield first, part
        missing.append((reached, self.design.size))

        ranges = self._job.sizes.parts(missing, workers.count)
        pieces = ((first, self.design.columns(first, last)) for first, last in ranges)
        for first, part in workers.map(self._job, pieces):
            self._check_names(part)
            if store is not None:
                store.put(first, part)
            yield first, part

    def _check_names(self, part: Measured) -> None:
        taken = {"error", "status", *self.design.given} & set(part.names)
        if taken:
            raise InputError(f"A measure cannot be called {taken.pop()!r}: that column is taken.")


def _kept_times(study: Study, keys: tuple[str, ...], wanted: object) -> tuple[int, ...]:
    """The positions of about evenly spaced recorded times, with the first and the last."""
    if wanted is None:
        return ()
    if not study._has_compartments or any(key.startswith("timeline.") for key in keys):
        raise InputError("To keep trajectories, a sweep needs a Model and one timeline throughout.")
    last = sum(study.timeline._parts)
    count = min(whole("sweep.trajectories", wanted, 2), last + 1)
    return tuple(np.linspace(0, last, count).round().astype(int).tolist())


def _refuse_another_design(options: SweepOptions) -> None:
    if any(given is not None for given in (options.vary, options.design, options.samples)):
        raise InputError(
            "A file of scenarios takes the place of vary, design and samples. "
            "Give one or the other."
        )


def _check_can_be_swept(study: Study, options: SweepOptions) -> None:
    if options.measure is Result.measures and not study._has_compartments:
        raise InputError(
            "A study with a plain vector field has no built-in measures: pass `measure`."
        )


def _checked_accuracy(options: SweepOptions) -> Accuracy:
    precision = one_of("sweep.precision", options.precision, ["float64", "float32"])
    return Accuracy(
        rtol=_checked_tolerance("rtol", options.rtol),
        atol=_checked_tolerance("atol", options.atol),
        float64=precision == "float64" and uses_float64(),
    )


def _checked_tolerance(name: str, given: float) -> float:
    if given is DEFAULTS[name]:  # nearly every sweep, which is spared the check
        return given
    return float(positive(f"sweep.{name}", given))

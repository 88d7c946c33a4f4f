"""A checked sweep, run part by part so that its size costs no memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import positive, whole
from ..config import uses_float64
from ..errors import InputError, one_of
from ..parallel.workers import Workers
from ..progress import progress_bar
from ..simulation.result import Result
from ..simulation.simulate import check_study
from ..simulation.steppers import AbstractStepper
from ..study.keys import shapes_the_run
from ..study.options import options_for
from ..study.review import review
from ..study.study import Study
from .design import Columns, checked_design, corners
from .identity import Swept, identity_of
from .ladder import Accuracy, Ladder, Measured
from .store import Store
from .troubles import Troubles

_DESIGN = ("vary", "design", "samples", "file")


class _Scenarios:
    """A `Job` that measures scenarios, batching those that share their times."""

    def __init__(
        self, study: Study, keys: tuple[str, ...], measure: Any, accuracy: Accuracy, chunk: Any
    ) -> None:
        self.study, self.timed = study, [key for key in keys if shapes_the_run(key)]
        self.batched = tuple(key for key in keys if key not in self.timed)
        self.settings = (self.batched, measure, measure is Result.measures, accuracy, chunk)
        self.ladder = Ladder(study, *self.settings)

    def __call__(self, columns: Columns, platform: str) -> Measured:
        values = np.array(
            [columns[key] for key in self.batched] or [np.zeros(len(columns[self.timed[0]]))]
        )
        if not self.timed:
            return self.ladder(values, platform)
        corners, group = np.unique(
            [columns[key] for key in self.timed], axis=1, return_inverse=True
        )
        group, found = group.ravel(), []
        for number, corner in enumerate(corners.T):
            ladder = Ladder(
                self.study.set(dict(zip(self.timed, corner, strict=True))), *self.settings
            )
            found.append(ladder(values[:, group == number], platform))
        back = np.argsort(np.argsort(group, kind="stable"))
        names, *arrays = zip(*found, strict=True)
        return Measured(names[0], *(np.concatenate(parts, axis=-1)[..., back] for parts in arrays))


class Plan:
    """The arguments are those of `sweep`."""

    def __init__(self, study: Study, **given: Any) -> None:
        check_study(study)
        options = options_for(study, "sweep", **given)
        if given.get("vary") is not None:  # the file's design is for the file's keys
            options |= {name: given.get(name) for name in _DESIGN}
        self.data_hashes: dict[str, str] = {}
        if options.get("file") is not None:
            if any(options.get(name) is not None for name in _DESIGN[:3]):
                raise InputError(
                    "A file of scenarios takes the place of vary, design and samples. Give one or the other."
                )
            options["vary"], self.data_hashes = options["file"]()
            options["design"] = "rows"
        self.design = checked_design(study, *map(options.get, _DESIGN[:3]))
        extremes = corners(study, self.design)
        if isinstance(options_for(study, "solver").get("solver"), AbstractStepper):
            raise InputError(
                "A sweep solves the ODE, and this study's solver is stochastic. Use ensemble, or --replicates."
            )
        measure = options.get("measure") or Result.measures
        if measure is Result.measures and not study._has_compartments:
            raise InputError(
                "A study with a plain vector field has no built-in measures: pass `measure`."
            )
        precision = one_of(
            "sweep.precision", options.get("precision", "float64"), ["float64", "float32"]
        )
        tolerances = {
            name: float(positive(f"sweep.{name}", options[name]))
            for name in ("rtol", "atol")
            if name in options
        }
        self.accuracy = Accuracy(**tolerances, float64=precision == "float64" and uses_float64())
        chunk = whole("sweep.chunk", options["chunk"], 1, 2**20) if "chunk" in options else None
        self._job = _Scenarios(study, self.design.keys, measure, self.accuracy, chunk)
        review(*extremes, varied=self.design.keys)

    def identity(self) -> dict[str, str]:
        """All that the results depend on."""
        job = self._job
        return identity_of(Swept(job.study, self.design, job.ladder, tuple(job.timed)))

    def run(
        self, workers: Workers, store: Store | None, progress: bool | None
    ) -> Iterator[tuple[int, Measured]]:
        """Each part with its first scenario: those already stored, then the rest as they finish."""
        size, missing, reached = self.design.size, [], 0
        troubles = Troubles(self._job.study, self.design)
        with progress_bar(size, "scenarios", progress) as bar:
            for first, part in store.parts() if store else ():
                missing.append((reached, first))
                reached = first + len(part.error)
                bar.update(len(part.error))
                troubles.add(first, part)
                yield first, part
            ranges = self._job.ladder.sizes.cut([*missing, (reached, size)], workers.count)
            for first, part in workers.map(
                self._job, ((a, self.design.columns(a, b)) for a, b in ranges)
            ):
                if taken := {"error", "status", *self.design.given} & set(part.names):
                    raise InputError(
                        f"A measure cannot be called {taken.pop()!r}: that column is taken."
                    )
                if store:
                    store.put(first, part)
                bar.update(len(part.error))
                troubles.add(first, part)
                yield first, part
        troubles.report()

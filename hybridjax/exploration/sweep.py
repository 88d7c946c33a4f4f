"""A grid of scenarios, on all cores."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import positive, whole
from ..config import cores, warn_if_float32
from ..errors import InputError
from ..progress import progress_bar
from ..simulation.result import Result
from ..simulation.simulate import check_study
from ..simulation.status import NAMES
from ..simulation.steppers import AbstractStepper
from ..simulation.study import Study
from .design import Grid
from .kernels import Measure
from .ladder import Ladder

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_CHUNKS_A_BLOCK = 128


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. `result["cost"]` is an array with an axis for each varied key.

    Attributes:
        axes: The values of each varied key.
        measures: Each measure, on the grid. It is NaN where the scenario failed.
        error: The estimated relative error of each scenario's worst measure.
    """

    axes: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    error: np.ndarray
    _status: np.ndarray

    def __getitem__(self, measure: str) -> np.ndarray:
        return self.measures[measure]

    def __repr__(self) -> str:
        return f"Sweep({self.error.size:,} scenarios over {list(self.axes)}, measures {list(self.measures)})"

    @property
    def status(self) -> np.ndarray:
        """`"ok"`, or why the scenario could not be solved: `"stalled"` or `"not finite"`."""
        return np.array(NAMES)[self._status]

    def to_pandas(self) -> "pd.DataFrame":
        """A row a scenario: the varied keys, the measures, `error` and `status`."""
        import pandas as pd

        columns: dict[str, Any] = Grid(self.axes).columns(np.arange(self.error.size))
        columns |= {name: values.ravel() for name, values in (self.measures | {"error": self.error}).items()}
        columns["status"] = np.array(NAMES, dtype=object)[self._status.ravel()]
        return pd.DataFrame(columns, copy=False)

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        data = self.measures | {"error": self.error, "status": self.status}
        return xr.Dataset({name: (list(self.axes), values) for name, values in data.items()}, self.axes)

    def plot(self) -> "Figure":
        """Each measure as a curve over one key, or as a heat map over the first two."""
        from ..report.sweep_plots import plot_sweep

        return plot_sweep(self)


def sweep(
    study: Study,
    vary: Mapping[str, Any] | None = None,
    *,
    measure: Measure | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    chunk: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Run the study for every combination of values, and keep a few numbers from each run.

    An argument that is left out comes from the study file's `[sweep]` table, or has the default below.

    Args:
        study: The base scenario.
        vary: Values by study key: a list, or the text `"LO:HI:N"`.
        measure: A function from a `Result` to a dict of numbers; `Result.measures` by default. It is
            also called with every other recorded time, so write it in terms of `result.times`.
        rtol: The relative error allowed in each measure, 1e-4. A scenario that misses it is solved again.
        atol: The absolute error allowed on top of that, 1e-9.
        chunk: Scenarios in one batch; chosen from the model's size by default.
        workers: Threads; one a core by default.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    check_study(study)
    warn_if_float32()
    options = study.defaults.merged("sweep", vary=vary, measure=measure, rtol=rtol, atol=atol, chunk=chunk)
    grid = Grid.checked(study, options.get("vary"))
    if isinstance(study.defaults.merged("solver").get("solver"), AbstractStepper):
        raise InputError(
            "A sweep solves the ODE, and this study's solver is stochastic. Use ensemble, or --replicates."
        )
    chosen: Measure = options.get("measure") or Result.measures
    if chosen is Result.measures and not study.has_compartments:
        raise InputError("A study with a plain vector field has no built-in measures: pass `measure`.")
    rtol = float(positive("sweep.rtol", options.get("rtol", 1e-4)))
    atol = float(positive("sweep.atol", options.get("atol", 1e-9)))
    chunk = whole("sweep.chunk", options["chunk"], 1, 2**20) if "chunk" in options else None
    workers = cores() if workers is None else whole("workers", workers, 1, 4096)

    measures: dict[str, np.ndarray] = {}
    error, status = np.empty(grid.size), np.empty(grid.size, np.int8)
    with progress_bar(grid.size, "scenarios", progress) as bar, ThreadPoolExecutor(workers) as pool:
        for shared, rows in grid.blocks(_CHUNKS_A_BLOCK * workers * (chunk or 64)):
            ladder = Ladder(study.set(shared), grid.batched_keys, chosen, rtol, atol, chunk, chosen is Result.measures)
            columns = grid.columns(rows)
            block = ladder(np.array([columns[key] for key in grid.batched_keys] or [np.zeros(len(rows))]), pool)
            error[rows], status[rows] = block.error, block.status
            for name, values in block.measures.items():
                measures.setdefault(name, np.empty(grid.size))[rows] = values
            bar.update(len(rows))
    measures = {name: values.reshape(grid.shape) for name, values in measures.items()}
    return Sweep(grid.axes, measures, error.reshape(grid.shape), status.reshape(grid.shape))

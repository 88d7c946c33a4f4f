"""Many scenarios of one study, on all cores and devices, or on a cluster."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..aliases import NumbersLike
from ..config import warn_if_float32
from ..errors import one_of
from ..parallel.workers import working
from ..simulation.status import NAMES
from ..study.draws import DrawsLike
from ..study.study import Study
from .design import Columns, Grid
from .kernels import Measure
from .measured import INTERVAL_ENDS, Measured
from .plan import DEFAULTS as DEFAULTS
from .plan import Plan
from .store import Store

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns.

    `result["cost"]` has an axis for each key of a grid, and else one axis of scenarios.

    Attributes:
        design: `"grid"`, `"lhs"`, `"sobol"` or `"rows"`.
        axes: The values of each varied key: along its axis of a grid, and else in each scenario.
        measures: Each measure. It is NaN where the scenario failed.
        error: The estimated relative error of each scenario's worst measure.
        times: Those at which trajectories were kept, or `None`.
        trajectories: Each compartment's total, with a last axis for those times.
    """

    design: str
    axes: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    error: np.ndarray
    _status: np.ndarray
    times: np.ndarray | None = None
    trajectories: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, measure: str) -> np.ndarray:
        return self.measures[one_of("measure", measure, self.measures)]

    def __repr__(self) -> str:
        scenarios = f"{self.error.size:,} scenarios over {list(self.axes)}"
        return f"Sweep({scenarios}, measures {list(self.measures)})"

    @property
    def status(self) -> np.ndarray:
        """How each scenario ended.

        `"ok"`; `"inaccurate"` or `"negative"` if in doubt; `"stalled"`, `"not finite"` or
        `"chattering"` if it failed.
        """
        return np.array(NAMES, object)[self._status]

    def to_pandas(self) -> "pd.DataFrame":
        """A row a scenario: the varied keys, the measures, `error` and `status`."""
        columns = self.axes
        if self.design == "grid":
            columns = Grid(self.axes).columns(0, self.error.size)
        return sweep_table(columns, self.measures, self.error, self._status)

    def to_xarray(self) -> "xr.Dataset":
        """The same along each key of a grid, and else along `scenario`."""
        import xarray as xr

        if self.design == "grid":
            dimensions = list(self.axes)
            coordinates = self.axes
        else:
            dimensions = ["scenario"]
            coordinates = {key: (dimensions, values) for key, values in self.axes.items()}
        arrays = self.measures | {"error": self.error, "status": self.status}
        variables = {name: (dimensions, values) for name, values in arrays.items()}
        if self.times is not None:
            coordinates = {**coordinates, "time": self.times}
            for name, values in self.trajectories.items():
                variables[f"total {name}" if name in variables else name] = (
                    [*dimensions, "time"],
                    values,
                )
        return xr.Dataset(variables, coordinates)

    def plot(self) -> "Figure":
        """Each measure over one key, or as a heat map or coloured points over the first two."""
        from .plots import plot_sweep

        ends = {name + end for name in self.measures for end in INTERVAL_ENDS}
        means = {name: values for name, values in self.measures.items() if name not in ends}
        return plot_sweep(self.design, self.axes, means)


def sweep_table(
    columns: Columns, measures: Columns, error: np.ndarray, status: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    found = measures | {"error": error, "status": np.array(NAMES, object)[status]}
    flat = {name: values.ravel() for name, values in found.items()}
    return pd.DataFrame(columns | flat, copy=False)


class Gathered:
    """Fills in the results of some scenarios, or of all, as their parts arrive in any order."""

    def __init__(self, size: int, rows: np.ndarray | None = None) -> None:
        self.rows = rows
        self.size = size
        self.measures: Columns = {}
        self.error = np.empty(size)
        self.status = np.empty(size, np.int8)

    def add(self, first: int, part: Measured) -> None:
        last = first + len(part.error)
        if self.rows is None:
            target = slice(first, last)
            source = slice(None)
        else:
            target = np.flatnonzero((first <= self.rows) & (self.rows < last))
            source = self.rows[target] - first
        self.error[target] = part.error[source]
        self.status[target] = part.status[source]
        for name, values in part.by_name().items():
            if name not in self.measures:
                self.measures[name] = np.empty(self.size)
            self.measures[name][target] = values[source]

    def result(self, design: str, axes: Columns, shape: tuple[int, ...]) -> Sweep:
        measures = {name: values.reshape(shape) for name, values in self.measures.items()}
        return Sweep(design, axes, measures, self.error.reshape(shape), self.status.reshape(shape))


def sweep(
    study: Study,
    vary: "Mapping[str, NumbersLike] | pd.DataFrame | None" = None,
    *,
    design: Literal["grid", "lhs", "sobol", "rows"] | None = None,
    samples: int | None = None,
    measure: Measure | None = None,
    draws: DrawsLike = None,
    replicates: int | None = None,
    trajectories: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    precision: Literal["float64", "float32"] | None = None,
    chunk: int | None = None,
    store: str | Path | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
) -> Sweep:
    """Run the study for many values of its keys, and keep a few numbers from each run.

    An argument that is left out comes from the study file's `[sweep]` table, or has the default
    below.

    Args:
        study: The base scenario. Its seed also places the points of a sampled design.
        vary: Values by study key. For a grid, a list or the text `"LO:HI:N"`. For a sampled design,
            `(lower, upper)` or `"LO:HI"`. Or a DataFrame with a row a scenario, and perhaps a
            column `name`. `KEY.*` varies each entry of a list by itself.
        design: `"grid"`, every combination; `"lhs"`, a Latin hypercube; `"sobol"`, a scrambled
            Sobol sequence; or `"rows"`, which reads lists of one length as the columns of a table.
        samples: How many scenarios a sampled design has. Sobol's is most even at a power of two.
        measure: A function from a `Result` to a dict of numbers; `Result.measures` by default. It
            is also called with every other recorded time, so write it in terms of `result.times`.
        draws: A `Fit`, or a table of joint draws. Each scenario is run with every draw. A measure
            is then the mean over them, with `NAME_lower` and `NAME_upper` for 90% of them.
        replicates: Likewise over so many futures, each with its own seed. With drift, noisy reports
            or a stochastic solver, there is one a draw by default, or else 200.
        trajectories: Keep each compartment's total at this many of the recorded times. They come
            from the solve that met the tolerance in the measures.
        rtol: The relative error allowed in each measure, 1e-4. A scenario that misses it is solved
            again.
        atol: The absolute error allowed on top of that, 1e-9.
        precision: `"float32"` makes the first solve of each scenario faster, and is held to the
            same tolerance.
        chunk: Scenarios in one batch; chosen from the model's size and the kind of device by
            default.
        store: A folder that keeps each part as it finishes. The same call goes on from what it
            holds.
        workers: Threads; one a core by default.
        client: A Dask client, or the address of a scheduler, to run on instead.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    plan = Plan(
        study,
        vary=vary,
        design=design,
        samples=samples,
        measure=measure,
        draws=draws,
        replicates=replicates,
        trajectories=trajectories,
        rtol=rtol,
        atol=atol,
        precision=precision,
        chunk=chunk,
    )
    warn_if_float32()
    scenarios = plan.design
    gathered = Gathered(scenarios.size)
    curves = {}
    stored = None if store is None else Store(Path(store).expanduser(), plan.identity())
    with working(workers, client) as pool:
        for first, part in plan.run(pool, stored, progress):
            gathered.add(first, part)
            curves[first] = part.trajectories
    axes = scenarios.given if scenarios.name == "grid" else scenarios.columns(0, scenarios.size)
    found = gathered.result(scenarios.name, axes, scenarios.shape)
    if plan.times is None:
        return found
    points = np.concatenate([curves[first] for first in sorted(curves)], axis=1)
    totals = np.moveaxis(points.reshape(-1, len(plan.times), *scenarios.shape), 1, -1)
    kept = dict(zip(study.model.compartments, totals, strict=True))
    return replace(found, times=plan.times, trajectories=kept)

"""One study under many seeds, or many draws of its uncertain values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import diffrax
import numpy as np

from ..aliases import Options
from ..arrays import numbers, whole
from ..config import check_memory, warn_if_float32
from ..errors import InputError, one_of
from ..notes import warn
from ..parallel.workers import working
from ..simulation.results.result import INDICATORS, MEASURES
from ..simulation.simulate import bare, check_study, simulate
from ..simulation.solvers.options import SolverOptions
from ..simulation.solvers.stepper import AbstractStepper
from ..simulation.status import ADVICE, NAMES, Status
from ..study.draws import Draws, DrawsLike, checked_draws
from ..study.options import options_for
from ..study.review import review
from ..study.study import Study
from .replicates import run_replicates

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from matplotlib.figure import Figure

DEFAULTS: Options = {"replicates": 100}

_MOST_NUMBERS = 500_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """What `ensemble` returns. `result["I"]` has axes (replicate, time, region).

    Attributes:
        seeds: The seed of each replicate. `simulate` with that seed repeats it.
        measures: Those of `Result.measures`, `indicators` and `outcomes`, by replicate.
        status: How each replicate ended. Failed ones are left out of the quantiles.
    """

    study: Study
    seeds: np.ndarray
    times: np.ndarray
    states: dict[str, np.ndarray]
    in_transit: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    status: np.ndarray

    def __getitem__(self, compartment: str) -> np.ndarray:
        return self.states[one_of("compartment", compartment, self.states)]

    def total(self, *compartments: str) -> np.ndarray:
        """As `Result.total`, with axes (replicate, time)."""
        names = compartments or self.study.model.infected
        people = np.sum([self[name] for name in names], axis=0)
        residents = people.reshape(*people.shape[:2], -1).sum(axis=2)
        travellers = sum(self.in_transit.get(name, 0.0) for name in names)
        return residents + travellers

    def quantiles(self, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> "pd.DataFrame":
        """The trajectory's table for each `quantile`, taken separately at each time and region."""
        import pandas as pd

        from ..simulation.results.tables import place_table

        levels = numbers("levels", levels, 0, 1).ravel()
        is_ok = self.status == "ok"
        quantiles = {
            name: np.quantile(people[is_ok], levels, axis=0) for name, people in self.states.items()
        }
        tables = []
        for level in range(len(levels)):
            states = {name: people[level] for name, people in quantiles.items()}
            tables.append(place_table(self.study, self.times, states))
        table = pd.concat(tables, keys=levels, names=["quantile"])
        return table.reset_index(level="quantile").reset_index(drop=True)

    def to_pandas(self) -> "pd.DataFrame":
        """A row a replicate: its `seed`, its measures and its `status`."""
        import pandas as pd

        return pd.DataFrame({"seed": self.seeds, **self.measures, "status": self.status})

    def plot(self) -> "Figure":
        """The median of the infected, with its 50% and 90% bands."""
        from .plots import plot_ensemble

        return plot_ensemble(self.study.timeline, self.times, self.total()[self.status == "ok"])


def ensemble(
    study: Study,
    replicates: int | None = None,
    *,
    draws: DrawsLike = None,
    solver: diffrax.AbstractSolver | AbstractStepper | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
) -> Ensemble:
    """Run a random study with the seeds `study.seed`, `study.seed + 1` and so on.

    Args:
        study: A compartment study. Its `[solver]` table applies.
        replicates: How many; from the study file's `[ensemble]` table; or one a draw; or 100.
        draws: A `Fit`, or a table with a column a study key and a row a joint draw. Each replicate
            takes the next row, and they start again if there are more replicates than rows.
        solver: As for `simulate`, such as `Gillespie()`.
        workers: Threads; one a core by default.
        client: A Dask client, or the address of a scheduler, to run on instead.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    check_study(study)
    warn_if_float32()
    if not study._has_compartments:
        raise InputError(
            "An ensemble needs a compartment Model. "
            "For a plain vector field, vmap simulate over the seed."
        )
    options = options_for(study, "ensemble", replicates=replicates, draws=draws)
    drawn = checked_draws(study, options.get("draws"))
    usual = DEFAULTS["replicates"] if drawn is None else drawn.count
    count = whole("replicates", options.get("replicates", usual))
    drawn = drawn or Draws((), np.zeros((0, 1)))
    drawn = Draws(drawn.keys, drawn.values[:, np.arange(count) % drawn.count])
    _check_size(study, count)
    stepper = SolverOptions.of(study, solver=solver).stepper_for(study)
    seeds = (int(study.seed) + np.arange(count)).astype(np.uint32)
    with working(workers, client) as pool:
        runs = run_replicates(bare(study), stepper, seeds, drawn, pool, progress)

    _warn_of_failures(runs.status)
    suspects = np.flatnonzero(runs.is_suspect & (runs.status == Status.OK))
    if suspects.size:
        # This says what is wrong, and reviews the study.
        suspect = drawn.applied(study, drawn.values[:, suspects[0]])
        simulate(suspect.set({"seed": seeds[suspects[0]]}), solver=solver)
    else:
        review(study)
    # JAX has sorted each dict by its keys.
    return Ensemble(
        study=study,
        seeds=seeds,
        times=runs.times[0],
        states={name: runs.states[name] for name in study.model.compartments},
        in_transit=runs.in_transit,
        measures={name: runs.measures[name] for name in (*MEASURES, *INDICATORS, *study.outcomes)},
        status=np.array(NAMES)[runs.status],
    )


def _check_size(study: Study, count: int) -> None:
    size = count * sum(study.timeline._parts) * study._state_size
    if size > _MOST_NUMBERS:
        raise InputError(
            f"These replicates would keep {size:,} numbers; the limit is {_MOST_NUMBERS:,}. "
            "Sweep `seed`."
        )
    # The parts and the whole are in memory at once.
    check_memory(2 * size, f"Gathering {count:,} replicates", "Use fewer, or sweep `seed`.")


def _warn_of_failures(status: np.ndarray) -> None:
    failed = np.count_nonzero(status != Status.OK)
    if failed:
        warn(
            f"{failed:,} of {len(status):,} replicates failed, and are left out of the quantiles. "
            f"{ADVICE[int(status.max())]}"
        )

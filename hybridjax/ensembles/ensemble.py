"""One study under many seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..arrays import numbers, whole
from ..config import check_memory, warn_if_float32
from ..errors import InputError, one_of
from ..notes import warn
from ..parallel.workers import working
from ..progress import progress_bar
from ..simulation.result import INDICATORS, MEASURES
from ..simulation.simulate import bare, check_study, make_stepper, simulate, solve
from ..simulation.status import ADVICE, NAMES, Status
from ..simulation.steppers import AbstractStepper
from ..study.options import options_for
from ..study.review import review
from ..study.study import Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_NUMBERS = 500_000_000
_CPU_BATCH = 8
_LARGEST_BATCH = 256


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """What `ensemble` returns. `result["I"]` has axes (replicate, time, region).

    Attributes:
        seeds: The seed of each replicate. `simulate` with that seed repeats it.
        measures: Each of `Result.measures` and `Result.indicators`, by replicate.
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
        return people.reshape(*people.shape[:2], -1).sum(axis=2) + sum(
            self.in_transit.get(name, 0.0) for name in names
        )

    def quantiles(self, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> "pd.DataFrame":
        """The trajectory's table for each `quantile`, taken separately at each time and in each region."""
        import pandas as pd

        from ..simulation.tables import place_table

        levels, ok = numbers("levels", levels, 0, 1).ravel(), self.status == "ok"
        found = {
            name: np.quantile(people[ok], levels, axis=0) for name, people in self.states.items()
        }
        tables = [
            place_table(self.study, self.times, {n: q[i] for n, q in found.items()})
            for i in range(len(levels))
        ]
        return (
            pd.concat(tables, keys=levels, names=["quantile"])
            .reset_index(level=0)
            .reset_index(drop=True)
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A row a replicate: its `seed`, its measures and its `status`."""
        import pandas as pd

        return pd.DataFrame({"seed": self.seeds, **self.measures, "status": self.status})

    def plot(self) -> "Figure":
        """The median of the infected, with its 50% and 90% bands."""
        from .plots import plot_ensemble

        return plot_ensemble(self.study.timeline, self.times, self.total()[self.status == "ok"])


@eqx.filter_jit
def _replicates(study: Study, seeds: Any, stepper: AbstractStepper) -> Any:
    def one(seed: Array) -> Any:
        result = solve(study.set({"seed": seed}), None, stepper)
        measures, is_suspect = (
            result.measures() | result.indicators(),
            result._is_negative() | result._misses_peak(),
        )
        return (
            result.times,
            result.states,
            result.in_transit(),
            measures,
            result._status,
            is_suspect,
        )

    # A rule with thousands of agents is vectorised already, and a batch of them would only leave the cache.
    has_agents = sum(np.size(leaf) for leaf in jax.tree.leaves(study.policy)) > 5000
    return jax.lax.map(one, seeds) if has_agents else jax.vmap(one)(seeds)


def _run(
    study: Study, stepper: AbstractStepper, width: int, seeds: np.ndarray, platform: str
) -> Any:
    """A `Job` for up to `width` seeds, which an accelerator takes as one batch."""
    batch = _CPU_BATCH if platform == "cpu" else width
    batches = np.pad(seeds, (0, -len(seeds) % batch), "edge").reshape(-1, batch)
    return _joined(
        [jax.device_get(_replicates(study, some, stepper)) for some in batches], len(seeds)
    )


def _joined(parts: Sequence[Any], count: int) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def ensemble(
    study: Study,
    replicates: int | None = None,
    *,
    solver: Any = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """Run a random study with the seeds `study.seed`, `study.seed + 1` and so on.

    Args:
        study: A compartment study. Its `[solver]` table applies.
        replicates: How many; from the study file's `[ensemble]` table, or 100.
        solver: As for `simulate`, such as `Gillespie()`.
        workers: Threads; one a core by default.
        client: A Dask client, or the address of a scheduler, to run on instead.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    check_study(study)
    warn_if_float32()
    if not study._has_compartments:
        raise InputError(
            "An ensemble needs a compartment Model. For a plain vector field, vmap simulate over the seed."
        )
    count = whole(
        "replicates", options_for(study, "ensemble", replicates=replicates).get("replicates", 100)
    )
    size = count * sum(study.timeline._parts) * study._state_size
    if size > _MOST_NUMBERS:
        raise InputError(
            f"These replicates would keep {size:,} numbers; the limit is {_MOST_NUMBERS:,}. Sweep `seed`."
        )
    check_memory(
        2 * size, f"Gathering {count:,} replicates", "Use fewer, or sweep `seed`."
    )  # parts, then the whole
    stepper, core = make_stepper(**options_for(study, "solver", solver=solver)), bare(study)
    seeds, parts = (int(study.seed) + np.arange(count)).astype(np.uint32), {}
    with working(workers, client) as pool, progress_bar(count, "replicates", progress) as bar:
        # Several pieces a worker even out the load, but not at the price of an accelerator's batch.
        shares = pool.count * (8 if jax.default_backend() == "cpu" else 1)
        width = min(-(-count // (shares * _CPU_BATCH)) * _CPU_BATCH, _LARGEST_BATCH)
        pieces = ((first, seeds[first : first + width]) for first in range(0, count, width))
        for first, part in pool.map(partial(_run, core, stepper, width), pieces):
            parts[first] = part
            bar.update(min(width, count - first))
    times, states, travelling, measures, status, suspects = _joined(
        [parts[first] for first in sorted(parts)], count
    )
    if failed := np.count_nonzero(status):
        warn(
            f"{failed:,} of {count:,} replicates failed, and are left out of the quantiles. {ADVICE[status.max()]}"
        )
    if (suspects := suspects & (status == Status.OK)).any():
        simulate(
            study.set({"seed": seeds[suspects][0]}), solver=solver
        )  # it says what is wrong, and reviews the study
    else:
        review(study)
    states = {name: states[name] for name in study.model.compartments}
    measures = {name: measures[name] for name in MEASURES + INDICATORS}
    return Ensemble(study, seeds, times[0], states, travelling, measures, np.array(NAMES)[status])

"""Which of a network's edges to keep open."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..aliases import Options
from ..arrays import whole
from ..config import warn_if_float32
from ..errors import ComputationError, InputError, one_of
from ..notes import warn
from ..parallel.workers import working
from ..progress import progress_bar
from ..simulation.results.result import MEASURES
from ..simulation.simulate import check_study, has_stochastic_solver, refuse_noise, rerun_of
from ..study.options import options_for
from ..study.review import review
from ..study.study import Study
from .gradients import best_mobility
from .links import Links
from .relaxation import RelaxedSearch
from .scorer import WEIGHTS_KEY, Scorer, network_measures

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure

DEFAULTS: Options = {
    "method": "auto",
    "measure": "mean_infected",
    "keep": (),
    "connected": False,
    "min_traffic": 0.0,
    "samples": 1000,
    "starts": 4,
}

_AUTO_EXHAUSTIVE_EDGES = 18
_MOST_EXHAUSTIVE_EDGES = 22
_MOST_EDGES = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Topologies:
    """What `topology` returns.

    Attributes:
        method: The one that was used.
        rows: Each topology that was solved and meets the constraints: a boolean for each edge,
            best first.
        values: The measure of each. It is NaN where the solve failed.
        empty: The measure with no edge open, whatever the constraints; `complete`, with all.
        simulations: The topologies solved, and the gradients taken, in the search.
    """

    base: Study
    measure: str
    method: str
    rows: np.ndarray
    values: np.ndarray
    empty: float
    complete: float
    simulations: int
    _links: Links

    @property
    def best(self) -> float:
        """The lowest among `values`."""
        return float(self.values[0])

    @property
    def worst(self) -> float:
        """The highest among `values`. Only an exhaustive search makes it the worst there is."""
        return float(np.nanmax(self.values))

    def __repr__(self) -> str:
        tried = f"{len(self.rows):,} by {self.method} search"
        return f"Topologies({tried}, best {self.measure} {self.best:.6g})"

    def edges(self, rank: int = 0) -> list[tuple[str, str]]:
        """The `(from, to)` pairs of the topology of this rank."""
        return self._links.pairs(self.rows[rank])

    @cached_property
    def study(self) -> Study:
        """The study on the best topology."""
        return self.base.set({WEIGHTS_KEY: self.base.get(WEIGHTS_KEY) * self.rows[0]})

    def to_pandas(self) -> pd.DataFrame:
        """A row a topology: the measure, how many `edges`, its share of `traffic`, and `links`."""
        pairs = self._links.pairs(self._links.complete)
        names = np.array([f"{source}>{target}" for source, target in pairs], object)
        columns = {
            self.measure: self.values,
            "edges": self.rows.sum(axis=1),
            "traffic": self.rows @ self._links.traffic,
            "links": ["; ".join(names[row]) for row in self.rows],
        }
        return pd.DataFrame(columns)

    def edge_effects(self) -> pd.DataFrame:
        """How much opening each edge changes the measure: `alone`, `in_best` and `in_complete`."""
        scorer = Scorer(self.base, self.measure)
        complete = self._links.complete
        each_edge = np.eye(len(complete), dtype=bool)
        table = pd.DataFrame(self._links.pairs(complete), columns=["from", "to"])
        table["chosen"] = self.rows[0]
        surroundings = {"alone": ~complete, "in_best": self.rows[0], "in_complete": complete}
        for name, row in surroundings.items():
            table[name] = scorer.solve(row | each_edge) - scorer.solve(row & ~each_edge)
        return table

    def coupling_curve(self, factors: Sequence[float] | None = None) -> pd.DataFrame:
        """The measure with all mobility times each `factor`.

        There is a column for each of the `best`, `worst` and `complete` topologies.
        """
        scales = np.geomspace(0.01, 10, 19) if factors is None else np.asarray(factors, float)
        rows = {
            "best": self.rows[0],
            "worst": self.rows[np.nanargmax(self.values)],
            "complete": self._links.complete,
        }
        scorer = Scorer(self.base, self.measure)
        curves = {name: scorer.solve(scales[:, None] * row) for name, row in rows.items()}
        return pd.DataFrame({"factor": scales} | curves)

    def best_mobility(self, most: float | None = None) -> tuple[dict[str, float], float]:
        """On the best topology: the best mobility of each compartment, and the measure it gives.

        `most` is the highest mobility allowed; by default, the highest that the study has.
        """
        highest = max(map(float, self.base._mobility().values()), default=0.0)
        mobility = best_mobility(self.study, self.measure, most or highest or 1.0)
        # The descent's own value is under smoothed rules.
        rerun = rerun_of(self.study.set({"network.mobility": mobility}))
        measures = network_measures(rerun(None))
        return mobility, float(measures[self.measure])

    def plot(self) -> "Figure":
        """The best and the worst network, above the measure against the number of edges."""
        from .plots import plot_topologies

        return plot_topologies(self._links, self.rows, self.values, self.measure, self.empty)


def topology(
    study: Study,
    *,
    method: Literal["auto", "exhaustive", "random", "gradient"] | None = None,
    measure: str | None = None,
    keep: Sequence[tuple[str, str]] | None = None,
    connected: bool | None = None,
    min_traffic: float | None = None,
    samples: int | None = None,
    starts: int | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
) -> Topologies:
    """Search the subsets of the network's directed edges for the one that makes a measure lowest.

    An argument that is left out comes from the study file's `[topology]` table, or has the default
    below.

    Args:
        study: Its network holds the candidate edges.
        method: `"auto"` is `"exhaustive"` up to 18 free edges, and `"gradient"` beyond. `"random"`
            draws the number of edges uniformly, and then which.
        measure: One of `Result.measures`, or `"daily_infected"`, the mean over whole days;
            `"mean_infected"`.
        keep: `(from, to)` edges that must stay.
        connected: Every region must be reachable from every other.
        min_traffic: The share of the initial travellers whose edges must stay.
        samples: How many random topologies; 1,000.
        starts: How many gradient descents; 4.
        workers: Threads; one a core by default.
        client: A Dask client, or the address of a scheduler, to solve topologies on instead.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    check_study(study)
    refuse_noise(study, "A search of the edges")
    if has_stochastic_solver(study):
        warn("A search of topologies solves the ODE, and not the study's stochastic solver.method.")
    warn_if_float32()
    options = DEFAULTS | options_for(
        study,
        "topology",
        method=method,
        measure=measure,
        keep=keep,
        connected=connected,
        min_traffic=min_traffic,
        samples=samples,
        starts=starts,
    )
    asked = one_of("method", options["method"], ["auto", "exhaustive", "random", "gradient"])
    measure = one_of("measure", options["measure"], [*MEASURES, "daily_infected"])
    samples = whole("samples", options["samples"], 1, 10**6)
    starts = whole("starts", options["starts"], 1, 100)
    links = Links.checked(study, options["keep"], options["connected"], options["min_traffic"])
    review(study)
    chosen = _feasible_method(asked, links)

    with working(workers, client) as pool:
        scorer = Scorer(study, measure, pool)
        if chosen == "gradient":
            search = RelaxedSearch(study, links, measure, scorer.score)
            search.run(starts)
            rows, values = scorer.scored()
            simulations = len(rows) + search.gradients_taken
        else:
            if chosen == "exhaustive":
                rows = links.every_topology()
            else:
                rows = links.random_topologies(samples, int(study.seed))
            with progress_bar(len(rows), "topologies", progress) as bar:
                values = scorer.solve(rows, bar.update)
            simulations = len(rows)
        empty, complete = scorer.solve(np.array([~links.complete, links.complete])).tolist()
    if np.isnan(values).all():
        raise ComputationError("The model could not be solved on any topology.")
    order = np.argsort(values, kind="stable")
    found = Topologies(
        base=study,
        measure=measure,
        method=chosen,
        rows=rows[order],
        values=values[order],
        empty=empty,
        complete=complete,
        simulations=simulations,
        _links=links,
    )
    scorer.warn_of_statuses(found.study)
    return found


def _feasible_method(method: str, links: Links) -> str:
    """The method, with `"auto"` settled; or an error if the network is too large for it."""
    edges = len(links.kept)
    free = len(links.free)
    if method == "auto":
        method = "exhaustive" if free <= _AUTO_EXHAUSTIVE_EDGES else "gradient"
    if edges > _MOST_EDGES or (method == "exhaustive" and free > _MOST_EXHAUSTIVE_EDGES):
        raise InputError(
            f"The network has {edges:,} edges, {free:,} of them free. A search takes "
            f"{_MOST_EDGES:,}, and an exhaustive one {_MOST_EXHAUSTIVE_EDGES} free ones."
        )
    return method

"""Which of a network's edges to keep open."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..arrays import whole
from ..config import warn_if_float32
from ..errors import ComputationError, InputError, one_of
from ..notes import warn
from ..parallel.workers import Workers, working
from ..progress import progress_bar
from ..simulation.diagnosis import is_negative, negative_compartment
from ..simulation.result import MEASURES
from ..simulation.simulate import check_study, rerun_of
from ..simulation.status import Status
from ..study.options import options_for
from ..study.review import review
from ..study.study import Study
from ..sweeps.ladder import Accuracy, Ladder
from .links import Links
from .relaxation import best_mobility, network_measures, relaxed_search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEASIBLE_EDGES = 18
_MOST_EXHAUSTIVE_EDGES = 22
_MOST_EDGES = 2000
_BLOCK = 131_072


class _Scorer:
    """Solves topologies on the sweep's path, each once."""

    def __init__(self, study: Study, measure: str, workers: Workers | None = None) -> None:
        assert study.network is not None
        self.weights, self.measure = np.asarray(study.network.weights), measure
        self.ladder = Ladder(study, ("network.weights",), network_measures, True, Accuracy())
        self.workers = workers or Workers.local()
        self.known: dict[bytes, float] = {}
        self.statuses: set[int] = set()

    def solve(self, shares: np.ndarray, bar: Any = None) -> np.ndarray:
        """The measure for each row of factors on the weights; NaN where the solve fails."""
        values = np.empty(len(shares))
        parts = (
            slice(*ends) for ends in self.ladder.sizes.cut([(0, len(shares))], self.workers.count)
        )
        for rows, part in self.workers.map(
            self.ladder, ((rows, (shares[rows] * self.weights).T) for rows in parts)
        ):
            values[rows] = part.by_name()[self.measure]
            self.statuses.update(np.unique(part.status).tolist())
            if bar is not None:
                bar.update(len(part.error))
        return values

    def warn_of_troubles(self, best: Study) -> None:
        if self.statuses & {Status.STALLED, Status.NOT_FINITE, Status.INACCURATE}:
            warn(
                "Some topologies could not be solved, or not to the tolerance, so a better one may have been missed."
            )
        if Status.PEAK_MISSED in self.statuses and self.measure == "peak_infected":
            warn(
                "In some topologies the recorded times miss the peak by over 1%. Use a smaller timeline.resolution."
            )
        if Status.NEGATIVE in self.statuses:
            rerun = rerun_of(best)
            cause = (
                f" In the best, {negative_compartment(run, rerun)}"
                if is_negative(run := rerun(None))
                else ""
            )
            warn(f"In some topologies a compartment goes below zero.{cause}")

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        new = {row.tobytes(): row for row in rows if row.tobytes() not in self.known}
        self.known |= zip(new, self.solve(np.array(list(new.values()))), strict=True)
        return np.nan_to_num([self.known[row.tobytes()] for row in rows], nan=np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Topologies:
    """What `topology` returns.

    Attributes:
        method: The one that was used.
        rows: Each topology that was solved and meets the constraints: a boolean for each edge, best first.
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
        return f"Topologies({len(self.rows):,} by {self.method} search, best {self.measure} {self.best:.6g})"

    def edges(self, rank: int = 0) -> list[tuple[str, str]]:
        """The `(from, to)` pairs of the topology of this rank."""
        return self._links.pairs(self.rows[rank])

    @cached_property
    def study(self) -> Study:
        """The study on the best topology."""
        return self.base.set({"network.weights": self.base.get("network.weights") * self.rows[0]})

    def to_pandas(self) -> pd.DataFrame:
        """A row a topology: the measure, its number of `edges`, its share of the `traffic`, and its `links`."""
        names = np.array(
            [f"{a}>{b}" for a, b in self._links.pairs(np.ones(self.rows.shape[1], bool))], object
        )
        columns = {
            self.measure: self.values,
            "edges": self.rows.sum(axis=1),
            "traffic": self.rows @ self._links.traffic,
        }
        return pd.DataFrame(columns | {"links": ["; ".join(names[row]) for row in self.rows]})

    def edge_effects(self) -> pd.DataFrame:
        """How much opening each edge changes the measure: `alone`, `in_best` and `in_complete`."""
        single, scorer = np.eye(self.rows.shape[1], dtype=bool), _Scorer(self.base, self.measure)
        everything = np.ones(len(single), bool)
        table = pd.DataFrame(self._links.pairs(everything), columns=["from", "to"]).assign(
            chosen=self.rows[0]
        )
        for name, row in {
            "alone": ~everything,
            "in_best": self.rows[0],
            "in_complete": everything,
        }.items():
            table[name] = scorer.solve(row | single) - scorer.solve(row & ~single)
        return table

    def coupling_curve(self, factors: Sequence[float] | None = None) -> pd.DataFrame:
        """The measure of the `best`, `worst` and `complete` topologies with all mobility times each `factor`."""
        scales = np.geomspace(0.01, 10, 19) if factors is None else np.asarray(factors, float)
        rows = {
            "best": self.rows[0],
            "worst": self.rows[np.nanargmax(self.values)],
            "complete": self.rows[0] | True,
        }
        scorer = _Scorer(self.base, self.measure)
        return pd.DataFrame(
            {"factor": scales}
            | {name: scorer.solve(scales[:, None] * row) for name, row in rows.items()}
        )

    def best_mobility(self, most: float | None = None) -> tuple[dict[str, float], float]:
        """On the best topology: the best mobility of each compartment, and the measure that it gives.

        `most` is the highest mobility allowed; by default, the highest that the study has.
        """
        own = max(map(float, self.base._mobility().values()), default=0.0)
        mobility, _ = best_mobility(self.study, self.measure, most or own or 1.0)
        return mobility, float(
            network_measures(rerun_of(self.study.set({"network.mobility": mobility}))(None))[
                self.measure
            ]
        )

    def plot(self) -> "Figure":
        """The best and the worst network, above the measure against the number of edges."""
        from .plots import plot_topologies

        return plot_topologies(self)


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
    client: Any = None,
    progress: bool | None = None,
) -> Topologies:
    """Search the subsets of the network's directed edges for the one that makes a measure lowest.

    An argument that is left out comes from the study file's `[topology]` table, or has the default below.

    Args:
        study: Its network holds the candidate edges.
        method: `"auto"` is `"exhaustive"` up to 18 free edges, and `"gradient"` beyond. `"random"` draws
            the number of edges uniformly, and then which.
        measure: One of `Result.measures`, or `"daily_infected"`, the mean over whole days; `"mean_infected"`.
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
    warn_if_float32()
    options = options_for(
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
    chosen = one_of(
        "method", options.pop("method", "auto"), ["auto", "exhaustive", "random", "gradient"]
    )
    measure = one_of(
        "measure", options.pop("measure", "mean_infected"), [*MEASURES, "daily_infected"]
    )
    samples, starts = (
        whole("samples", options.pop("samples", 1000), 1, 10**6),
        whole("starts", options.pop("starts", 4), 1, 100),
    )
    links = Links.checked(study, **options)
    review(study)
    free, size = len(links.free), len(links.kept)
    if chosen == "auto":
        chosen = "exhaustive" if free <= _FEASIBLE_EDGES else "gradient"
    if size > _MOST_EDGES or (chosen == "exhaustive" and free > _MOST_EXHAUSTIVE_EDGES):
        raise InputError(
            f"The network has {size:,} edges, {free:,} of them free. A search takes {_MOST_EDGES:,}, and an "
            f"exhaustive one {_MOST_EXHAUSTIVE_EDGES} free ones."
        )

    with working(workers, client) as pool:
        scorer = _Scorer(study, measure, pool)
        if chosen == "gradient":
            gradients = relaxed_search(study, links, measure, scorer, starts)
            rows, values = (
                np.array([np.frombuffer(key, bool) for key in scorer.known]),
                np.array(list(scorer.known.values())),
            )
        else:
            rows, gradients = (
                _every(links)
                if chosen == "exhaustive"
                else _random(links, samples, int(study.seed)),
                0,
            )
            with progress_bar(len(rows), "topologies", progress) as bar:
                values = scorer.solve(rows, bar)
        empty, complete = scorer.solve(np.outer([0.0, 1.0], np.ones(size))).tolist()
    if np.isnan(values).all():
        raise ComputationError("The model could not be solved on any topology.")
    order = np.argsort(values, kind="stable")
    found = Topologies(
        study,
        measure,
        chosen,
        rows[order],
        values[order],
        empty,
        complete,
        len(rows) + gradients,
        links,
    )
    scorer.warn_of_troubles(found.study)
    return found


def _every(links: Links) -> np.ndarray:
    blocks = []
    for first in range(0, 2 ** len(links.free), _BLOCK):
        numbers = np.arange(first, min(first + _BLOCK, 2 ** len(links.free)))
        rows = np.tile(links.kept, (len(numbers), 1))
        rows[:, links.free] = numbers[:, None] >> np.arange(len(links.free)) & 1
        blocks.append(rows[links.allowed(rows)])
    return np.concatenate(blocks)


def _random(links: Links, samples: int, seed: int) -> np.ndarray:
    random, rows = np.random.default_rng(seed), np.tile(links.kept, (samples, 1))
    for row in rows:
        row[random.permutation(links.free)[: random.integers(1, max(len(links.free), 1) + 1)]] = (
            True
        )
    for at in np.flatnonzero(~links.allowed(rows)):
        rows[at] = links.repaired(rows[at], random.uniform(size=rows.shape[1]))
    return rows

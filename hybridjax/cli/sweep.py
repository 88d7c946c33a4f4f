"""`hybridjax sweep`.

Parts go to disk as they finish, and only what the report shows stays in memory.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import ComputationError, InputError
from ..output.folder import Content, write_csv
from ..parallel.workers import working
from ..report import page
from ..report.words import counted, key_words, measure_words, mid_sentence
from ..study_files.document import parse_assignment, read_document, without
from ..sweeps.design import Grid
from ..sweeps.measured import Measured
from ..sweeps.plan import Plan
from ..sweeps.store import Store
from ..sweeps.sweep import Gathered, Sweep, sweep_table
from .job import Job, Outcome, cost_words, draws_file, finish

_PARTS = "parts"
_BEST_SHOWN = 10
_DESIGN_KEYS = {"vary", "file", "design", "samples"}


def run(options: Namespace) -> None:
    vary = varied(options)
    document = read_document(options.study)
    # Flags that name the scenarios replace the study file's way of naming them.
    if (vary or options.scenarios) and isinstance(document.get("sweep"), dict):
        document["sweep"] = without(document["sweep"], _DESIGN_KEYS)
    flags = {
        "sweep.vary": vary,
        "sweep.file": options.scenarios,
        "sweep.design": options.design,
        "sweep.samples": options.samples,
        "sweep.precision": options.precision,
        "sweep.draws.file": draws_file(options),
        "sweep.replicates": options.replicates,
        "sweep.trajectories": options.trajectories,
    }
    job = Job.of(options, flags, document)
    plan = Plan(job.study)
    store = None if job.out is None else Store(job.out / _PARTS, plan.identity())
    finish(job, outcome(plan, store, options.workers, options.scheduler))
    if store is not None:
        store.remove()


def varied(options: Namespace) -> dict[str, str] | None:
    pairs = [parse_assignment(text, "--vary") for text in options.vary]
    if len(dict(pairs)) < len(pairs):
        raise InputError("--vary names a key twice.")
    return dict(pairs) or None


class _Scenario(NamedTuple):
    cost: float
    number: int
    measured: Measured


class _RunningSummary:
    """What the summary and the report need of a sweep of any size."""

    def __init__(self, plan: Plan) -> None:
        self.design = plan.design
        self.failed = 0
        self.largest_error = 0.0
        self.rows = self.design.shown()
        self.shown = Gathered(self.rows.size, self.rows.ravel())
        self.best: list[_Scenario] = []
        self.leading = next(iter(plan.study.outcomes), "peak_infected")
        self.ends = (np.inf, -np.inf)
        """Of the leading measure."""

    def add(self, first: int, part: Measured) -> None:
        cost = part.by_name()["cost"]
        leading = part.by_name()[self.leading]
        least, most = self.ends
        self.ends = np.fmin.reduce(leading, initial=least), np.fmax.reduce(leading, initial=most)
        self.shown.add(first, part)
        self.failed += int(np.isnan(cost).sum())
        self.largest_error = np.fmax.reduce(part.error, initial=self.largest_error)
        for at in np.argsort(cost, kind="stable")[:_BEST_SHOWN]:
            if not np.isnan(cost[at]):
                alone = Measured(
                    part.names, part.values[:, [at]], part.error[[at]], part.status[[at]]
                )
                self.best.append(_Scenario(float(cost[at]), first + int(at), alone))
        self.best.sort(key=lambda scenario: (scenario.cost, scenario.number))
        del self.best[_BEST_SHOWN:]

    def table(self, first: int, part: Measured) -> pd.DataFrame:
        columns = self.design.columns(first, first + len(part.error))
        return sweep_table(columns, part.by_name(), part.error, part.status)

    def sample(self) -> Sweep:
        """The scenarios that are plotted."""
        design = self.design
        if isinstance(design, Grid):
            axes = {key: design.given[key][picks] for key, picks in design.picks().items()}
        else:
            rows = [design.columns(row, row + 1) for row in self.rows.tolist()]
            axes = {key: np.concatenate([row[key] for row in rows]) for key in design.keys}
        return self.shown.result(design.name, axes, self.rows.shape)


def outcome(
    plan: Plan, store: Store | None, workers: int | None = None, client: str | None = None
) -> Outcome:
    """`sweep.csv` is assembled from the store, so it must last until the outcome is saved."""
    running = _RunningSummary(plan)
    with working(workers, client) as pool:
        for first, part in plan.run(pool, store, None):
            running.add(first, part)

    size = plan.design.size
    summary = {"scenarios": size, "design": plan.design.name, "failed": running.failed}
    headline: dict[str, object] = {"Scenarios": size, "Failed": running.failed}
    if store is not None and store.found:
        summary["resumed"] = store.found
        headline["From stored parts"] = store.found
    best_rows = [running.table(scenario.number, scenario.measured) for scenario in running.best]
    finding = f"None of the {size:,} scenarios could be solved."
    if best_rows:
        finding = _finding(running)
        lowest_cost = running.best[0].cost
        best = {key: best_rows[0].at[0, key] for key in plan.design.given}
        summary |= {"best": best, "cost": lowest_cost, "largest_error": running.largest_error}
        headline[f"Lowest {cost_words(plan.study)}"] = lowest_cost
        headline |= {f"at {mid_sentence(key_words(key))}": value for key, value in best.items()}
    files: dict[str, Content] = {"sweep.csv": partial(_assemble, running.table, size, store)}
    if plan.times is not None:
        files["trajectories.csv"] = partial(_assemble, partial(_curves, plan), size, store)
    return Outcome(
        summary=summary,
        headline=headline,
        files=lambda: files,
        sections=lambda: _sections(running, best_rows, cost_words(plan.study)),
        data_hashes=plan.data_hashes,
        finding=finding,
    )


def _finding(running: _RunningSummary) -> str:
    least, most = map(page.shown, running.ends)
    words = mid_sentence(measure_words(running.leading))
    scenarios = counted(running.design.size, "scenario")
    return f"Over {scenarios}, the range of {words} is {least} to {most}."


def _curves(plan: Plan, first: int, part: Measured) -> pd.DataFrame:
    """A row for each scenario and time. A scenario's number is that of its row in `sweep.csv`."""
    assert plan.times is not None
    scenarios = np.arange(first, first + len(part.error))
    index = pd.MultiIndex.from_product([scenarios, plan.times], names=["scenario", "time"])
    names = plan.study.model.compartments
    totals = part.trajectories.reshape(len(names), len(plan.times), -1).transpose(2, 1, 0)
    return pd.DataFrame(totals.reshape(-1, len(names)), index, pd.Index(names)).reset_index(
        allow_duplicates=True
    )


def _assemble(
    table: Callable[[int, Measured], pd.DataFrame], size: int, store: Store | None, path: Path
) -> None:
    """Write the stored parts as one table."""
    parts = store.parts() if store else ()
    written = 0
    with path.open("w", encoding="utf-8", newline="") as stream:
        for first, part in parts:
            write_csv(table(first, part), stream, header=first == 0)
            written += len(part.error)
    if written != size:
        raise ComputationError(
            "Some stored parts were removed during the sweep. Run the same command again."
        )


def _sections(
    running: _RunningSummary, best_rows: list[pd.DataFrame], cost: str
) -> list[page.Html]:
    plotted = running.rows.size
    scope = "" if plotted == running.design.size else f", for {plotted:,} of the scenarios"
    blocks = [page.picture(running.sample().plot(), f"Each measure over the varied keys{scope}.")]
    if best_rows:
        blocks += [
            page.heading(f"The scenarios of lowest {cost}"),
            page.table(pd.concat(best_rows)),
        ]
    return blocks

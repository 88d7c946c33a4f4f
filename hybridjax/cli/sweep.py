"""`hybridjax sweep`. Parts go to disk as they finish, and only what the report shows stays in memory."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ComputationError, InputError
from ..output.folder import write_csv
from ..parallel.workers import working
from ..report import page
from ..study_files.document import Document, parse_assignment, read_document
from ..sweeps.design import Grid
from ..sweeps.ladder import Measured
from ..sweeps.plan import Plan
from ..sweeps.store import Store
from ..sweeps.sweep import Gathered, Sweep, sweep_table
from .job import Job, Outcome, finish

_PARTS = "parts"
_LEADERS = 10


def run(options: Namespace) -> None:
    flags = {"vary": varied(options), "file": options.scenarios}
    flags |= {name: getattr(options, name) for name in ("design", "samples", "precision")}
    document = _without_design(read_document(options.study), flags)
    job = Job.of(options, document, **{f"sweep.{name}": value for name, value in flags.items()})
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


def _without_design(document: Document, flags: dict[str, Any]) -> Document:
    """Flags that name the scenarios replace the study file's way of naming them."""
    if (flags["vary"] or flags["file"]) and isinstance(table := document.get("sweep"), dict):
        document["sweep"] = {
            key: table[key] for key in table if key not in {"vary", "file", "design", "samples"}
        }
    return document


class _Digest:
    """What the summary and the report need of a sweep of any size."""

    def __init__(self, plan: Plan) -> None:
        self.design, self.failed, self.largest_error = plan.design, 0, 0.0
        self.rows = self.design.shown()
        self.shown = Gathered(self.rows.size, self.rows.ravel())
        self.leaders: list[tuple[float, int, Measured]] = []

    def add(self, first: int, part: Measured) -> None:
        cost = part.by_name()["cost"]
        self.shown.add(first, part)
        self.failed += int(np.isnan(cost).sum())
        self.largest_error = np.fmax.reduce(part.error, initial=self.largest_error)
        for at in np.argsort(cost, kind="stable")[:_LEADERS]:
            if not np.isnan(cost[at]):
                own = Measured(part.names, *(array[..., [at]] for array in part[1:]))
                self.leaders.append((float(cost[at]), first + int(at), own))
        self.leaders = sorted(self.leaders, key=lambda leader: leader[:2])[:_LEADERS]

    def table(self, first: int, part: Measured) -> pd.DataFrame:
        columns = self.design.columns(first, first + len(part.error))
        return sweep_table(columns, part.by_name(), part.error, part.status)

    def sample(self) -> Sweep:
        if isinstance(self.design, Grid):
            axes = {
                key: self.design.given[key][picks] for key, picks in self.design.picks().items()
            }
        else:
            rows = [self.design.columns(row, row + 1) for row in self.rows.tolist()]
            axes = {key: np.concatenate([row[key] for row in rows]) for key in self.design.keys}
        return self.shown.result(self.design.name, axes, self.rows.shape)


def outcome(
    plan: Plan, store: Store | None, workers: int | None = None, client: str | None = None
) -> Outcome:
    """`sweep.csv` is assembled from the store, so it must last until the outcome is saved."""
    digest, size = _Digest(plan), plan.design.size
    with working(workers, client) as pool:
        for first, part in plan.run(pool, store, None):
            digest.add(first, part)
    summary: dict[str, Any] = {
        "scenarios": size,
        "design": plan.design.name,
        "failed": digest.failed,
    }
    headline: dict[str, Any] = {"Scenarios": size, "Failed": digest.failed}
    if store is not None and store.found:
        summary["resumed"] = headline["From stored parts"] = store.found
    leaders = [digest.table(row, part) for _, row, part in digest.leaders]
    if leaders:
        best = {key: leaders[0].at[0, key] for key in plan.design.given}
        summary |= {
            "best": best,
            "cost": digest.leaders[0][0],
            "largest_error": digest.largest_error,
        }
        headline |= {"Lowest cost": summary["cost"]} | {
            f"at {key}": value for key, value in best.items()
        }

    def assemble(path: Path) -> None:
        written = 0
        with path.open("w", encoding="utf-8", newline="") as stream:
            for first, part in store.parts() if store else ():
                write_csv(digest.table(first, part), stream, header=first == 0)
                written += len(part.error)
        if written != size:
            raise ComputationError(
                "Some stored parts were removed during the sweep. Run the same command again."
            )

    def sections() -> list[Any]:
        scope = "" if digest.rows.size == size else f", for {digest.rows.size:,} of the scenarios"
        blocks = [
            page.picture(digest.sample().plot(), f"Each measure over the varied keys{scope}.")
        ]
        return blocks + (
            leaders
            and [page.heading("The scenarios of lowest cost"), page.table(pd.concat(leaders))]
        )

    return Outcome(
        summary, headline, lambda: {"sweep.csv": assemble}, sections, data_hashes=plan.data_hashes
    )

"""`hybridjax sweep`."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..errors import InputError
from ..exploration.sweep import sweep
from ..files.document import parse_assignment
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    job = Job.of(options, **{"sweep.vary": varied(options)})
    finish(job, outcome(job, options.workers))


def varied(options: Namespace) -> dict[str, str] | None:
    pairs = [parse_assignment(text, "--vary") for text in options.vary]
    if len(dict(pairs)) < len(pairs):
        raise InputError("--vary names a key twice.")
    return dict(pairs) or None


def outcome(job: Job, workers: int | None = None) -> Outcome:
    result = sweep(job.study, workers=workers)
    cost = result["cost"]
    failed = int(np.isnan(cost).sum())
    summary: dict[str, Any] = {"scenarios": cost.size, "failed": failed}
    headline: dict[str, Any] = {"Scenarios": cost.size, "Failed": failed}
    if failed < cost.size:
        cell = np.unravel_index(np.nanargmin(cost), cost.shape)
        best = {key: values[at] for (key, values), at in zip(result.axes.items(), cell, strict=True)}
        summary |= {"best": best, "cost": cost[cell], "largest_error": np.nanmax(result.error)}
        headline |= {"Lowest cost": cost[cell]} | {f"at {key}": value for key, value in best.items()}

    def sections() -> list[Any]:
        from ..report import page

        return [
            page.picture(result.plot(), "Each measure over the grid."),
            page.heading("The scenarios of lowest cost"),
            page.table(result.to_pandas().nsmallest(10, "cost")),
        ]

    notes = [f"{failed:,} scenario(s) could not be solved. Their measures are empty, and `status` says why."]
    return Outcome(summary, headline, lambda: {"sweep.csv": result.to_pandas()}, sections, notes[:failed])

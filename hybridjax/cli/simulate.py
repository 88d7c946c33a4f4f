"""`hybridjax simulate`."""

import re
import warnings
from argparse import Namespace
from typing import Any

import jax

from ..ensembles.ensemble import Ensemble, ensemble
from ..errors import ComputationError, InputError
from ..report import page
from ..simulation.plots import plot_compartments
from ..simulation.result import INDICATORS, MEASURES, Result
from ..simulation.simulate import simulate
from ..simulation.status import ADVICE
from ..study.options import options_for
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    job = Job.of(options, **{"ensemble.replicates": options.replicates})
    replicated = bool(options_for(job.study, "ensemble"))
    if options.scheduler is not None and not replicated:
        raise InputError("One run cannot use a cluster: --scheduler goes with --replicates N.")
    found = outcome(job)
    if replicated:
        found = _with_ensemble(
            found, ensemble(job.study, workers=options.workers, client=options.scheduler)
        )
    finish(job, found)


def finished_run(job: Job) -> Result:
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "|".join(map(re.escape, ADVICE[1:]))
        )  # here it is an error
        result = simulate(job.study)
    if not result.ok:
        raise ComputationError(result.advice)
    return result


def _with_ensemble(single: Outcome, runs: Ensemble) -> Outcome:
    table: Any = runs.to_pandas()
    spread = table[table["status"] == "ok"][list(runs.measures)].quantile([0.05, 0.5, 0.95])
    low, middle, high = spread["peak_infected"]
    summary = {
        "replicates": len(table),
        "failed": int((table["status"] != "ok").sum()),
        "quantiles": spread.to_dict(),
    }

    def sections() -> list[Any]:
        return [
            page.picture(runs.plot(), "The infected over all regions, across seeds."),
            page.table(spread.rename_axis("quantile").reset_index()),
            page.heading("The run with the study's own seed"),
            *single.sections(),
        ]

    peaks = {
        f"Peak, median of {len(table):,} runs": "{} ({} to {})".format(
            *map(page.shown, (middle, low, high))
        )
    }
    return Outcome(
        {**single.summary, "ensemble": summary},
        {**single.headline, **peaks},
        lambda: {**single.files(), "ensemble.csv": runs.quantiles(), "replicates.csv": table},
        sections,
    )


def outcome(job: Job) -> Outcome:
    result = finished_run(job)
    measures, periods = measured(result), result.confinement()
    headline: dict[str, Any] = {
        name.replace("_", " ").capitalize(): value for name, value in measures.items()
    }
    if job.study._travel.confined in result.decisions:
        spans = ", ".join(f"{start:.3g} to {end:.3g}" for start, end in periods)
        headline["Confined"] = f"{len(periods)} times" if len(periods) > 3 else spans or "never"

    def sections() -> list[Any]:
        trajectory: Any = result.to_pandas()
        last = trajectory[trajectory["time"] == trajectory["time"].iloc[-1]]
        return [
            page.picture(result.plot(), "The infected, above any parameters that rules changed."),
            page.heading("Compartments"),
            page.picture(
                plot_compartments(result),
                "Each compartment, summed over regions. Grey marks confinement.",
            ),
            page.heading("At the end"),
            page.table(last.drop(columns=["time", "date"], errors="ignore")),
        ]

    return Outcome(
        measures | {"confinement": periods, "status": result.status},
        headline,
        lambda: {
            "trajectory.csv": result.to_pandas(),
            "decisions.csv": result.decisions_to_pandas(),
        },
        sections,
    )


def measured(result: Result) -> dict[str, float]:
    """The measures in their usual order, from one compilation where each operation would take its own."""
    found = jax.jit(lambda run: run.measures() | run.indicators())(result)
    return {name: float(found[name]) for name in MEASURES + INDICATORS}

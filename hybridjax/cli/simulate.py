"""`hybridjax simulate`."""

import warnings
from argparse import Namespace
from typing import Any

import jax

from ..errors import ComputationError
from ..simulation.result import Result
from ..simulation.simulate import simulate
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    job = Job.of(options)
    finish(job, outcome(job))


def outcome(job: Job) -> Outcome:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = simulate(job.study)
    if not result.ok:
        raise ComputationError(result.advice)
    measures, periods = measured(result), result.confinement()
    headline: dict[str, Any] = {name.replace("_", " ").capitalize(): value for name, value in measures.items()}
    if "confined" in result.decisions:
        spans = ", ".join(f"{start:.3g} to {end:.3g}" for start, end in periods)
        headline["Confined"] = f"{len(periods)} times" if len(periods) > 3 else spans or "never"

    def sections() -> list[Any]:
        from ..report import page
        from ..report.run_plots import plot_compartments

        trajectory = result.to_pandas()
        last = trajectory[trajectory["time"] == trajectory["time"].iloc[-1]]
        return [
            page.picture(result.plot(), "The infected, above any parameters that rules changed."),
            page.heading("Compartments"),
            page.picture(plot_compartments(result), "Each compartment, summed over regions. Grey marks confinement."),
            page.heading("At the end"),
            page.table(last.drop(columns=["time", "date"], errors="ignore")),
        ]

    return Outcome(
        measures | {"confinement": periods, "status": result.status},
        headline,
        lambda: {"trajectory.csv": result.to_pandas(), "decisions.csv": result.decisions_to_pandas()},
        sections,
    )


def measured(result: Result) -> dict[str, float]:
    """The measures in their usual order, from one compilation where each operation would take its own."""
    found = jax.jit(Result.measures)(result)
    return {name: float(found[name]) for name in ["final_infected", "peak_infected", "mean_infected", "cost"]}

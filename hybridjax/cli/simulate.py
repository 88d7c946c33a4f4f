"""`hybridjax simulate`."""

import re
import warnings
from argparse import Namespace

import jax

from ..ensembles.ensemble import Ensemble, ensemble
from ..errors import ComputationError, InputError
from ..output.folder import Content
from ..report import page
from ..simulation.periods import Period, periods_on
from ..simulation.plots import plot_compartments
from ..simulation.result import INDICATORS, MEASURES, Result
from ..simulation.simulate import simulate
from ..simulation.status import ADVICE
from ..study.options import options_for
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    job = Job.of(options, {"ensemble.replicates": options.replicates})
    replicated = bool(options_for(job.study, "ensemble"))
    if options.scheduler is not None and not replicated:
        raise InputError("One run cannot use a cluster: --scheduler goes with --replicates N.")
    found = outcome(job)
    if replicated:
        runs = ensemble(job.study, workers=options.workers, client=options.scheduler)
        found = _with_ensemble(found, runs)
    finish(job, found)


def finished_run(job: Job) -> Result:
    """A run that fails is an error here, and not the warning that it is in Python."""
    any_advice = "|".join(re.escape(advice) for advice in ADVICE if advice)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", any_advice)
        result = simulate(job.study)
    if not result.ok:
        raise ComputationError(result.advice)
    return result


def _with_ensemble(single: Outcome, runs: Ensemble) -> Outcome:
    table = runs.to_pandas()
    finished = table.loc[table["status"] == "ok"]
    spread = finished[list(runs.measures)].quantile([0.05, 0.5, 0.95])
    summary = {
        "replicates": len(table),
        "failed": len(table) - len(finished),
        "quantiles": spread.to_dict(),
    }
    lower, median, upper = spread["peak_infected"]
    peak = {f"Peak, median of {len(table):,} runs": page.shown_with_range(median, lower, upper)}

    def files() -> dict[str, Content]:
        return {**single.files(), "ensemble.csv": runs.quantiles(), "replicates.csv": table}

    def sections() -> list[page.Html]:
        return [
            page.picture(runs.plot(), "The infected over all regions, across seeds."),
            page.table(spread.rename_axis("quantile").reset_index()),
            page.heading("The run with the study's own seed"),
            *single.sections(),
        ]

    return Outcome(
        {**single.summary, "ensemble": summary}, {**single.headline, **peak}, files, sections
    )


def outcome(job: Job) -> Outcome:
    result = finished_run(job)
    measures = measured(result)
    summary = {
        **measures,
        "confinement": result.confinement(),
        "rules_on": periods_on(result),
        "status": result.status,
    }
    headline = {name.replace("_", " ").capitalize(): value for name, value in measures.items()}

    def files() -> dict[str, Content]:
        return {"trajectory.csv": result.to_pandas(), "decisions.csv": result.decisions_to_pandas()}

    return Outcome(summary, headline | _periods_in_words(result), files, lambda: _sections(result))


def _periods_in_words(result: Result) -> dict[str, str]:
    """When people were confined, and when each rule that does not set that was on."""
    confined = result.study._travel.confined
    periods = {"Confined": result.confinement()} if confined in result.decisions else {}
    for name, on in periods_on(result).items():
        if result.study.policy[name]._changes() != (confined,):
            periods[f"Rule {name} on"] = on
    return {label: _in_words(spans) for label, spans in periods.items()}


def _in_words(periods: list[Period]) -> str:
    if len(periods) > 3:
        return f"{len(periods)} times"
    return ", ".join(f"{start:.3g} to {end:.3g}" for start, end in periods) or "never"


def _sections(result: Result) -> list[page.Html]:
    trajectory = result.to_pandas()
    last = trajectory.loc[trajectory["time"] == trajectory["time"].iloc[-1]]
    return [
        page.picture(result.plot(), "The infected, above the rules and what they changed."),
        page.heading("Compartments"),
        page.picture(
            plot_compartments(result),
            "Each compartment, summed over regions. Grey marks what counts as confinement.",
        ),
        page.heading("At the end"),
        page.table(last.drop(columns=["time", "date"], errors="ignore")),
    ]


def measured(result: Result) -> dict[str, float]:
    """The measures in their usual order, from one compilation and not one for each operation."""
    found = jax.jit(lambda run: run.measures() | run.indicators())(result)
    return {name: float(found[name]) for name in MEASURES + INDICATORS}

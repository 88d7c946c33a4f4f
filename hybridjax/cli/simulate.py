"""`hybridjax simulate`."""

import re
import warnings
from argparse import Namespace

import jax
import pandas as pd

from ..decisions.record import rules_on
from ..ensembles.ensemble import Ensemble, ensemble
from ..errors import ComputationError, InputError
from ..output.folder import Content
from ..report import page
from ..report.words import measure_words
from ..simulation.results.periods import Period, periods_on
from ..simulation.results.plots import plot_compartments, plot_incidence
from ..simulation.results.result import INDICATORS, MEASURES, Result
from ..simulation.simulate import counting_all, simulate
from ..simulation.status import ADVICE
from ..study.options import options_for
from ..study.study import Study
from ..study_files.document import Document
from .job import Job, Outcome, cost_words, finish


def run(options: Namespace) -> None:
    job = Job.of(
        options, {"ensemble.replicates": options.replicates, "ensemble.draws.file": options.draws}
    )
    replicated = bool(options_for(job.study, "ensemble"))
    if options.scheduler is not None and not replicated:
        raise InputError("One run cannot use a cluster: --scheduler goes with --replicates N.")
    found = outcome(job)
    if replicated:
        runs = ensemble(job.study, workers=options.workers, client=options.scheduler)
        found = _with_ensemble(found, runs)
    finish(job, found)


def finished_run(study: Study) -> Result:
    """A run that fails is an error here, and not the warning that it is in Python."""
    any_advice = "|".join(re.escape(advice) for advice in ADVICE.values() if advice)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", any_advice)
        result = simulate(study)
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
    shown = {name: name for name in runs.study.outcomes} | {"peak_infected": "Peak"}
    medians = {}
    for name, label in shown.items():
        lower, median, upper = spread[name]
        medians[f"{label}, median of {len(table):,} runs"] = page.shown_with_range(
            median, lower, upper
        )

    def files() -> dict[str, Content | Document]:
        return {**single.files(), "ensemble.csv": runs.quantiles(), "replicates.csv": table}

    def sections() -> list[page.Html]:
        return [
            page.picture(runs.plot(), "The infected over all regions, across the runs."),
            page.table(spread.rename_axis("quantile").reset_index()),
            page.heading("The run with the study's own values and seed"),
            *single.sections(),
        ]

    lower, median, upper = map(page.shown, spread["peak_infected"])
    finding = (
        f"Over {len(table):,} runs the infected peak at a median of {median}, "
        f"and between {lower} and {upper} in 90% of them."
    )
    summary = {**single.summary, "ensemble": summary}
    return Outcome(summary, {**single.headline, **medians}, files, sections, finding=finding)


def outcome(job: Job) -> Outcome:
    study = job.study
    has_incidence = bool(study._flow_names) and not study._has_agents
    result = finished_run(counting_all(study) if has_incidence and job.out else study)
    measures = measured(result)
    outcomes = outcomes_of(result)
    summary = {
        **measures,
        "outcomes": outcomes,
        "confinement": result.confinement(),
        "rules_on": periods_on(result),
        "status": result.status,
    }
    usual = {measure_words(name): value for name, value in measures.items()}
    usual[cost_words(study).capitalize()] = usual.pop("Cost")
    headline = outcomes | usual
    has_counts = bool(result.study._counted)

    def files() -> dict[str, Content]:
        tables: dict[str, Content] = {
            "trajectory.csv": result.to_pandas(),
            "decisions.csv": result.decisions_to_pandas(),
            "switches.csv": result.switches_to_pandas(),
        }
        return tables | {"incidence.csv": result.incidence_to_pandas()} if has_counts else tables

    def sections() -> list[page.Html]:
        return _sections(result, outcomes, has_counts)

    finding = (
        f"The infected peak at {page.shown(measures['peak_infected'])} "
        f"{_when(study, float(study.timeline.start) + measures['peak_time'])}, "
        f"and are {page.shown(measures['final_infected'])} at the end."
    )
    return Outcome(summary, headline | _periods_in_words(result), files, sections, finding=finding)


def _when(study: Study, time: float) -> str:
    calendar = study.timeline._calendar
    if calendar.origin is None:
        return f"at time {page.shown(time)}"
    return f"on {str(calendar.dates([time])[0])[:10]}"


def _periods_in_words(result: Result) -> dict[str, str]:
    """When people were confined, and when each rule that does not set that was on."""
    confined = result.study._travel.confined
    periods = {"Confined": result.confinement()} if confined in result.decisions else {}
    for name, on in periods_on(result).items():
        if result.study.policy[name]._changes() != (confined,):
            where = " in some region" if rules_on(result)[name][0].size > 1 else ""
            periods[f"Rule {name} is on{where}"] = on
    return {label: _in_words(result.study, spans) for label, spans in periods.items()}


def _in_words(study: Study, periods: list[Period]) -> str:
    if len(periods) > 3:
        return f"{len(periods)} times"
    calendar = study.timeline._calendar

    def shown(time: float) -> str:
        return f"{time:.3g}" if calendar.origin is None else str(calendar.dates([time])[0])[:10]

    return ", ".join(f"{shown(start)} to {shown(end)}" for start, end in periods) or "never"


def _sections(result: Result, outcomes: dict[str, float], has_counts: bool) -> list[page.Html]:
    blocks = [page.picture(result.plot(), "The infected, above the rules and what they changed.")]
    if outcomes:
        rows = [(name, value, result.study.outcomes[name]) for name, value in outcomes.items()]
        table = pd.DataFrame(rows, columns=["outcome", "value", "definition"])
        blocks += [page.heading("Outcomes"), page.table(table)]
    blocks += [
        page.heading("Compartments"),
        page.picture(
            plot_compartments(result),
            "Each compartment, summed over regions. Any grey marks a lockdown, or a rule like it.",
        ),
    ]
    if has_counts:
        caption = "How many take each flow in a unit of time, summed over regions."
        blocks += [page.heading("Incidence"), page.picture(plot_incidence(result), caption)]
    switches = result.switches_to_pandas()
    if len(switches):
        blocks += [page.heading("When rules went on and off"), page.table(switches)]
    trajectory = result.to_pandas()
    last = trajectory.loc[trajectory["time"] == trajectory["time"].iloc[-1]]
    last = last.drop(columns=["time", "date"], errors="ignore")
    return [*blocks, page.heading("At the end"), page.table(last)]


def outcomes_of(result: Result) -> dict[str, float]:
    found = jax.jit(Result.outcomes)(result) if result.study.outcomes else {}
    return {name: float(found[name]) for name in result.study.outcomes}


def measured(result: Result) -> dict[str, float]:
    """The measures in their usual order, from one compilation and not one for each operation."""
    found = jax.jit(lambda run: run.measures() | run.indicators())(result)
    return {name: float(found[name]) for name in MEASURES + INDICATORS}

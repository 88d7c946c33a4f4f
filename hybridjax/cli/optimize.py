"""`hybridjax optimize`."""

from argparse import Namespace
from typing import Any

import pandas as pd

from ..notes import silenced
from ..policy_search.optimize import optimize, pareto
from ..policy_search.sensitivities import sensitivities
from ..report import page
from ..simulation.jumps import warn_of_jumps
from ..simulation.simulate import simulate
from .job import Job, Outcome, finish
from .sweep import varied


def run(options: Namespace) -> None:
    job = Job.of(
        options, **{"optimize.vary": varied(options), "optimize.peak_cap": options.peak_cap}
    )
    finish(job, outcome(job))


def outcome(job: Job) -> Outcome:
    found = optimize(job.study)
    names = [
        "best",
        "cost",
        "smooth_cost",
        "gap",
        "initial_cost",
        "feasible",
        "simulations",
        "peak_infected",
    ]
    summary = {name: getattr(found, name) for name in names}
    headline = {
        "Cost, hard rule": found.cost,
        "Smooth less hard": found.gap,
        "Cost as given": found.initial_cost,
    }
    headline |= {"Peak infected": found.peak_infected} | dict(list(found.best.items())[:16])
    tables: dict[str, pd.DataFrame] = {"search.csv": found.history}
    if job.out is not None:
        with silenced():  # a best value of 0 may well leave a rule with nothing to do
            tables["sensitivities.csv"] = sensitivities(found.study)
        warn_of_jumps(job.study, tables["sensitivities.csv"]["key"])
        if job.study.cost.protection or job.study.cost.confinement:
            tables["pareto.csv"] = pareto(job.study)

    def sections() -> list[Any]:
        from ..policy_search.plots import plot_front

        with silenced():
            run = simulate(found.study)
        blocks = [
            page.picture(run.plot(), "The run under the best values."),
            page.heading("The search"),
            page.picture(
                found.plot(),
                "Each start follows the sigmoid's gradient, and is scored by the hard rule.",
            ),
        ]
        if len(front := tables.get("pareto.csv", pd.DataFrame())):
            infection = float(run.cost_terms()["infection"])
            chosen = (found.cost - float(job.study.cost.infection) * infection, infection)
            caption = (
                "The best policies found for other weights. None beats another on both counts."
            )
            blocks += [
                page.heading("The trade-off"),
                page.picture(plot_front(front, chosen), caption),
            ]
        if (slopes := tables.get("sensitivities.csv")) is not None:
            wide: Any = (
                slopes.pivot(index="key", columns="measure", values="elasticity").round(3) + 0.0
            )
            wide = wide.loc[wide["cost"].abs().sort_values(ascending=False).index].reset_index()
            text = "The change in each measure, in per cent, for 1% more of each value, under sigmoids of width 0.1."
            blocks += [
                page.heading("Sensitivities at the optimum"),
                page.paragraph(text),
                page.table(wide),
            ]
        return blocks

    return Outcome(summary, headline, lambda: tables, sections)

"""`hybridjax optimize`."""

from argparse import Namespace
from itertools import islice

import pandas as pd

from ..notes import silenced
from ..policy_search.optimize import optimize, pareto
from ..policy_search.sensitivities import sensitivities
from ..report import page
from ..simulation.jumps import warn_of_jumps
from ..simulation.simulate import simulate
from .job import Job, Outcome, finish
from .sweep import varied

_MOST_VALUES_SHOWN = 16


def run(options: Namespace) -> None:
    job = Job.of(options, {"optimize.vary": varied(options), "optimize.peak_cap": options.peak_cap})
    finish(job, outcome(job))


def outcome(job: Job) -> Outcome:
    found = optimize(job.study)
    summary = {
        "best": found.best,
        "cost": found.cost,
        "smooth_cost": found.smooth_cost,
        "gap": found.gap,
        "initial_cost": found.initial_cost,
        "feasible": found.feasible,
        "simulations": found.simulations,
        "peak_infected": found.peak_infected,
    }
    headline = {
        "Cost, hard rule": found.cost,
        "Smooth less hard": found.gap,
        "Cost as given": found.initial_cost,
        "Peak infected": found.peak_infected,
        **dict(islice(found.best.items(), _MOST_VALUES_SHOWN)),
    }
    tables: dict[str, pd.DataFrame] = {"search.csv": found.history}
    if job.out is not None:
        with silenced():  # a best value of 0 may well leave a rule with nothing to do
            tables["sensitivities.csv"] = sensitivities(found.study)
        warn_of_jumps(job.study, tables["sensitivities.csv"]["key"])
        if job.study.cost._weighs_restriction:
            tables["pareto.csv"] = pareto(job.study)

    def sections() -> list[page.Html]:
        with silenced():
            best_run = simulate(found.study)
        caption = "Each start follows the sigmoid's gradient, and is scored by the hard rule."
        blocks = [
            page.picture(best_run.plot(), "The run under the best values."),
            page.heading("The search"),
            page.picture(found.plot(), caption),
        ]
        front = tables.get("pareto.csv")
        if front is not None and len(front):
            infection = float(best_run.cost_terms()["infection"])
            intervention = found.cost - float(job.study.cost.infection) * infection
            blocks += _trade_off_section(front, intervention, infection)
        if "sensitivities.csv" in tables:
            blocks += _sensitivity_section(tables["sensitivities.csv"])
        return blocks

    return Outcome(summary, headline, lambda: tables, sections)


def _trade_off_section(
    front: pd.DataFrame, intervention: float, infection: float
) -> list[page.Html]:
    """The Pareto front, with the optimum's two costs marked."""
    from ..policy_search.plots import plot_front

    figure = plot_front(front, (intervention, infection))
    caption = "The best policies found for other weights. None beats another on both counts."
    return [page.heading("The trade-off"), page.picture(figure, caption)]


def _sensitivity_section(slopes: pd.DataFrame) -> list[page.Html]:
    """A row for each key, with those that move the cost most at the top."""
    table = slopes.pivot(index="key", columns="measure", values="elasticity")
    table = table.round(3) + 0.0  # which turns -0 into 0
    table = table.sort_values("cost", key=abs, ascending=False)
    text = (
        "The change in each measure, in per cent, for 1% more of each value, "
        "under sigmoids of width 0.1."
    )
    return [
        page.heading("Sensitivities at the optimum"),
        page.paragraph(text),
        page.table(table.reset_index()),
    ]

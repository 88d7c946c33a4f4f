"""`hybridjax topology`."""

from argparse import Namespace
from functools import cache
from typing import Any

import pandas as pd

from ..errors import InputError
from ..report import page
from ..topology_search.plots import plot_coupling
from ..topology_search.topology import topology
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    keep = [[end.strip() for end in text.split(">")] for text in options.keep]
    if any(len(pair) != 2 for pair in keep):
        raise InputError("--keep takes 'FROM>TO', in quotes so that the shell leaves it alone.")
    flags = {
        f"topology.{name}": getattr(options, name)
        for name in ["method", "samples", "connected", "min_traffic"]
    }
    job = Job.of(options, None, **flags | {"topology.keep": keep or None})
    found = topology(job.study, workers=options.workers, client=options.scheduler)
    summary = {
        name: getattr(found, name)
        for name in ["method", "measure", "empty", "complete", "best", "worst", "simulations"]
    }
    summary |= {"evaluated": len(found.values), "best_edges": found.edges()}
    summary |= {"better_than_empty": int((found.values < found.empty * (1 - 1e-12)).sum())}
    headline = {
        f"Tried ({found.method})": len(found.values),
        "No travel": found.empty,
        "Best": found.best,
    }
    headline |= {
        "Worst tried": found.worst,
        "Every edge": found.complete,
        "Edges in the best": len(found.edges()),
    }

    @cache
    def tables() -> dict[str, pd.DataFrame]:
        mobility, value = found.best_mobility()
        rates = pd.DataFrame(
            {
                "compartment": list(mobility),
                "mobility": list(mobility.values()),
                found.measure: value,
            }
        )
        extras = {
            "edges.csv": found.edge_effects(),
            "coupling.csv": found.coupling_curve(),
            "mobility.csv": rates,
        }
        return {"topologies.csv": found.to_pandas(), **extras}

    def sections() -> list[Any]:
        ranking, effects, coupling, mobility = tables().values()
        return [
            page.picture(
                found.plot(),
                f"The networks of lowest and highest {found.measure}, and all that were tried.",
            ),
            page.table(ranking.drop_duplicates().head(5)),
            page.heading("Coupling strength"),
            page.picture(
                plot_coupling(coupling, found.measure, found.empty),
                "Three topologies under more and less travel.",
            ),
            page.heading("What opening each edge does"),
            page.paragraph(
                "The change in the measure: as the only edge, within the best network, and within the whole."
            ),
            page.table(effects.sort_values("in_best"), most=30),
            page.heading("Who should travel on the best network"),
            page.table(mobility),
        ]

    finish(job, Outcome(summary, headline, tables, sections))

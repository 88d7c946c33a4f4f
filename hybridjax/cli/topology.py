"""`hybridjax topology`."""

from argparse import Namespace
from functools import cache

import pandas as pd

from ..errors import InputError
from ..report import page
from ..report.words import counted, measure_words, mid_sentence
from ..topology_search.plots import plot_coupling
from ..topology_search.topology import Topologies, topology
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    keep = [[end.strip() for end in text.split(">")] for text in options.keep]
    if any(len(pair) != 2 for pair in keep):
        raise InputError("--keep takes 'FROM>TO', in quotes so that the shell leaves it alone.")
    flags = {
        "topology.method": options.method,
        "topology.samples": options.samples,
        "topology.connected": options.connected,
        "topology.min_traffic": options.min_traffic,
        "topology.keep": keep or None,
    }
    job = Job.of(options, flags)
    found = topology(job.study, workers=options.workers, client=options.scheduler)
    summary = {
        "method": found.method,
        "measure": found.measure,
        "empty": found.empty,
        "complete": found.complete,
        "best": found.best,
        "worst": found.worst,
        "simulations": found.simulations,
        "evaluated": len(found.values),
        "best_edges": found.edges(),
        "better_than_empty": int((found.values < found.empty * (1 - 1e-12)).sum()),
    }
    headline = {
        f"Tried ({found.method})": len(found.values),
        "No travel": found.empty,
        "Best": found.best,
        "Worst tried": found.worst,
        "Every edge": found.complete,
        "Edges in the best": len(found.edges()),
    }
    tables = cache(lambda: _tables(found))  # they take more runs, and the report needs them too
    finding = (
        f"The best network found keeps {counted(len(found.edges()), 'route')} open, and its "
        f"{_measure(found)} is {page.shown(found.best)}, against "
        f"{page.shown(found.complete)} with every route and {page.shown(found.empty)} with none."
    )
    outcome = Outcome(
        summary, headline, tables, lambda: _sections(found, tables()), finding=finding
    )
    finish(job, outcome)


def _measure(found: Topologies) -> str:
    return mid_sentence(measure_words(found.measure.replace("daily", "mean")))


def _tables(found: Topologies) -> dict[str, pd.DataFrame]:
    mobility, value = found.best_mobility()
    rates = {
        "compartment": list(mobility),
        "mobility": list(mobility.values()),
        found.measure: value,
    }
    return {
        "topologies.csv": found.to_pandas(),
        "edges.csv": found.edge_effects(),
        "coupling.csv": found.coupling_curve(),
        "mobility.csv": pd.DataFrame(rates),
    }


def _sections(found: Topologies, tables: dict[str, pd.DataFrame]) -> list[page.Html]:
    caption = f"The networks of lowest and highest {_measure(found)}, and all that were tried."
    coupling = plot_coupling(tables["coupling.csv"], found.measure, found.empty)
    return [
        page.picture(found.plot(), caption),
        page.table(tables["topologies.csv"].drop_duplicates().head(5)),
        page.heading("Coupling strength"),
        page.picture(coupling, "Three topologies under more and less travel."),
        page.heading("What opening each edge does"),
        page.paragraph(
            "The change in the measure: as the only edge, within the best network, "
            "and within the whole."
        ),
        page.table(tables["edges.csv"].sort_values("in_best"), most=30),
        page.heading("Who should travel on the best network"),
        page.table(tables["mobility.csv"]),
    ]

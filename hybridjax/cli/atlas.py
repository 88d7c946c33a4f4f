"""`hybridjax atlas`."""

from argparse import Namespace
from collections.abc import Mapping

from ..atlases.atlas import atlas
from ..atlases.explorable import explorable_map
from ..atlases.result import Atlas
from ..output.folder import Content
from ..report import page
from ..report.words import counted, key_words, measure_words, mid_sentence
from ..study.goals import constraints
from ..study.options import options_for
from ..study_files.document import Document
from ..study_files.load import with_values_of
from .job import Job, Outcome, finish
from .sweep import varied

_LEEWAY = "± is how far a threshold may be off with no decision changed. It is no uncertainty."


def run(options: Namespace) -> None:
    flags = {
        "atlas.vary": varied(options),
        "atlas.minimize": options.minimize,
        "atlas.subject_to": options.subject_to or None,
        "atlas.max_cells": options.max_cells,
        "atlas.pareto": options.pareto,
    }
    job = Job.of(options, flags)
    finish(job, outcome(job, atlas(job.study, workers=options.workers, client=options.scheduler)))


def outcome(job: Job, found: Atlas) -> Outcome:
    between = options_for(job.study, "atlas").get("pareto", found._trade_off)
    front = found.pareto(*between)
    roomiest = found.roomiest()
    roomiest_cost = float(found._costs[found._row_at(roomiest)])
    summary = {
        "cells": len(found.cells),
        "complete": found.complete,
        "best": found.best,
        "cost": found.cost,
        "feasible": found.feasible,
        "leeway": found.leeway(),
        "roomiest": {"values": roomiest, "cost": roomiest_cost, "leeway": found.leeway(roomiest)},
        "edge_error": found.edge_error,
        "unexplored": float(found._share(found.unexplored).sum()),
    }
    name = measure_words(found._goal)
    headline = {"Cells": len(found.cells), "Complete": found.complete, name: found.cost}
    headline |= _with_leeway(found, found.best, "")
    best = found.at(found.best)
    for limit in constraints(options_for(job.study, "atlas").get("subject_to", ())):
        sides = [page.shown(best[side]) for side in (limit.smaller, limit.larger) if side in best]
        headline[limit.text] = (
            f"the {'best' if found.feasible else 'nearest'} has {' and '.join(sides)}"
        )
    if roomiest != found.best:
        headline[f"With more room: {mid_sentence(name)}"] = roomiest_cost
        headline |= _with_leeway(found, roomiest, "With more room: ")

    def files() -> dict[str, Content | Document]:
        best = with_values_of(job.document, job.study.set(found.best), found.best)
        tables = {"cells.csv": found.cells, "pareto.csv": front, "best.toml": best}
        return tables if found.complete else tables | {"unexplored.csv": found.unexplored}

    def sections() -> list[page.Html]:
        from ..policy_search.plots import plot_outcome_front

        blocks = explorable_map(found)
        if len(front) > 1:
            caption = "No other thresholds in the box beat any of these on both counts."
            figure = plot_outcome_front(front.loc[:, list(between)])
            blocks += [page.heading("The trade-off"), page.picture(figure, caption)]
        return blocks

    return Outcome(summary, headline, files, sections, [_LEEWAY], finding=_finding(found))


def _with_leeway(found: Atlas, values: Mapping[str, float], prefix: str) -> dict[str, str]:
    names = [prefix + mid_sentence(key_words(key)) if prefix else key_words(key) for key in values]
    texts = map(page.shown_with_leeway, values.values(), found.leeway(values).values())
    return dict(zip(names, texts, strict=True))


def _finding(found: Atlas) -> str:
    cells = f"{counted(len(found.cells), 'course')} of the epidemic"
    opening = (
        f"These thresholds can give {cells}"
        if found.complete
        else f"The part of these thresholds that was explored gives {cells}"
    )
    if not found.feasible:
        return f"{opening}, and none keeps to the constraints."
    among = " under the constraints" if "feasible" in found.cells else ""
    goal = mid_sentence(measure_words(found._goal))
    return f"{opening}, and the minimum of {goal}{among} is {page.shown(found.cost)}."

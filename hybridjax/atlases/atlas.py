"""Every outcome that a box of thresholds can give."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import NumbersLike, Options
from ..arrays import interval, whole
from ..config import warn_if_float32
from ..errors import InputError, brief, listing
from ..notes import warn
from ..parallel.workers import working
from ..simulation.simulate import check_study, has_stochastic_solver, refuse_noise
from ..simulation.status import NAMES, Status
from ..study.goals import Constraint, as_number, constraints, outcome_name, trade_off, with_texts
from ..study.keys import expanded
from ..study.options import options_for
from ..study.ordering import ranges_in_order
from ..study.past import warn_of_changed_past
from ..study.review import review
from ..study.study import Study
from ..sweeps.splitting import why_not_split
from .exploring import Chart, Explorer, Ranges, can_explore
from .result import Atlas, ends_table

if TYPE_CHECKING:
    from distributed import Client

DEFAULTS: Options = {"max_cells": 100_000}

_SIDES_OF_THE_COST = ("infection", "restriction")
_MOST_KEYS = 32
_MOST_CELLS = 10_000_000


def atlas(
    study: Study,
    vary: Mapping[str, NumbersLike] | None = None,
    *,
    minimize: str | None = None,
    subject_to: str | Sequence[str] | None = None,
    max_cells: int | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
) -> Atlas:
    """Divide a box of thresholds into cells, within each of which every decision is the same.

    It takes one run for each cell, and misses none. An argument that is left out comes from the
    study file's `[atlas]` table, or has the default below.

    Args:
        study: Its varied rules must be hard threshold rules that act at decision times.
        vary: `(lower, upper)`, or the text `"LO:HI"`, for a rule's `threshold` or `off_threshold`.
            A key may name one region, and `KEY.*` stands for each.
        minimize: What makes a cell the best, as text for an outcome; the study's cost.
        subject_to: Constraints between two such texts, such as `"peak(U) <= 400"`.
        max_cells: Stop at so many cells, 100,000. The largest boxes are explored first.
        workers: As for `sweep`, like `client` and `progress`.
    """
    check_study(study)
    warn_if_float32()
    given = {"vary": vary, "minimize": minimize, "subject_to": subject_to, "max_cells": max_cells}
    options = DEFAULTS | options_for(study, "atlas", **given)
    most_cells = whole("atlas.max_cells", options["max_cells"], 1, _MOST_CELLS)
    ranges = _checked_ranges(study, options.get("vary"))
    limits = constraints(options.get("subject_to", ()))
    goal = options.get("minimize", "cost")
    between = trade_off(options.get("pareto"))
    if as_number(goal) is not None:
        raise InputError(f"What is minimised must depend on the run; got {brief(goal)}.")
    texts = _texts(study, ranges, goal, limits)
    texts += [text for text in between if text not in _SIDES_OF_THE_COST]
    measured = with_texts(study, texts, keeps_others=True)
    if not can_explore(measured, tuple(ranges)):
        raise InputError(
            f"An atlas cannot split {listing(ranges)}: a rule's watch or respond, or an outcome's "
            "function, reads the threshold itself, so equal decisions need not give equal "
            "outcomes. Sweep it."
        )
    with working(workers, client) as pool:
        explorer = Explorer(measured, ranges, pool)
        chart = explorer.chart(explorer.first_level(), most_cells, progress)

    cells = pd.DataFrame(ends_table(ranges, chart.lower, chart.upper) | _columns(study, chart))
    excess = excess_of(chart, limits)
    if limits:
        cells["feasible"] = excess <= 0
    cells["error"] = chart.error
    cells["status"] = np.array(NAMES, object)[chart.status]
    found = Atlas(
        cells=cells,
        unexplored=pd.DataFrame(ends_table(ranges, *chart.unexplored)),
        edge_error=dict(zip(ranges, chart.edge_error.tolist(), strict=True)),
        _study=study,
        _ranges=dict(ranges),
        _goal=goal,
        _excess=np.where(chart.is_sure | ~chart.is_sure.any(), excess, np.inf),
        _level=chart.level,
    )
    _warn_of(found, chart, limits)
    return found


def _checked_ranges(study: Study, vary: object) -> Ranges:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("Name the thresholds: {KEY: (LO, HI)} in Python, or --vary KEY=LO:HI.")
    if has_stochastic_solver(study):
        raise InputError("An atlas solves the ODE, and this study's solver is stochastic.")
    refuse_noise(study, "An atlas")
    ranges = {key: interval(key, given) for key, given in expanded(study, vary).items()}
    for key in ranges:
        study.get(key)  # a mistyped key gets its own error
        if cause := why_not_split(study, key):
            raise InputError(f"An atlas cannot split {key}: it {cause}. Sweep it, or optimize it.")
    if len(ranges) > _MOST_KEYS:
        raise InputError(f"An atlas takes up to {_MOST_KEYS} thresholds; got {len(ranges)}.")
    ranges, _ = ranges_in_order(study, ranges)
    warn_of_changed_past([study], ranges, "The atlas")
    corners = [{key: ends[side] for key, ends in ranges.items()} for side in (0, 1)]
    review(*map(study.set, corners), varied=tuple(ranges))
    return ranges


def _texts(study: Study, ranges: Ranges, goal: str, limits: list[Constraint]) -> list[str]:
    """What is read off each run, beside the study's own outcomes."""
    if not study._has_compartments:
        if limits or goal not in study.outcomes:
            raise InputError(
                "A study with a plain vector field has no built-in measures. Give it outcomes as "
                "functions, name one as `minimize`, and leave out `subject_to`."
            )
        return []
    rules = filter(str.isidentifier, (key.split(".")[1] for key in ranges))
    times_on = [f"time_on({rule})" for rule in rules]
    times_on = [text for text in times_on if text not in study.outcomes.values()]
    return [*times_on, goal, *(side for limit in limits for side in (limit.smaller, limit.larger))]


def _columns(study: Study, chart: Chart) -> dict[str, np.ndarray]:
    """The measures, with each text under its own name unless it is a plain number."""
    columns = {}
    for name, values in chart.measures.items():
        is_text = name.startswith("(") and name not in study.outcomes
        is_spare = name in _SIDES_OF_THE_COST and name not in study.outcomes
        if is_text and as_number(name) is None:
            columns.setdefault(name[1:-1], values)
        elif not is_text and (study.cost._weighs_restriction or not is_spare):
            columns[name] = values
    return columns


def excess_of(chart: Chart, limits: Sequence[Constraint]) -> np.ndarray:
    """By how much each cell breaks its worst constraint, as a share of that constraint's size."""
    excess = np.zeros(len(chart.error))
    for limit in limits:
        smaller = chart.measures[outcome_name(limit.smaller)]
        larger = chart.measures[outcome_name(limit.larger)]
        excess = np.maximum(excess, (smaller - larger) / (limit.size or np.abs(larger) + 1e-300))
    return excess


def _warn_of(found: Atlas, chart: Chart, limits: list[Constraint]) -> None:
    if not found.complete:
        warn(
            f"The atlas stopped at {len(found.cells):,} cells. {len(found.unexplored):,} boxes, "
            f"{100 * found._share(found.unexplored).sum():.3g}% of the whole, are unexplored, and "
            "a better cell may lie there. Raise max_cells, or narrow the ranges."
        )
    if not found.feasible and limits:
        broken = " and ".join(limit.text for limit in limits)
        warn(f"There is no cell in which {broken}. `best` is the one that comes nearest.")
    advice = {
        Status.PEAK_MISSED: "have a peak that the recorded times miss by over 1%, so that "
        "peak_infected is too low. Record more often, with a smaller timeline.resolution",
        Status.NEGATIVE: 'have a compartment below zero, and the status "negative"',
    }
    for status, text in advice.items():
        if count := np.count_nonzero(chart.status == status):
            warn(f"{count:,} of {len(found.cells):,} cell(s) {text}.")
    in_doubt = found._share(found.cells)[~chart.is_sure].sum()
    if in_doubt > 1e-3:
        warn(
            f"The cells in {100 * in_doubt:.3g}% of the box could not be solved to the tolerance. "
            "Their `status` says why, and none of them is taken for the best."
        )

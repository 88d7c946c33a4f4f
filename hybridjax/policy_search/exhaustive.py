"""Where a search is over a few hard thresholds, their atlas has every outcome, and so the best."""

import numpy as np

from ..atlases.atlas import excess_of
from ..atlases.exploring import Chart, Explorer, can_explore
from ..atlases.result import in_order
from ..notes import warn
from ..parallel.workers import Workers
from ..simulation.error_control import ADAPTIVE
from ..study.goals import constraints, outcome_name
from ..study.review import why_idle
from ..study.study import Study
from ..sweeps.splitting import why_not_split
from .box import Box
from .goal import Goal, Scores, Weights
from .trials import Trials

_MOST_KEYS = 4
_MOST_CELLS = 30_000
_MOST_NUMBERS = 1_500_000_000
"""Over all the steps of all the runs. An atlas that needs more is not small."""
_ADAPTIVE_AS_STEPS = 200
_MOST_IN_DOUBT = 1e-3
"""The share of the box that may lie in cells whose runs are not sure. Those are left out."""
_OWN_COST = outcome_name("the cost function")


def small_atlas(study: Study, box: Box, goal: Goal) -> Chart | None:
    """`None` if the keys have no atlas, or if it is too large or too much in doubt."""
    if len(box.keys) > _MOST_KEYS:
        return None
    if any(why_not_split(study, key) for key in box.keys):
        return None
    if goal.cost is not None:
        study = study.replace(outcomes=dict(study.outcomes) | {_OWN_COST: goal.cost.function})
    if not can_explore(study, box.keys):
        return None
    ranges = dict(zip(box.keys, zip(box.lower, box.upper, strict=True), strict=True))
    explorer = Explorer(study, ranges, Workers.local())
    level = explorer.first_level()
    steps = _ADAPTIVE_AS_STEPS if level.solve.method in ADAPTIVE else level.solve.setting
    sizes = explorer.refiner.sizes
    affordable = int(_MOST_NUMBERS / (steps * sizes.state * sizes.times))
    chart = explorer.chart(level, min(max(affordable, 200), _MOST_CELLS), progress=False)
    shares = np.prod((chart.upper - chart.lower).T / (box.upper - box.lower), axis=1)
    return chart if chart.is_complete and shares[~chart.is_sure].sum() < _MOST_IN_DOUBT else None


def as_trials(chart: Chart, study: Study, box: Box, goal: Goal, weights: Weights) -> Trials:
    """The centre of each cell. The roomiest come first, and so win a tie."""
    room = np.min((chart.upper - chart.lower).T / (box.upper - box.lower), axis=1)
    order = np.argsort(-room, kind="stable")
    order = order[chart.is_sure[order]]
    found = chart.measures
    names = goal.terms or ("infection", "restriction") if goal.cost is None else (_OWN_COST,)
    first, second, *_ = *(found[name] for name in names), np.zeros(len(room))
    excess = excess_of(chart, constraints([limit.text for limit in goal.limits]))
    peak = found["peak_infected"]
    if goal.peak_cap is not None:
        excess = np.maximum(excess, peak / goal.peak_cap - 1)
    scores = Scores(weights[0] * first + weights[1] * second, peak, first, second, excess)

    centres = (chart.lower + chart.upper)[:, order] / 2
    ordered = in_order(study, dict(zip(box.keys, centres, strict=True)))
    points = box.point(np.column_stack(list(ordered.values())))
    zeros = np.zeros(len(order), int)
    hard = Scores(*(values[order] for values in scores))
    return Trials(zeros, np.arange(len(order)), points, 0.0 * zeros, np.nan * zeros, hard)


def warn_of_idle_keys(chart: Chart, study: Study, box: Box) -> None:
    is_flat = all(np.ptp(values[chart.is_sure]) == 0 for values in chart.measures.values())
    for key, lower in zip(box.keys, chart.lower, strict=True):
        if is_flat or np.ptp(lower) == 0:
            reason = why_idle(study, key) or "the cost and the peak are the same over all its range"
            warn(f"{key} changes nothing, so its best value means nothing: {reason}.")

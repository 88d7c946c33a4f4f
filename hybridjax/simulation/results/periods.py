"""When each rule was on in a finished run, and when people were confined."""

import numpy as np

from ...aliases import Numbers
from ...decisions.cost import confinement_level
from ...decisions.record import rules_on
from .arrays import AbstractRun

Period = tuple[float, float]
"""Its start and its end."""


def periods_on(run: AbstractRun) -> dict[str, list[Period]]:
    """For each rule that records it, when it was on anywhere."""
    return {name: _periods(run, on) for name, on in rules_on(run).items()}


def periods_confined(run: AbstractRun) -> list[Period]:
    if not run.study._has_compartments:
        return []
    return _periods(run, confinement_level(run))


def _periods(run: AbstractRun, levels: Numbers) -> list[Period]:
    """Under a smooth switch, more than half counts."""
    starts = np.asarray(run.decision_times).tolist()
    ends = [*starts[1:], float(run.study.timeline.end)]
    is_on = np.asarray(levels).reshape(len(starts), -1).max(axis=1) > 0.5
    periods: list[Period] = []
    for start, end, on in zip(starts, ends, is_on, strict=True):
        if not on or end <= start:
            continue
        if periods and periods[-1][1] == start:
            start, _ = periods.pop()
        periods.append((start, end))
    return periods

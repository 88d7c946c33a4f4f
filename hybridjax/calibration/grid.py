"""The times at which a fit solves the model."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..study.study import Study
from .data.observations import Series, shortest_period

_MOST_STEPS = 100_000


def usual_step(series: Sequence[Series]) -> float:
    """The shortest reporting period, or a day; or an eighth of a period that is over a month."""
    period = shortest_period(series)
    return min(period, 1.0) if period <= 31 else period / 8


def grid_for(series: Sequence[Series], start: float, end: float) -> np.ndarray:
    """Every time that a series needs, with long gaps cut to the usual step."""
    step = usual_step(series)
    reports = [one.shown.times for one in series]
    period_starts = [one.starts.clip(start) for one in series if one.starts is not None]
    later = [_later_reports(one.shown, end) for one in series if len(one.times) > 2]
    times = np.unique(np.concatenate([[start, end], *reports, *period_starts, *later]))
    is_distinct = np.append(True, np.diff(times) > 1e-9 * step)  # the rest differ by rounding
    times = times[is_distinct]

    steps_in_gaps = np.ceil(np.diff(times) / step - 1e-9).astype(int).clip(min=1)
    if steps_in_gaps.sum() > _MOST_STEPS:
        raise InputError(
            f"The data run to time {end:g} and the study starts at {start:g}, which would take "
            f"{steps_in_gaps.sum():,} steps; the limit is {_MOST_STEPS:,}. "
            "Are the data on the study's clock?"
        )
    filled = [
        np.linspace(left, right, steps, endpoint=False)
        for left, right, steps in zip(times[:-1], times[1:], steps_in_gaps, strict=True)
    ]
    return np.concatenate([*filled, times[-1:]])


def _later_reports(series: Series, end: float) -> np.ndarray:
    """Those that a forecast will read."""
    count = min(math.ceil((end - series.times[-1]) / series.period) + 1, _MOST_STEPS)
    times = series.periods_after(series.times[-1], np.arange(1, max(count, 1) + 1))
    return times[times < end]


def uses_decision_times(study: Study) -> bool:
    """Whether a rule decides at the timeline's times, as all do but schedules."""
    return any(rule._follows_timeline for rule in study.policy.rules)


def extended_to(study: Study, end: float) -> Study:
    """The study, with its timeline carried on at its last spacing until it reaches `end`."""
    timeline = study.timeline
    if end <= timeline.end:
        return study
    if timeline.every is not None:
        return study.replace(timeline=timeline.replace(end=end))
    times = np.asarray(timeline.times)
    if uses_decision_times(study):
        gap = times[-1] - times[-2]
        count = math.ceil((end - times[-1]) / gap)
        times = np.append(times, times[-1] + gap * np.arange(1, count + 1))
    else:
        times = np.append(times[:-1], end)
    return study.replace(timeline=timeline.replace(times=times))

"""A study and its data as they could have been known at a past origin."""

from collections.abc import Collection

import numpy as np

from ..calibration.data.observations import Data, Series
from ..calibration.known_schedules import own_schedules
from ..decisions.policy import Policy
from ..decisions.schedule import FITTED, Schedule
from ..notes import warn
from ..study.study import Study


def as_of(series: Series, time: float) -> Series:
    """As it would have been read when only the rows up to this time were out."""
    times, values = series.published
    count = np.searchsorted(times, time + 1e-9)
    return series.holding(times[:count], values[:count])


def last_published(data: Data) -> float:
    """After `data.end`, if the last rows are zeros that await their batch."""
    return max(float(series.published[0][-1]) for series in data.series)


def without_fitted(study: Study, piecewise: Collection[str]) -> Study:
    """For a backtest. Even the early values of a fitted schedule owe something to later data."""
    fitted = {name: rule for name, rule in study.policy.items() if name.startswith(FITTED)}
    fitted = {name: rule for name, rule in fitted.items() if isinstance(rule, Schedule)}
    for name, schedule in fitted.items():
        for key in set(schedule.values).difference(piecewise):
            warn(
                f"policy.{name} was fitted to later data too, so the backtest leaves it out, and "
                f"{key} keeps the study's own value. To let it change, make it piecewise."
            )
    rules = {name: rule for name, rule in study.policy.items() if name not in fitted}
    return study.replace(policy=Policy(**rules))


def as_known_at(study: Study, origin: float) -> Study:
    """With each schedule's later entries put off until after the end."""
    rules = dict(study.policy.items())
    for name, schedule in own_schedules(study.policy):
        times = np.asarray(schedule.times, float)
        never = max(times[-1], float(study.timeline.end)) + 1 + np.arange(len(times))
        rules[name] = schedule._replaced(times=np.where(times > origin, never, times))
    return study.replace(policy=Policy(**rules))

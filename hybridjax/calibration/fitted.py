"""The study that a fit hands on."""

import math

import numpy as np

from ..study.study import Study
from .forward import Forward
from .grid import uses_decision_times, usual_step
from .known_schedules import plans_after
from .unknowns import Point

_MOST_DECISIONS = 10_000


def fitted_study(forward: Forward, point: Point, keeps_plans: bool) -> Study:
    """The study at the fitted values, with decision times for any rule that is added to it."""
    study = forward.unknowns.applied(forward.study, point, np)
    if keeps_plans:
        plans = plans_after(forward.study.policy, forward.unknowns.piecewise_names, forward.end)
        study = study.replace(policy=study.policy.replace(**plans))
    timeline = study.timeline
    if timeline.steps > 1 or uses_decision_times(study):
        gaps = np.diff(timeline.times)
        is_even = timeline.every is None and np.allclose(gaps, gaps[0], rtol=1e-12, atol=0)
        # With `every`, a later end adds decisions, and does not stretch those that were fitted.
        return study.replace(timeline=timeline.replace(every=gaps.mean())) if is_even else study
    step = usual_step(forward.series)
    steps_between_decisions = math.ceil((timeline.end - timeline.start) / step / _MOST_DECISIONS)
    return study.replace(timeline=timeline.replace(every=step * steps_between_decisions))

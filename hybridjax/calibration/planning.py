"""A plan: the fitted study from the end of the data on, with the drift that the fit learnt."""

import numpy as np

from ..aliases import NumbersLike
from ..arrays import number
from ..decisions.drift import Drift
from ..decisions.record import rules_on
from ..decisions.rule import AbstractRule
from ..decisions.tiers import Tiers
from ..decisions.when import When
from ..errors import InputError, brief
from ..notes import silenced
from ..study.options import options_for
from ..study.study import Study
from .constants import PULL_BACK_DAYS, STEP_FREEDOM
from .free import Unknown
from .grid import extended_to, usual_step
from .known_schedules import own_schedules
from .objective import Objective
from .problem import checked_problem


def checked_until(study: Study, until: NumbersLike, today: float) -> float:
    end = float(number("until", study.timeline._on_clock("until", until), -np.inf))
    if end <= today:
        last = str(study.timeline._calendar.dates([today])[0])[:10]
        raise InputError(f"until must be after the data, which end at {last}; got {brief(until)}.")
    return end


def check_can_plan(study: Study, until: NumbersLike) -> None:
    """Before a study file's fit, which may take long."""
    options = options_for(study, "fit")
    if options.get("window") is not None:
        raise InputError("A sliding window gives no plan. Fit with smooth values or breakpoints.")
    with silenced():
        problem = checked_problem(study, options.get("observations"), options.get("free"))
    checked_until(problem.study, until, problem.data.end)


def plan_of(study: Study, objective: Objective, until: NumbersLike) -> Study:
    """`study` is the fitted one."""
    today = objective.forward.end
    end = checked_until(study, until, today)
    rules = {name: _with_its_past(name, rule, objective) for name, rule in study.policy.items()}
    timeline = extended_to(study, end).timeline
    resolution = timeline.resolution or usual_step(objective.series)
    if timeline.every is None:
        timeline = timeline.replace(times=[*timeline.times[timeline.times < end], end], today=today)
    timeline = timeline.replace(end=end, today=today, resolution=resolution)
    drift = learnt_drift(objective) | study.drift
    return study.replace(timeline=timeline, policy=study.policy.replace(**rules), drift=drift)


def _with_its_past(name: str, rule: AbstractRule, objective: Objective) -> AbstractRule:
    """A rule that acted during the data is given its own start, or it would wait for today."""
    forward = objective.forward
    first = forward.study.timeline._counted_from
    if first >= forward.end or getattr(rule, "not_before", None) is not None:
        return rule
    if not rule._minds_today:
        raise InputError(
            f"policy.{name} acted during the data, and a plan would keep it idle until today. Only "
            "schedules, tiers and threshold rules can be part of a plan's past."
        )
    if isinstance(rule, When | Tiers):
        run = forward.run(objective.point)
        if not np.asarray(rules_on(run)[name])[np.asarray(run.decision_times) < forward.end].any():
            return rule
    return rule._replaced(not_before=first) if hasattr(rule, "not_before") else rule


def learnt_drift(objective: Objective) -> dict[str, Drift]:
    """For each smooth parameter. Its Gaussian steps have the variance of the fit's Student's t."""
    smooth = [one for one in objective.forward.unknowns.piecewise if one.smooth]
    found = {one.name: _drift_of(objective, one) for one in smooth}
    return {name: drift for name, drift in found.items() if drift is not None}


def _drift_of(objective: Objective, unknown: Unknown) -> Drift | None:
    forward, prior = objective.forward, objective.prior
    groups = [at for at, one in enumerate(prior.groups) if one.is_step and one.name == unknown.name]
    if not groups or objective.layout.every is None:
        return None
    every = objective.layout.every * max(round((unknown.step or 0) / objective.layout.every), 1)
    # A step at which the study's own schedule changes the value is an intervention.
    schedules = [
        one for _, one in own_schedules(forward.study.policy) if unknown.name in one.values
    ]
    declared = np.concatenate([[np.inf], *(one.times for one in schedules)])
    is_drift = np.abs(prior.step_times[:, None] - declared).min(axis=1) >= every
    sizes = {
        prior.groups[at].is_deviation: prior.spread_of(
            objective.unknowns, is_drift & (prior.group_of == at)
        )
        for at in groups
    }
    [positions] = [at for one, at in forward.unknowns.positions(objective.point) if one is unknown]
    coordinates = objective.point.flat()[positions]
    scale = float(np.hypot(sizes[False], sizes.get(True, 0.0)))
    sd, shared = scale * (STEP_FREEDOM / (STEP_FREEDOM - 2)) ** 0.5, (sizes[False] / scale) ** 2
    if unknown.by == "region" and not unknown.pooled:
        shared = _mean_correlation(np.diff(coordinates, axis=0))
    # As in the fit, no step is let go beyond a factor of e.
    # The walk may be on another scale than the logarithm, as that of a share is.
    latest = coordinates[-1]
    with np.errstate(all="ignore"):
        slope = np.abs(unknown.value(latest + 1e-6) / unknown.value(latest) - 1).mean() / 1e-6
    half_life = PULL_BACK_DAYS / forward.study.timeline._calendar.days
    return Drift(round(min(sd * slope, 1.0), 4), every, half_life, round(shared, 3))


def _mean_correlation(steps: np.ndarray) -> float:
    """Of two regions' steps, round their known mean of 0."""
    regions, squares = steps.shape[1], np.sum(steps**2)
    if regions < 2 or not squares:
        return 1.0
    return float(np.clip((np.sum(steps.sum(axis=1) ** 2) / squares - 1) / (regions - 1), 0, 1))

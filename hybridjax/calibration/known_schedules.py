"""A study's own schedules in a fit. They are kept, except where a piecewise value replaces them."""

from collections.abc import Collection, Iterator

import numpy as np

from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import FITTED, Schedule
from ..notes import warn
from ..study.study import Study


def rules_beside(policy: Policy, piecewise: Collection[str]) -> dict[str, AbstractRule]:
    """The policy's rules, less what its schedules say of the piecewise parameters."""
    rules = {}
    for name, rule in policy.items():
        if name == FITTED and piecewise:
            name = f"{name}_before"
        if not isinstance(rule, Schedule):
            rules[name] = rule
            continue
        kept = {key: rows for key, rows in rule.values.items() if key not in piecewise}
        if kept:
            rules[name] = Schedule(rule.times, region=rule.region, _values=kept)
    return rules


def plans_after(policy: Policy, piecewise: Collection[str], end: float) -> dict[str, Schedule]:
    """What the schedules say of the piecewise parameters after the data, where a fit is silent."""
    plans = {}
    for name, schedule in own_schedules(policy):
        is_later = np.asarray(schedule.times) >= end
        values = {key: rows[is_later] for key, rows in schedule.values.items() if key in piecewise}
        if not values or not is_later.any():
            continue
        # If the schedule sets other parameters too, what is left of it keeps the name.
        is_whole = len(values) == len(schedule.values)
        plan_name = name if is_whole else f"{name}_after"
        plans[plan_name] = Schedule(
            schedule.times[is_later], region=schedule.region, _values=values
        )
    return plans


def warn_of_replaced(study: Study, piecewise: Collection[str], end: float) -> None:
    for name, schedule in own_schedules(study.policy):
        for key in schedule.values:
            if key in piecewise and schedule.times[0] < end:
                warn(
                    f"{key} is piecewise, so the fitted values take the place of those in "
                    f"policy.{name}. To keep that schedule, fit one constant {key}, or let the "
                    "schedule set a factor of its own on the rate."
                )


def own_schedules(policy: Policy) -> Iterator[tuple[str, Schedule]]:
    """All but an earlier fit's, which is there to be replaced."""
    for name, rule in policy.items():
        if isinstance(rule, Schedule) and name != FITTED:
            yield name, rule

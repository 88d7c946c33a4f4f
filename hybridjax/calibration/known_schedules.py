"""A study's own schedules in a fit. They are kept, except where a piecewise value takes their place."""

from collections.abc import Collection

import numpy as np

from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..notes import warn
from ..study.study import Study

FITTED = "fitted"
"""The name of the schedule of piecewise values."""


def rules_beside(policy: Policy, piecewise: Collection[str]) -> dict[str, AbstractRule]:
    """The policy's rules, less what its schedules say of the piecewise parameters."""
    rules = {}
    for name, rule in policy.items():
        name = f"{name}_before" if name == FITTED and piecewise else name
        if not isinstance(rule, Schedule):
            rules[name] = rule
        elif kept := {key: rows for key, rows in rule.values.items() if key not in piecewise}:
            rules[name] = Schedule(rule.times, region=rule.region, **kept)
    return rules


def plans_after(policy: Policy, piecewise: Collection[str], end: float) -> dict[str, Schedule]:
    """What the schedules say of the piecewise parameters after the data's end, where a fit has nothing to say."""
    plans = {}
    for name, rule in policy.items():
        if (
            isinstance(rule, Schedule)
            and name != FITTED
            and (later := np.asarray(rule.times) >= end).any()
        ):
            values = {key: rows[later] for key, rows in rule.values.items() if key in piecewise}
            if values:
                is_whole = len(values) == len(rule.values)
                plans[name if is_whole else f"{name}_after"] = Schedule(
                    rule.times[later], region=rule.region, **values
                )
    return plans


def warn_of_replaced(study: Study, piecewise: Collection[str], end: float) -> None:
    """An earlier fit's schedule is there to be replaced."""
    for name, rule in study.policy.items():
        if isinstance(rule, Schedule) and name != FITTED and rule.times[0] < end:
            for key in (key for key in rule.values if key in piecewise):
                warn(
                    f"{key} is piecewise, so the fitted values take the place of those in policy.{name}. To keep that "
                    f"schedule, fit one constant {key}, or let the schedule set a factor of its own on the rate."
                )

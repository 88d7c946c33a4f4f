"""Which of a study's keys reach into its past."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..decisions.schedule import FITTED, Schedule
from ..errors import listing
from ..notes import warn
from .keys import entries_at
from .study import Study

_FEWEST_STEPS = 5
"""Fewer even intervals are a user's own breakpoints, and no walk."""


def changes_the_past(study: Study, key: str) -> bool:
    """False only if it is certain that the run up to today does not depend on the key."""
    today = study.timeline.today
    table, name, field, *_ = [*key.split("."), "", ""]
    if today is None or today <= study.timeline.start:
        return False
    if table == "parameters":
        return name in study._read or not study._has_compartments or _is_watched(study, name)
    if table != "policy":
        return table in {"initial", "inputs", "network", "strata"}
    rule = dict(study.policy.items()).get(name)
    if isinstance(rule, Schedule):
        is_set = entries_at(study, key.removesuffix(".*")) if field else np.asarray(True)
        by_time = is_set.reshape(len(is_set), -1).any(axis=1) if is_set.ndim else is_set
        return bool(np.any(by_time & (rule.times < today)))
    first = getattr(rule, "not_before", None)
    return first is not None and bool(first < today)


def _is_watched(study: Study, parameter: str) -> bool:
    """By what runs before today: travel, reports, and the rules that began earlier."""
    earlier = [
        rule
        for name, rule in study._rules.items()
        if name not in study.policy.names or changes_the_past(study, f"policy.{name}")
    ]
    is_travel = parameter in study._travel.names(study.model.living)
    return is_travel or any(rule._reads(parameter) for rule in earlier)


def warn_of_frozen(study: Study) -> None:
    """Of each value that a fit found to move at every step, and that then stands still."""
    rule = dict(study.policy.items()).get(FITTED)
    if not isinstance(rule, Schedule) or len(rule.times) < _FEWEST_STEPS:
        return
    gaps = np.diff(rule.times)[1:]
    if np.ptp(gaps) > 1e-6 * gaps[0] or study.timeline.end <= rule.times[-1] + 2 * gaps[0]:
        return
    for name, values in rule.values.items():
        moves = np.diff(values, axis=0).reshape(len(values) - 1, -1).any(axis=1).mean() > 0.5
        if moves and name not in study.drift:
            warn(
                f"The fit found that {name} keeps moving, and this study holds it still after the "
                "data, so the probability is likely too high. Use the plan, from `fit.plan(until)` "
                f"or --until, or give drift.{name}."
            )


def reaching_back(studies: Sequence[Study], keys: Iterable[str]) -> list[str]:
    """The keys that change the past of any of these, such as the corners of a search."""
    return [key for key in keys if any(changes_the_past(study, key) for study in studies)]


def warn_of_changed_past(studies: Sequence[Study], keys: Iterable[str], owner: str) -> None:
    if found := reaching_back(studies, keys):
        warn(
            f"{owner} sets {listing(found, 5)}, which changes the run before today too, so it may "
            "no longer follow the data. To act from today on, add a rule or a schedule."
        )

"""A study's drift and reports: their checks, and the rules by which the loop runs them."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ..arrays import is_traced
from ..decisions.drift import Walk
from ..decisions.policy import Policy
from ..decisions.reports import Reporter
from ..decisions.setting import CheckedStudy
from ..errors import InputError, brief, one_of, unknown
from ..models.expressions import RESERVED_WORDS, Expression
from .timeline import Timeline

T = TypeVar("T")


def by_name(key: str, given: Mapping[str, T] | None, kind: type[T]) -> dict[str, T]:
    is_table = isinstance(given, Mapping) and all(isinstance(one, kind) for one in given.values())
    if given is not None and not is_table:
        raise InputError(
            f"{key} must be a dict with a {kind.__name__}(...) for each name; got {brief(given)}."
        )
    return dict(sorted((given or {}).items()))  # as JAX would


def known_times(timeline: Timeline, before: tuple[float, ...]) -> tuple[float, ...]:
    """The timeline's times as plain numbers. Compiled code keeps those that it came with."""
    if not is_traced(timeline):
        return tuple(np.asarray(timeline.times, float).tolist())
    if len(before) != timeline.steps + 1:
        raise InputError("With drift or reports, the timeline's times must be plain numbers.")
    return before


def all_rules(study: CheckedStudy) -> Policy:
    """Drift and reports come first, and each rule of the policy waits for today."""
    today = study.timeline.today
    if today is None and not study.drift and not study.reports:
        return study.policy
    rules = {name: rule._from(today) for name, rule in study.policy.items()}
    times = np.array(study._times)
    first = float(times[0] if today is None else today)
    own = {f"drift.{name}": Walk(name, one, times, first) for name, one in study.drift.items()}
    own |= {f"reports.{name}": Reporter(one, times, first) for name, one in study.reports.items()}
    return Policy().replace(**own, **rules)


def check_chance(study: CheckedStudy) -> None:
    parameters = [*study._starting_parameters(), *study.inputs]
    for name in study.drift:
        one_of("parameter", name, parameters, "drift.")
    if study._has_agents and study.timeline.today is not None:
        raise InputError("Flights and towns cannot be combined with timeline.today.")
    if study.reports and not study._has_compartments:
        raise InputError("reports need a compartment Model.")
    known = [*study.model.compartments, *parameters, *RESERVED_WORDS] if study.reports else []
    for name, rule in study.policy.items() if study.reports else ():
        for word in {word for text in rule._texts() for word in text.names}.difference(known):
            one_of(f"name in policy.{name}.measure:", word, [*study.reports, *known])
    for name, report in study.reports.items():
        if name in known or not str(name).isidentifier():
            raise InputError(
                f"A report cannot be called {brief(name)}: choose a word that is free."
            )
        read = report.measure.names if isinstance(report.measure, Expression) else set()
        for word in read.difference(known):
            raise unknown(f"name in reports.{name}.measure:", word, known)
        if read & {"N", "prevalence"} and len(study.regions) > 1:
            _refuse_totals_of(study, name)


def _refuse_totals_of(study: CheckedStudy, report: str) -> None:
    for name, rule in study.policy.items():
        is_total = getattr(rule, "scope", None) == "total"
        if is_total and any(report in text.names for text in rule._texts()):
            raise InputError(
                f"policy.{name} would add up the regions' reports.{report}, which divides by N. "
                f'Report the count, and divide in the rule: measure = "{report} / N".'
            )

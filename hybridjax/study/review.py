"""Before a task runs: warn of whatever in the study would be ignored, or would act by accident."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import is_traced
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..models.background import background_concerns
from ..models.expressions import RESERVED_WORDS, Expression
from ..notes import warn
from .calendar import days_in
from .checking import setting_of
from .keys import parameter_of
from .study import Study


def review(*studies: Study, varied: Iterable[str] = ()) -> None:
    """Warn of what holds for all of the studies, such as the corners of a search.

    Args:
        varied: The keys that the task varies, each of which should change something.
    """
    first, *others = (list(_concerns(study)) for study in studies)
    for concern in first:
        if all(_wording(concern) in map(_wording, other) for other in others):
            warn(concern)
    for key in varied:
        reason = why_idle(studies[0], key)
        if reason is not None:
            warn(f"{key} changes nothing: {reason}.")


def why_idle(study: Study, key: str) -> str | None:
    """Why the value at the key cannot affect a run, if the study alone shows that."""
    parameter = parameter_of(study, key)
    if parameter is None:
        return None
    if not _is_read(study, parameter):
        return f"no rate or rule reads {parameter}"
    return _why_overwritten(study, key)


def warn_of_overwritten(study: Study, keys: Iterable[str]) -> None:
    """Warn of each of these values that a schedule replaces before the run begins."""
    for key in keys:
        reason = _why_overwritten(study, key)
        if reason is not None:
            warn(f"{key} changes nothing: {reason}.")


def _why_overwritten(study: Study, key: str) -> str | None:
    table, parameter, *labels = [*key.split("."), ""]
    rules = study.policy.items() if table == "parameters" else ()
    names_by_region = {
        rule.region: name
        for name, rule in rules
        if isinstance(rule, Schedule) and _sets_from_the_start(study, rule, parameter)
    }
    regions = [label for label in labels if label in study.regions] or study.regions
    if None not in names_by_region and not (regions and names_by_region.keys() >= set(regions)):
        return None
    name = names_by_region.get(None) or names_by_region[regions[0]]
    return (
        f"policy.{name} sets {parameter} from the start. Use policy.{name}.{parameter}.* for all "
        f"of its periods, or policy.{name}.{parameter}.0 for the first"
    )


def _sets_from_the_start(study: Study, rule: Schedule, parameter: str) -> bool:
    if parameter not in rule.values or is_traced((rule, study.timeline)):
        return False
    return bool(rule.times[0] <= study.timeline.start)


def _wording(concern: str) -> str:
    """The sentence without its numbers."""
    return "".join(character for character in concern if character.isalpha())


def _concerns(study: Study) -> Iterator[str]:
    timeline = study.timeline
    if timeline.date is not None and days_in(timeline.unit) is None:
        yield (
            f"timeline.unit is {timeline.unit!r}, whose length is not known, so dates take it for "
            "a day. Use hours, days, weeks, months or years."
        )
    if study.policy.rules:
        setting = setting_of(study)
        for name, rule in study.policy.items():
            for concern in (*_rule_concerns(study, rule), *rule._concerns(setting)):
                yield f"policy.{name} {concern}"
    yield from _chance_concerns(study)
    for name, series in study.inputs.items():
        yield from (f"inputs.{name} {concern}" for concern in series._concerns(timeline))
        if not _is_read(study, name):
            yield f"inputs.{name} changes nothing: no rate, rule or outcome reads it."
    if study.strata is not None and not is_traced((study.strata, study.initial)):
        living = [study.initial[name] for name in study.model.living]
        yield from study.strata._concerns(sum(living, np.zeros(study.shape)))
    if study._has_compartments:
        yield from study.outcomes._concerns(study)
        yield from background_concerns(study.model)
        yield from _shared_totals(study)
        yield from _hidden_parameters(study)
        yield from study.cost._concerns(study.parameters)
    if study._has_travel or study.cost._weighs_confinement:
        yield from study._travel.concerns(study.parameters, study._read)


def _chance_concerns(study: Study) -> Iterator[str]:
    for name, drift in study.drift.items():
        if not _is_read(study, name):
            yield f"drift.{name} changes nothing: no rate or rule reads {name}."
        elif drift.every >= study._times[-1] - (study.timeline.today or study._times[0]):
            yield f"drift.{name} changes nothing: the run ends before its first step."
    for name in study.reports:
        if not any(rule._reads(name) for rule in study.policy.rules):
            yield f'reports.{name} changes nothing: no rule reads it, as measure = "{name}" would.'


def _rule_concerns(study: Study, rule: AbstractRule) -> Iterator[str]:
    """Those that any rule can have."""
    if rule._follows_timeline and study.timeline.steps == 1 and not rule._lives_interval:
        yield (
            "can never act: rules act at the end of each interval of the timeline, and it has only "
            "one. Give timeline.steps, or timeline.every = 1 for a decision in each unit of time."
        )
    timeline = study.timeline
    is_known = rule._follows_timeline and timeline.steps > 1 and not is_traced(timeline)
    if is_known and timeline.times[-2] == timeline.today:
        yield "decides today, and never again. Give timeline.every, the time between decisions."
    for parameter in rule._changes() or ():
        if _is_read(study, parameter):
            continue
        if parameter in study._travel.names(study.model.living):
            yield f"changes {parameter} to no effect: nobody travels, and no rate reads it."
        else:
            yield f"changes {parameter} to no effect: no rate or rule reads it."


def _is_read(study: Study, parameter: str) -> bool:
    """False only if it is certain that nothing reads the parameter."""
    if not study._has_compartments or parameter in study._read:
        return True
    if study.network is not None and parameter in study._travel.names(study.model.living):
        return True
    readers = [study.cost, study.outcomes, *study._rules.rules]
    return any(reader._reads(parameter) for reader in readers)


def _shared_totals(study: Study) -> Iterator[str]:
    """A total for a rollout that differs between the places that share it is no total."""
    if study.strata is None or is_traced((study.parameters, study.inputs)):
        return
    values = {name: value[None] for name, value in study.parameters.items()}
    values |= {name: series.values for name, series in study.inputs.items()}
    for route in study.strata._routes():
        text = route.transfer.people
        axes = [axis + 1 for axis in (*route.shared, route.tier_axis) if axis is not None]
        for name in text.names.intersection(values) if isinstance(text, Expression) else ():
            rows = np.array([np.broadcast_to(row, study.shape) for row in values[name]])
            if np.ptp(rows.reshape(len(rows), *route.sizes, -1), tuple(axes)).any():
                yield (
                    f"The transfer {route.transfer.name!r} shares one total among places, and "
                    f"{name} differs between them. If each has its own, drop `among` and `order`."
                )


def _hidden_parameters(study: Study) -> Iterator[str]:
    texts = [flow.rate for flow in study.model.flows if isinstance(flow.rate, Expression)]
    for name in (*study.parameters, *study.inputs):
        is_hidden = name in RESERVED_WORDS or name in study.model.compartments
        if is_hidden and any(name in text.names for text in texts):
            yield (
                f"In a rate's text, {name} has a meaning of its own and is not parameters.{name}. "
                "Rename that one."
            )

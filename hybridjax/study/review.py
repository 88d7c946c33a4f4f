"""Before a task runs: warn of whatever in the study would be ignored, or would act by accident."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..arrays import is_traced
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..decisions.when import When
from ..models.expressions import Expression
from ..network.travel import CONFINED, GATES
from ..notes import warn
from .calendar import days_in
from .keys import parameter_of
from .study import Study

_WORDS_OF_RATES = ("N", "t", "pi", "infected", "prevalence")


def review(*studies: Study, varied: Iterable[str] = ()) -> None:
    """With several studies, such as the corners of a search, only what holds for all of them is said."""
    first, *others = (list(_concerns(study)) for study in studies)
    for concern in first:
        if all(_subject(concern) in map(_subject, other) for other in others):
            warn(concern)
    for key in varied:
        if reason := why_idle(studies[0], key):
            warn(f"{key} changes nothing: {reason}.")


def why_idle(study: Study, key: str) -> str | None:
    """Why the value at the key cannot affect a run, if the study alone shows that."""
    name = parameter_of(study, key)
    if name is not None and not _is_read(study, name):
        return f"no rate or rule reads {name}"
    if name is None or not key.startswith("parameters."):
        return None
    for rule_name, rule in study.policy.items():
        sets_it = isinstance(rule, Schedule) and name in rule.values and rule.region is None
        if (
            sets_it
            and not is_traced((rule, study.timeline))
            and rule.own_times()[0] <= study.timeline.start
        ):
            return f"policy.{rule_name} sets {name} from the start. Use policy.{rule_name}.{name}.0"
    return None


def _subject(concern: str) -> str:
    """The sentence without its numbers."""
    return "".join(character for character in concern if character.isalpha())


def _concerns(study: Study) -> Iterator[str]:
    timeline = study.timeline
    if timeline.date is not None and days_in(timeline.unit) is None:
        yield (
            f"timeline.unit is {timeline.unit!r}, whose length is not known, so dates take it for a day. "
            "Use hours, days, weeks, months or years."
        )
    if study.policy.rules:
        setting = study._setting()
        for name, rule in study.policy.items():
            for concern in (*_rule_concerns(study, rule), *rule._concerns(setting)):
                yield f"policy.{name} {concern}"
    if study._has_compartments:
        yield from _name_concerns(study)
        if not is_traced(study.cost) and study.cost.protection and "p" not in study.parameters:
            yield "cost.protection is ignored: it weighs the parameter p, and the model has none."


def _rule_concerns(study: Study, rule: AbstractRule) -> Iterator[str]:
    if rule.own_times() is None and study.timeline.steps == 1 and not rule._lives_interval:
        yield (
            "can never act: rules act at the end of each interval of the timeline, and it has only one. "
            "Give timeline.steps, or timeline.every = 1 for a decision in each unit of time."
        )
    for name in rule._changes() or ():
        if not _is_read(study, name):
            is_of_travel = name in _travel_parameters(study)
            reason = (
                "nobody travels, and no rate reads it"
                if is_of_travel
                else "no rate or rule reads it"
            )
            yield f"changes {name} to no effect: {reason}."


def _travel_parameters(study: Study) -> Sequence[str]:
    travel = study._travel
    return [travel.confined, *map(travel.of, GATES), *map(travel.mobility, study.model.living)]


def _is_read(study: Study, name: str) -> bool:
    """False only if it is certain that nothing reads the parameter."""
    if not study._has_compartments or name in study._read:
        return True
    if name in _travel_parameters(study) and study.network is not None:
        return True
    if name == "p" and (is_traced(study.cost) or study.cost.protection):
        return True
    for rule in study.policy.rules:
        measure = rule.measure if isinstance(rule, When) else Expression("0")
        if rule._changes() is None or not isinstance(measure, Expression) or name in measure.names:
            return True
    return False


def _name_concerns(study: Study) -> Iterator[str]:
    texts = [flow.rate for flow in study.model.flows if isinstance(flow.rate, Expression)]
    for name in study.parameters:
        is_hidden = name in _WORDS_OF_RATES or name in study.model.compartments
        if is_hidden and any(name in text.names for text in texts):
            yield f"In a rate's text, {name} has a meaning of its own and is not parameters.{name}. Rename that one."
    value = study.parameters.get(CONFINED, 0.0)
    is_shared = study._travel.confined == CONFINED and CONFINED in study._read
    if is_shared and study._has_travel and not is_traced(value) and np.any(value):
        yield (
            "parameters.confined is read by a rate, and also stops that share of all travel, since a rule may set it. "
            "If it is the model's own, rename it."
        )

"""The table `[policy]` of a study file, which has a table for each rule."""

from collections.abc import Callable
from typing import NamedTuple

from ..agents.flights import Flights
from ..agents.town import Town
from ..aliases import NumbersLike
from ..decisions.closures import Avoidance, Quarantine
from ..decisions.paper import Confinement, Opposition, Protection
from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..decisions.switches import AbstractSwitch, Hard, Sigmoid, StraightThrough
from ..decisions.tiers import Tiers
from ..decisions.when import When
from ..errors import InputError, one_of
from .schema import Reader, check_count, flag, numeric, read, table, text, time_or_date


class _Kind(NamedTuple):
    """A kind of rule: its class, its own keys, and the keys that it must have."""

    build: Callable[..., AbstractRule]
    readers: dict[str, Reader]
    required: tuple[str, ...] = ()


SWITCHES: dict[str, Callable[[NumbersLike], AbstractSwitch]] = {
    "hard": lambda _width: Hard(),
    "sigmoid": Sigmoid,
    "straight-through": StraightThrough,
}
_THRESHOLD_KEYS: dict[str, Reader] = {
    "switch": text,
    "threshold": numeric,
    "off_threshold": numeric,
    "delay": numeric,
    "min_duration": numeric,
    "width": numeric,
    "timing": text,
    "not_before": time_or_date,
}
"""Those that every rule with a threshold takes."""
_THRESHOLD_RULES = {
    "protection": _Kind(
        Protection,
        {"step": numeric, "update": text, "relax": flag},
        required=("threshold", "step"),
    ),
    "quarantine": _Kind(Quarantine, {}, required=("threshold",)),
    "avoidance": _Kind(Avoidance, {}, required=("threshold",)),
    "confinement": _Kind(Confinement, {}, required=("threshold",)),
    "opposition": _Kind(
        Opposition,
        {"step": numeric, "agents": text, "graph": text, "degree": numeric, "rewiring": numeric},
        required=("threshold", "step"),
    ),
    "when": _Kind(
        When,
        {
            "value": numeric,
            "measure": text,
            "parameter": text,
            "update": text,
            "direction": text,
            "scope": text,
        },
        required=("measure", "threshold", "parameter", "value"),
    ),
}
_TIERS = _Kind(
    Tiers,
    dict.fromkeys(["thresholds", "values", "costs", "min_duration", "width"], numeric)
    | dict.fromkeys(["measure", "parameter", "scope", "switch"], text)
    | {"not_before": time_or_date},
    required=("measure", "parameter", "thresholds", "values"),
)
_AGENT_RULES = {
    "flights": _Kind(
        Flights,
        {
            "contagion": text,
            "capacity": numeric,
            "territory": numeric,
            "positions": numeric,
            "speed": numeric,
            "day": numeric,
            "epidemic_days": numeric,
            "fleet": numeric,
        },
    ),
    "town": _Kind(Town, {"residents": numeric, "layout": numeric, "weekday": numeric}),
}
_KINDS = [*_THRESHOLD_RULES, *_AGENT_RULES, "schedule", "tiers"]


def read_policy(key: str, value: object) -> Policy:
    """Rules in the file's order. One that is set to `false` is left out."""
    entries = table(key, value)
    check_count(key, entries)
    if "flights" in entries:  # they go last, so that they see closures
        entries["flights"] = entries.pop("flights")
    rules = {
        name: _rule(f"{key}.{name}", name, entry)
        for name, entry in entries.items()
        if entry is not False
    }
    return Policy().replace(**rules)


def _rule(key: str, name: str, value: object) -> AbstractRule:
    given = table(key, value)
    kind = _pop_kind(key, name, given)
    if kind == "schedule":
        return _schedule(key, given)
    if kind in _AGENT_RULES:
        return _agent_rule(key, kind, given)
    return _threshold_rule(key, kind, given)


def _pop_kind(key: str, name: str, given: dict[str, object]) -> str:
    """By the key `kind`, which is taken out; else by the other keys; else by the rule's name."""

    def has(word: str) -> bool:
        # A list is a schedule's values, for a parameter that happens to have this name.
        return word in given and not isinstance(given[word], list)

    if has("kind"):
        return one_of(f"{key}.kind", given.pop("kind"), _KINDS)
    if has("measure"):
        return "tiers" if {"thresholds", "values"} & set(given) else "when"
    if "times" in given:
        return "schedule"
    return one_of("key", name, _KINDS, "policy.")


def _schedule(key: str, given: dict[str, object]) -> Schedule:
    """Every key but `times` and `region` is a parameter."""
    readers: dict[str, Reader] = dict.fromkeys(given, numeric)
    readers |= {"times": time_or_date, "region": text}
    values = read(key, given, readers, required=("times",))
    times = values.pop("times")
    region = values.pop("region", None)
    return Schedule(times, region=region, _values=values)


def _agent_rule(key: str, kind: str, given: dict[str, object]) -> AbstractRule:
    rule = _AGENT_RULES[kind]
    arguments = read(key, given, rule.readers)
    arguments.pop("epidemic_days", None)  # it needs the whole study, so `load.build` applies it
    return rule.build(**arguments)


def _threshold_rule(key: str, kind: str, given: dict[str, object]) -> AbstractRule:
    rule = _THRESHOLD_RULES.get(kind, _TIERS)
    readers = rule.readers if rule is _TIERS else _THRESHOLD_KEYS | rule.readers
    arguments = read(key, given, readers, rule.required)
    switch = one_of(f"{key}.switch", arguments.pop("switch", "hard"), SWITCHES)
    width = arguments.pop("width", 0.1)
    try:
        return rule.build(switch=SWITCHES[switch](width), **arguments)
    except InputError as error:  # a rule knows its kind, but not the name that the file gave it
        raise InputError(str(error).replace(f"policy.{kind}.", f"{key}.")) from None

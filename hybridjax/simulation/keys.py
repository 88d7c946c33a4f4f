"""Dotted study keys, such as `policy.protection.threshold`, as paths through a `Study`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..arrays import is_traced, number
from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..errors import InputError, brief, one_of
from ..network.network import Network
from .timeline import KEYS, Timeline

_TOP_LEVEL = ["parameters", "initial", "policy", "network", "strata", "timeline", "cost", "seed"]


def changed_fields(study: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """The study's fields with each value at its key. Every object on a path is built, and so checked, again."""
    fields = {name: getattr(study, name) for name in _TOP_LEVEL}
    for key, value in values.items():
        fields = _with_key(study, fields, key, value)
    return fields


def _with_key(study: Any, fields: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    if not isinstance(key, str):
        raise InputError(f"A study key is a dotted name such as 'parameters.beta'; got {brief(key)}.")

    def descend(node: Any, done: str, rest: str, by_time: bool) -> Any:
        children = _children(node)
        if children is None and node is not None:
            if done == "network.mobility.":
                return descend(dict.fromkeys(study.model.living, node), done, rest, by_time)
            return _with_entry(node, done, rest, value, None if by_time else study)
        name, _, rest = rest.partition(".")
        if done == "network.mobility." and name in study.model.living:
            children = {name: np.zeros(()), **(children or {})}
        child = (children or {})[one_of("key", name, children or {}, done)]
        if rest:
            child = descend(child, f"{done}{name}.", rest, isinstance(node, Schedule | Timeline))
        elif dataclasses.is_dataclass(child) and not dataclasses.is_dataclass(value):
            raise InputError(f"{key} is a table, not a value. Name a key inside it.")
        else:
            child = value
        assert node is not None
        change: dict[str, Any] = {name: child}
        if isinstance(node, Mapping):
            return {**node, **change}
        if isinstance(node, Policy | Timeline | Network):
            return node.replace(**change)
        if isinstance(node, AbstractRule):
            return node._replaced(**change)
        return dataclasses.replace(node, **change)

    return descend(fields, "", key, False)


def shapes_the_run(key: str) -> bool:
    """Whether the key moves the times at which the solver stops, which a batch of runs must share."""
    parts = str(key).split(".")
    return parts[0] == "timeline" or (parts[0] == "policy" and parts[2:3] == ["times"])


def _children(node: Any) -> Mapping[str, Any] | None:
    if isinstance(node, Mapping):
        return node
    if isinstance(node, Policy):
        return dict(node.items())
    if isinstance(node, Schedule):
        return {"times": node.times} | node.values
    if isinstance(node, Timeline):
        return {name: getattr(node, name) for name in KEYS}
    if isinstance(node, Network):
        return {"mobility": node.mobility, "weights": node.weights}
    if dataclasses.is_dataclass(node):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    return None


def _with_entry(array: Any, done: str, label: str, value: Any, study: Any) -> Any:
    chosen, value = _entry(array, done, label, study), number(done + label, value, -np.inf)
    return (jnp if is_traced((array, value)) else np).where(chosen, value, array)


def _entry(array: Any, done: str, label: str, study: Any) -> np.ndarray:
    """A mask for one region or stratum of a value, or else for one position on its first axis."""
    if study is None or not study.regions or done.startswith(("network.", "strata.")):
        positions = [str(position) for position in range(len(array) if np.ndim(array) else 0)]
        chosen = np.array(positions) == one_of("position", label, positions, done)
        return chosen.reshape(-1, *(1,) * (np.ndim(array) - 1))
    strata = study.strata.names if study.strata else ()
    one_of("region or stratum" if strata else "region", label, [*study.regions, *strata], done)
    return np.array(study.regions) == label if label in study.regions else np.array(strata)[:, None] == label


def value_at(study: Any, key: str) -> Any:
    node, done, rest, owner = {name: getattr(study, name) for name in _TOP_LEVEL}, "", key, study
    while rest:
        children = _children(node)
        if children is None and node is not None:
            if done == "network.mobility.":
                return node
            chosen, values = np.broadcast_arrays(_entry(node, done, rest, owner), np.asarray(node))
            return values[chosen].squeeze()
        owner = None if isinstance(node, Schedule | Timeline) else study
        name, _, rest = rest.partition(".")
        node, done = (children or {})[one_of("key", name, children or {}, done)], f"{done}{name}."
    return node

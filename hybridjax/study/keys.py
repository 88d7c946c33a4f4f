"""Dotted study keys, such as `policy.protection.threshold`, as paths through a `Study`."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..errors import InputError, brief, one_of
from ..network.network import Network
from .entries import Layout, entry_at, entry_names, with_entry
from .timeline import KEYS, Timeline

if TYPE_CHECKING:
    from .study import Study

T = TypeVar("T")

_TOP_LEVEL = ["parameters", "initial", "policy", "network", "strata", "timeline", "cost", "seed"]
_MOBILITY = "network.mobility"


def with_values(study: "Study", values: Mapping[str, Any]) -> "Study":
    """The study with each value at its key. Every object on a path is built, and so checked, again."""
    fields, done = _fields(study), set[str]()
    for key, value in expanded(study, values).items():
        # A value that was given whole must be aligned before a later key can reach inside it.
        if any(key[:at] in done for at, character in enumerate(key) if character == "."):
            study, done = _rebuilt(study, fields), set()
            fields = _fields(study)
        fields = _with_key(study, fields, None, "", key, value)
        done.add(key)
    return _rebuilt(study, fields)


def _rebuilt(study: "Study", fields: Mapping[str, Any]) -> "Study":
    return study.replace(
        **{name: value for name, value in fields.items() if value is not getattr(study, name)}
    )


def value_at(study: "Study", key: str) -> Any:
    node, layout, done, rest = _reached(study, key)
    if rest:
        return node if done == _MOBILITY else entry_at(node, layout, done, rest)
    is_by_region = (
        layout.places is not None
        and np.shape(node)[layout.positions : -1] == (1,) < np.shape(node)[-1:]
    )
    return node[..., 0, :] if is_by_region else node


def expanded(study: "Study", values: Mapping[str, T]) -> dict[str, T]:
    """With `KEY.*` replaced by the key of each entry. An entry that is also named by itself keeps its own value."""
    found = {}
    for key, value in values.items():
        if not isinstance(key, str):
            raise InputError(
                f"A study key is a dotted name such as 'parameters.beta'; got {brief(key)}."
            )
        if key.endswith(".*"):
            found |= {entry: value for entry in _entry_keys(study, key[:-2]) if entry not in values}
        else:
            found[key] = value
    return found


def unambiguous(study: "Study", key: str) -> Any:
    """The value at a key, in a shape that `Study.set` cannot take for another axis."""
    node, layout, done, rest = _reached(study, key)
    if not rest or done == _MOBILITY:
        return node
    entry, places = entry_at(node, layout, done, rest), np.shape(node)[layout.positions :]
    return (
        entry.reshape(places) if entry.size == math.prod(places) > 1 and layout.positions else entry
    )


def parameter_of(study: "Study", key: str) -> str | None:
    """The parameter whose value the key holds: in the study's own table, or in a schedule."""
    table, name, field, *_ = [*key.split("."), "", ""]
    if table == "parameters":
        return name
    rule = dict(study.policy.items()).get(name) if table == "policy" else None
    return field if isinstance(rule, Schedule) and field in rule.values else None


def shapes_the_run(key: str) -> bool:
    """Whether the key moves the times at which the solver stops, which a batch of runs must share."""
    parts = str(key).split(".")
    return parts[0] == "timeline" or (parts[0] == "policy" and parts[2:3] == ["times"])


def _fields(study: "Study") -> dict[str, Any]:
    return {name: getattr(study, name) for name in _TOP_LEVEL}


def _children(node: Any) -> Mapping[str, Any] | None:
    """`None` for a value; a table that the study lacks has no children."""
    if node is None:
        return {}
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


def _layout(study: "Study", owner: Any, key: str, value: Any) -> Layout:
    """What the axes are of the value at `key`, which `owner` holds."""
    shape, name = getattr(value, "shape", ()), key.rpartition(".")[2]
    if not study._has_compartments or not key.startswith(("parameters.", "initial.", "policy.")):
        return Layout(len(shape))
    if not isinstance(owner, AbstractRule):
        return Layout(0, study._places)
    placed = owner._placed().get(name)
    if placed is not None and placed.value is value:
        return Layout(placed.by_time, placed.among(study._places))
    # Of a value in a user's own rule, only the shape can tell.
    fits = placed is None and name != "times" and shape in {(), study.shape[-1:], study.shape}
    return Layout(0, study._places) if fits else Layout(len(shape))


def _reached(study: "Study", key: str) -> tuple[Any, Layout, str, str]:
    """The last table or value on the key's path, its layout, its own key, and what is left of `key`."""
    owner, node, done, rest = None, _fields(study), "", key
    while rest and (children := _children(node)) is not None:
        name, _, rest = rest.partition(".")
        owner, node = node, children[one_of("key", name, children, done and f"{done}.")]
        done = f"{done}.{name}" if done else name
    return node, _layout(study, owner, done, node), done, rest


def _entry_keys(study: "Study", key: str) -> Iterable[str]:
    node, layout, done, rest = _reached(study, key)
    if rest:
        whole = (f"{done}.{name}" for name in entry_names(node, layout))
        keys = [entry for entry in whole if entry.startswith(f"{key}.")]
    elif key == _MOBILITY:
        keys = [
            f"{key}.{name}" for name in (node if isinstance(node, Mapping) else study.model.living)
        ]
    else:
        keys = (
            [f"{key}.{name}" for name in entry_names(node, layout)]
            if _children(node) is None
            else []
        )
    if not keys:
        raise InputError(f"{key}.* stands for each entry of a list, and {key} is not one.")
    return keys


def _with_key(study: "Study", node: Any, owner: Any, done: str, rest: str, value: Any) -> Any:
    """`node`, which is at the key `done`, with `value` at the rest of the key."""
    if done == _MOBILITY and not isinstance(node, Mapping):
        node = dict.fromkeys(study.model.living, node)
    children = _children(node)
    if children is None:
        return with_entry(node, _layout(study, owner, done, node), done, rest, value)

    name, _, rest = rest.partition(".")
    if done == _MOBILITY and name in study.model.living:
        children = {name: np.zeros(()), **children}
    child = children[one_of("key", name, children, done and f"{done}.")]
    key = f"{done}.{name}" if done else name
    if rest:
        value = _with_key(study, child, node, key, rest, value)
    elif dataclasses.is_dataclass(child) and not dataclasses.is_dataclass(value):
        raise InputError(f"{key} is a table, not a value. Name a key inside it.")

    change: dict[str, Any] = {name: value}
    if isinstance(node, Mapping):
        return {**node, **change}
    if isinstance(node, Policy | Timeline | Network):
        return node.replace(**change)
    if isinstance(node, AbstractRule):
        return node._replaced(**change)
    return dataclasses.replace(node, **change)

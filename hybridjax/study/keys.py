"""Dotted study keys, such as `policy.protection.threshold`, as paths through a study."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..aliases import KeyValues, Numbers, PlaceValue, PyTree
from ..arrays import has_dates
from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..decisions.threshold import CHECKS_ORDER, AbstractThresholdRule
from ..decisions.tiers import Tiers
from ..errors import InputError, brief, one_of
from ..models.expressions import Expression
from ..models.model import Model
from ..models.reads import parameter_names
from ..models.strata import Strata
from ..network.network import Network
from .description import AbstractStudy
from .entries import Layout, entry_at, entry_names, with_entry
from .inputs import Input
from .timeline import KEYS, Timeline

T = TypeVar("T")
StudyT = TypeVar("StudyT", bound=AbstractStudy)

_TOP_LEVEL = [
    "parameters",
    "initial",
    "inputs",
    "policy",
    "network",
    "strata",
    "timeline",
    "cost",
    "outcomes",
    "seed",
    "drift",
    "reports",
]
_BY_PLACE = ("parameters.", "initial.", "inputs.", "policy.")
_MOBILITY = "network.mobility"
_CLOCK = ("timeline.date", "timeline.unit")
_TAKES_TIME = re.compile(
    r"(timeline\.(start|end|times|today)|policy\.[^.]+\.(times|not_before)|parameters)(\..+)?"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")
_REMOVABLE = {"policy": "rule", "outcomes": "outcome", "drift": "drift", "reports": "report"}
_ONLY_IN_FILES = {"model", "regions", "title", "solver", "analyze", "atlas", "backtest", "compare"}
_ONLY_IN_FILES |= {"ensemble", "fit", "forecast", "optimize", "project", "sobol", "sweep"}
_ONLY_IN_FILES |= {"topology"}


class _Reached(NamedTuple):
    """The last table or value on a key's path."""

    node: PyTree
    layout: Layout
    key: str
    """The node's own key."""
    rest: str
    """What is left, which picks entries out of a value."""


def with_values(study: StudyT, values: KeyValues) -> StudyT:
    """The study with each value at its key. Every object on a path is built, and checked, again."""
    clock = {key: values[key] for key in _CLOCK if key in values}
    if clock and any(has_dates(values[key]) for key in values if key not in clock):
        study = with_values(study, clock)  # the other dates are on the new clock
    fields = _fields(study)
    pending: set[str] = set()
    for key, value in expanded(study, values).items():
        # A value that was given whole must be aligned before a later key can reach inside it.
        prefixes = {key[:at] for at, character in enumerate(key) if character == "."}
        if prefixes & pending:
            study = _rebuilt(study, fields)
            fields, pending = _fields(study), set()
        with _setting(study, key):
            fields = _with_top_key(study, fields, key, value)
        pending.add(key)
    if isinstance(policy := fields["policy"], Policy) and policy is not study.policy:
        for name, rule in policy.items():
            if isinstance(rule, AbstractThresholdRule | Tiers):
                rule._check_order(f"policy.{name}")
    return _rebuilt(study, fields)


@contextlib.contextmanager
def _setting(study: AbstractStudy, key: str) -> Iterator[None]:
    """A rule knows its kind, but not its name in the policy, nor that more keys may follow."""
    token = CHECKS_ORDER.set(False)
    try:
        yield
    except InputError as error:
        table, name, *_ = [*key.split("."), ""]
        rule = dict(study.policy.items()).get(name) if table == "policy" else None
        if table in {"drift", "reports"} and str(error).startswith(f"{table}."):
            own = str(error).removeprefix(f"{table}.").removeprefix(f"{name}.")
            raise InputError(f"{table}.{name}.{own}") from None
        if not isinstance(rule, AbstractThresholdRule | Tiers):
            raise
        raise InputError(str(error).replace(f"{rule._key}.", f"policy.{name}.")) from None
    finally:
        CHECKS_ORDER.reset(token)


def value_at(study: AbstractStudy, key: str) -> Numbers:
    node, layout, own_key, rest = _reached(study, key)
    if rest:
        return node if own_key == _MOBILITY else entry_at(node, layout, own_key, rest)
    if layout.places is None:
        return node
    # A value by region may be kept with an axis of one stratum, which is of no use to the user.
    shape = np.shape(node)[layout.positions :]
    has_spare_axis = len(shape) == 2 and shape[0] == 1 and shape[1] > 1
    return node[..., 0, :] if has_spare_axis else node


def unambiguous(study: AbstractStudy, key: str) -> Numbers:
    """The value at a key, in a shape that `Study.set` cannot take for another axis."""
    node, layout, own_key, rest = _reached(study, key)
    if not rest or own_key == _MOBILITY:
        return node
    entry = entry_at(node, layout, own_key, rest)
    shape = np.shape(node)[layout.positions :]
    is_whole_row = layout.positions > 0 and entry.size == math.prod(shape) > 1
    return entry.reshape(shape) if is_whole_row else entry


def entries_at(study: AbstractStudy, key: str) -> np.ndarray:
    """Which entries of a value the key sets, in a shape that broadcasts with that value."""
    node, layout, own_key, rest = _reached(study, key)
    if not rest:
        return np.asarray(True)
    return np.asarray(with_entry(np.zeros(np.shape(node)), layout, own_key, rest, 1.0)) > 0


def expanded(study: AbstractStudy, values: Mapping[str, T]) -> dict[str, T]:
    """With `KEY.*` replaced by the key of each entry that is not also named by itself.

    Every task passes its keys through here, so this is also where their dates become times.
    """
    found = {}
    for key, value in values.items():
        if not isinstance(key, str):
            raise InputError(
                f"A study key is a dotted name such as 'parameters.beta'; got {brief(key)}."
            )
        if _TAKES_TIME.fullmatch(key):
            check_takes_date(study.model, key, value)
            value = _as_times(study.timeline, key, value)
        if key.endswith(".*"):
            entries = _entry_keys(study, key.removesuffix(".*"))
            found |= {entry: value for entry in entries if entry not in values}
        else:
            found[key] = value
    return found


def check_takes_date(model: object, key: str, value: object) -> None:
    """A parameter of a model cannot be a date if none of its rates depends on the time."""
    table, _, rest = key.partition(".")
    if table != "parameters" or not isinstance(model, Model) or not has_dates(value):
        return
    name = rest.partition(".")[0]
    for flow in model.flows:
        is_text = isinstance(flow.rate, Expression)
        if is_text and re.search(r"\b(t|after)\b", cast(Expression, flow.rate).text):
            return
        if not is_text and not getattr(flow.rate, "__module__", "").startswith("hybridjax.models"):
            return  # the user's own function may do anything
    if name in parameter_names(model):
        raise InputError(
            f"{key} must be a number, as no rate uses it as a time; got {brief(value)}."
        )


def _as_times(timeline: Timeline, key: str, value: PlaceValue) -> PlaceValue:
    """Text may hold several dates, as a sweep's `LO:HI:N` and `A,B,C` do."""
    if not isinstance(value, str) or _DATE.fullmatch(value):
        return timeline._on_clock(key, value)
    return _DATE.sub(lambda date: repr(float(timeline._on_clock(key, date[0]))), value)


def parameter_of(study: AbstractStudy, key: str) -> str | None:
    """The parameter or input whose value the key holds, in the study's own tables or a schedule."""
    table, name, field, *_ = [*key.split("."), "", ""]
    if table in {"parameters", "inputs"}:
        return name
    rule = dict(study.policy.items()).get(name) if table == "policy" else None
    return field if isinstance(rule, Schedule) and field in rule.values else None


def shapes_the_run(key: str) -> bool:
    """Whether the key moves the times at which the solver stops, which a batch must share."""
    parts = str(key).split(".")
    fields = {"policy": "times", "drift": "every", "reports": "delay"}
    return parts[0] == "timeline" or parts[2:3] == [fields.get(parts[0])]


def _fields(study: AbstractStudy) -> dict[str, PyTree]:
    return {name: getattr(study, name) for name in _TOP_LEVEL}


def _rebuilt(study: StudyT, fields: Mapping[str, PyTree]) -> StudyT:
    changed = {name: value for name, value in fields.items() if value is not getattr(study, name)}
    return study.replace(**changed)


def _children(node: PyTree) -> Mapping[str, PyTree] | None:
    """`None` for a value. A table that the study lacks has no children."""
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
    if isinstance(node, Input):
        return {"values": node.values, "scale": node.scale}
    if isinstance(node, Strata):
        return {"names": node.names, "contacts": node.contacts, "layers": node.layers}
    if dataclasses.is_dataclass(node):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    return None


def _child(children: Mapping[str, PyTree], key: str, name: str) -> tuple[PyTree, str]:
    """The named child of the table at `key`, and its own key."""
    prefix = f"{key}." if key else ""
    return children[one_of("key", name, children, prefix)], prefix + name


def _layout(study: AbstractStudy, owner: PyTree, key: str, value: PyTree) -> Layout:
    """What the axes are of the value at `key`, which `owner` holds."""
    shape = getattr(value, "shape", ())
    if not study._has_compartments or not key.startswith(_BY_PLACE):
        return Layout(len(shape))
    if isinstance(owner, Input):
        return Layout(1 if key.endswith(".values") else 0, study._places)
    if not isinstance(owner, AbstractRule):
        return Layout(0, study._places)

    name = key.rpartition(".")[2]
    placed = owner._placed().get(name)
    if placed is not None and placed.value is value:
        return Layout(placed.by_time, placed.among(study._places))
    # Of a value in a user's own rule, only the shape can tell.
    fits_places = shape in {(), study.shape[-1:], study.shape}
    if fits_places and placed is None and name != "times" and not isinstance(owner, Tiers):
        return Layout(0, study._places)
    return Layout(len(shape))


def _reached(study: AbstractStudy, key: str) -> _Reached:
    owner, node = None, _fields(study)
    own_key, rest = "", key
    while rest:
        children = _children(node)
        if children is None:
            break
        name, _, rest = rest.partition(".")
        owner = node
        node, own_key = _child(children, own_key, name)
    return _Reached(node, _layout(study, owner, own_key, node), own_key, rest)


def _entry_keys(study: AbstractStudy, key: str) -> Iterable[str]:
    node, layout, own_key, rest = _reached(study, key)
    names: Iterable[str] = ()
    if key == _MOBILITY:
        names = node if isinstance(node, Mapping) else study.model.living
    elif _children(node) is None:
        names = entry_names(node, layout)
    keys = [f"{own_key}.{name}" for name in names]
    keys = [entry for entry in keys if entry.startswith(f"{key}.")]
    if not keys and rest.isdigit() and layout.places is not None and layout.positions:
        keys = [f"{key}.{region}" for region in study.regions]  # a row that is one number so far
    if not keys:
        raise InputError(f"{key}.* stands for each entry of a list, and {key} is not one.")
    return keys


def _with_top_key(
    study: AbstractStudy, fields: dict[str, PyTree], key: str, value: PlaceValue
) -> dict[str, PyTree]:
    """As in a study file, `False` removes a rule and the like, and an outcome may be added."""
    table, _, name = key.partition(".")
    if table in _ONLY_IN_FILES:
        raise InputError(
            f"{key} is a key of study files, and no value of a built study. Set it with "
            "load(study, {KEY: VALUE}) or --set, or give it as an argument."
        )
    if table in _REMOVABLE and name and "." not in name and _is_false(value):
        kept = dict(fields[table].items())
        del kept[one_of(_REMOVABLE[table], name, kept, f"{table}.")]
        return fields | {table: Policy().replace(**kept) if table == "policy" else kept}
    is_whole = table in {"drift", "reports"} and dataclasses.is_dataclass(value)
    if name and (is_whole or table == "outcomes"):
        return fields | {table: {**fields[table], name: value}}
    return _with_key(study, fields, None, "", key, value)


def _is_false(value: object) -> bool:
    return isinstance(value, bool | np.bool_) and not value


def _with_key(
    study: AbstractStudy, node: PyTree, owner: PyTree, key: str, rest: str, value: PlaceValue
) -> PyTree:
    """`node`, which `owner` holds at `key`, with `value` at the rest of the key."""
    if key == _MOBILITY and not isinstance(node, Mapping):
        node = dict.fromkeys(study.model.living, node)
    children = _children(node)
    if children is None:
        return with_entry(node, _layout(study, owner, key, node), key, rest, value)

    name, _, rest = rest.partition(".")
    if key == _MOBILITY and name in study.model.living:
        children = {name: np.zeros(()), **children}  # one that is left out stays put
    child, child_key = _child(children, key, name)
    if rest:
        value = _with_key(study, child, node, child_key, rest, value)
    elif dataclasses.is_dataclass(child) and not dataclasses.is_dataclass(value):
        raise InputError(f"{child_key} is a table, not a value. Name a key inside it.")
    return _with_child(node, name, value)


def _with_child(node: PyTree, name: str, child: PyTree) -> PyTree:
    change = {name: child}
    if isinstance(node, Mapping):
        return {**node, **change}
    if isinstance(node, Policy | Timeline | Network):
        return node.replace(**change)
    if isinstance(node, AbstractRule | Input | Strata):
        return node._replaced(**change)
    return dataclasses.replace(node, **change)

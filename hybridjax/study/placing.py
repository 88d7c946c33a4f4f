"""Which regions a study has, and how its values follow their names when those change."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from ..arrays import distinct_names
from ..decisions.policy import Policy, as_policy
from ..decisions.rule import AbstractRule
from ..decisions.setting import Placed
from ..errors import InputError
from ..labels.alignment import aligned, aligned_rows, reordered
from ..labels.places import (
    Places,
    combinations,
    numbered,
    order_of,
    region_count,
    regions_named_by,
    reordering,
)
from ..labels.reading import Value
from ..models.strata import Strata
from ..network.network import Network
from ..notes import warn
from .description import AbstractStudy, Argument

Arguments = Mapping[str, Argument]
"""Some of the arguments of `Study`, by name."""


def find_places(
    regions: Sequence[str] | None,
    network: Network | None,
    strata: Strata | None,
    values: Sequence[Value],
) -> Places:
    """Regions are named by `regions`, the network or a value's labels, in that order of choice."""
    groups = Places(()) if strata is None else Places((), strata.names, crossed=strata.axes)
    if regions is None and network is not None:
        regions = network.regions
    if regions is not None:
        return dataclasses.replace(groups, regions=distinct_names("regions", regions))

    labelled = regions_named_by(values, groups)
    if labelled is None:
        count = region_count(values, groups) if network is None else network.size
        return dataclasses.replace(groups, regions=numbered(count))
    if network is not None and labelled.kind == "keys":
        raise InputError(
            "Values are given by the names of regions, but the network's rows have none. "
            "List them in `regions`."
        )
    return dataclasses.replace(groups, regions=labelled.labels, numbered=True)


def aligned_policy(policy: Policy, places: Places) -> Policy:
    """The policy with each rule's values along the study's strata and regions."""
    rules = {}
    for name, rule in policy.items():
        changes = {}
        for field, placed in rule._placed().items():
            align = aligned_rows if placed.by_time else aligned
            value = align(f"policy.{name}.{field}", placed.value, placed.among(places))
            if value is not placed.value:
                changes[field] = value
        if changes:
            rules[name] = rule._with_placed(changes)
    return policy.replace(**rules) if rules else policy


def with_values_carried_over(study: AbstractStudy, changes: Arguments) -> dict[str, Argument]:
    """`changes`, and whatever else must change for each value to stay with its name."""
    changes = dict(changes)
    if not study._has_compartments or not {"regions", "network", "strata"} & set(changes):
        return changes

    changes["network"] = _network_after(study, changes)
    changes["regions"] = regions = _regions_after(study, changes)
    kept_shapes = [placed.shape for placed in _kept_values(study, changes)]

    region_order = stratum_order = None
    if regions != study.regions:
        changes["_numbered"] = False
        if regions is not None and any(shape[-1:] > (1,) for shape in kept_shapes):
            region_order = reordering("regions", study.regions, regions)
    strata = changes.get("strata")
    if strata and study.strata and any(shape[:-1] > (1,) for shape in kept_shapes):
        stratum_order = reordering("strata", _names_as_in(study.strata, strata), strata.names)
    if region_order is None and stratum_order is None:
        return changes

    for table in {"initial", "parameters"} - set(changes):
        changes[table] = {
            name: reordered(value, stratum_order, region_order)
            for name, value in getattr(study, table).items()
        }
    if "inputs" not in changes:
        changes["inputs"] = {
            name: series._reordered(stratum_order, region_order)
            for name, series in study.inputs.items()
        }
    if "policy" not in changes:
        rules = {
            name: _reordered_rule(rule, stratum_order, region_order)
            for name, rule in study.policy.items()
        }
        changes["policy"] = Policy(**rules)
        _warn_of_own_rules(study)
    return changes


def _names_as_in(old: Strata, new: Strata) -> Sequence[str]:
    """The old strata's names, with their labels in the order of the new ones' axes."""
    old_axes, new_axes = list(dict(old.axes)), list(dict(new.axes))
    if not old_axes or set(old_axes) != set(new_axes):
        return old.names
    order = order_of(new_axes, old_axes)
    return [".".join(labels[axis] for axis in order) for labels in combinations(old.axes)]


def _network_after(study: AbstractStudy, changes: Arguments) -> Network | None:
    old = study.network
    if "network" not in changes:
        if old is None or changes.get("regions") is None:
            return old
        return old._renamed(study.regions)  # so that its edges can follow them into a new order

    # The study may have renamed the old network's nodes. The same nodes then keep those names.
    new = changes["network"]
    if old is None or not old.regions or old.regions == study.regions:
        return new
    has_same_nodes = set(old.regions) == set(getattr(new, "regions", None) or ())
    return new._in_order_of(old.regions) if has_same_nodes else new


def _regions_after(study: AbstractStudy, changes: Arguments) -> tuple[str, ...] | None:
    theirs = getattr(changes["network"], "regions", None)
    if "regions" in changes:
        given = changes["regions"]
        return theirs if given is None else distinct_names("regions", given)
    if not theirs or theirs == getattr(study.network, "regions", None):
        return study.regions
    if set(theirs) != set(study.regions):
        return theirs
    # Bare lists in the same call are in the new network's order. Otherwise it is safest for the
    # network to take the study's, since a rate or a rule may hold arrays that the study cannot see.
    keeps_lists = any(placed.shape[-1:] > (1,) for placed in _kept_values(study, changes))
    return study.regions if keeps_lists and not _gives_lists(study, changes) else theirs


def _values(initial: object, parameters: object, policy: Policy) -> Iterator[Placed]:
    for table in (initial, parameters):
        if isinstance(table, Mapping):
            yield from map(Placed, table.values())
    for rule in policy.rules:
        yield from rule._placed().values()


def _kept_values(study: AbstractStudy, changes: Arguments) -> Iterator[Placed]:
    """The study's values that `changes` leaves as they are."""
    for series in () if "inputs" in changes else study.inputs.values():
        yield from (Placed(series.values, by_time=True), Placed(series.scale))
    yield from _values(
        None if "initial" in changes else study.initial,
        None if "parameters" in changes else study.parameters,
        Policy() if "policy" in changes else study.policy,
    )


def _gives_lists(study: AbstractStudy, changes: Arguments) -> bool:
    """Whether the changes hold a new value that runs along the regions without naming them."""
    own = {id(placed.value) for placed in _kept_values(study, {})}
    policy = as_policy(changes.get("policy"))
    for placed in _values(changes.get("initial"), changes.get("parameters"), policy):
        is_labelled_rows = placed.by_time and isinstance(placed.value, tuple)
        is_list = isinstance(placed.value, list | tuple | np.ndarray | jax.Array)
        is_new = id(placed.value) not in own
        if is_list and is_new and not is_labelled_rows and placed.shape[-1:] > (1,):
            return True
    return False


def _reordered_rule(
    rule: AbstractRule, strata: np.ndarray | None, regions: np.ndarray | None
) -> AbstractRule:
    changes = {
        field: reordered(placed.value, strata, regions, leading=placed.by_time)
        for field, placed in rule._placed().items()
    }
    return rule._with_placed(changes) if changes else rule


def _warn_of_own_rules(study: AbstractStudy) -> None:
    """Of a value in a user's own rule, only the shape can tell whether it runs along the places."""
    for name, rule in study.policy.items():
        if type(rule).__module__.startswith("hybridjax."):
            continue
        for field in dataclasses.fields(rule):
            leaves = jax.tree.leaves(getattr(rule, field.name))
            sizes = {size for leaf in leaves for size in np.shape(leaf) if size > 1}
            if sizes & set(study.shape) and field.name not in rule._placed():
                warn(
                    f"The regions or strata have a new order, and policy.{name}.{field.name} still "
                    "has the old one, as the rule is your own. If it runs along either, build the "
                    "rule again."
                )

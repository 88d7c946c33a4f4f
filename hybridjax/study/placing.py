"""Which regions a study has, and how its values follow their names when those change."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..arrays import distinct_names
from ..decisions.policy import Policy, as_policy
from ..decisions.rule import AbstractRule, Placed
from ..errors import InputError
from ..labels.alignment import aligned, aligned_rows, reordered
from ..labels.places import Places, numbered, region_count, regions_named_by, reordering
from ..labels.reading import Value
from ..network.network import Network
from ..notes import warn

if TYPE_CHECKING:
    from .study import Study


def find_places(
    regions: Any, network: Network | None, strata: tuple[str, ...], values: Sequence[Value]
) -> Places:
    """Regions take their names from `regions`, the network or a value's labels, in that order; or are numbered."""
    if regions is None and network is not None:
        regions = network.regions
    if regions is not None:
        return Places(distinct_names("regions", regions), strata)
    labelled = regions_named_by(values, strata)
    if labelled is None:
        return Places(
            numbered(region_count(values, strata) if network is None else network.size), strata
        )
    if network is not None and labelled.kind == "keys":
        raise InputError(
            "Values are given by the names of regions, but the network's rows have none. List them in `regions`."
        )
    return Places(labelled.labels, strata, numbered=True)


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


def carried_over(study: "Study", changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `study.replace(**changes)` that must change too, for each value to stay with its name."""
    network = _network_after(study, changes)
    regions = _regions_after(study, {**changes, "network": network})
    strata = changes.get("strata", study.strata)
    carried: dict[str, Any] = {"regions": regions, "network": network}
    if regions != study.regions:
        carried["_numbered"] = False
    region_order = stratum_order = None
    if regions is not None and regions != study.regions and _keeps_regional_values(study, changes):
        region_order = reordering("regions", study.regions, regions)
    if strata is not None and study.strata is not None:
        kept = [placed for placed in _kept_values(study, changes) if placed.shape[:-1] > (1,)]
        stratum_order = reordering("strata", study.strata.names, strata.names) if kept else None
    if region_order is None and stratum_order is None:
        return carried

    for table in ("initial", "parameters"):
        values = getattr(study, table)
        carried[table] = {
            name: reordered(value, stratum_order, region_order) for name, value in values.items()
        }
    if "policy" not in changes:
        rules = {
            name: _reordered_rule(rule, stratum_order, region_order)
            for name, rule in study.policy.items()
        }
        carried["policy"] = Policy(**rules)
        _warn_of_own_rules(study)
    return carried


def _network_after(study: "Study", changes: Mapping[str, Any]) -> Any:
    old = study.network
    if (
        "network" not in changes
    ):  # under the study's names, its edges can follow them into another order
        return (
            old._renamed(study.regions)
            if old is not None and changes.get("regions") is not None
            else old
        )
    new = changes["network"]
    # The study may have renamed the old network's nodes. The same nodes then keep those names.
    if (
        old is not None
        and old.regions
        and set(old.regions) == set(getattr(new, "regions", None) or ())
    ):
        return new if old.regions == study.regions else new._in_order_of(old.regions)
    return new


def _regions_after(study: "Study", changes: Mapping[str, Any]) -> tuple[str, ...] | None:
    if "regions" in changes:
        given = changes["regions"]
        given = getattr(changes["network"], "regions", None) if given is None else given
        return None if given is None else distinct_names("regions", given)
    theirs = getattr(changes.get("network"), "regions", None)
    if not theirs or theirs == getattr(study.network, "regions", None):
        return study.regions
    # Bare lists in the same call are in the new network's order. Otherwise it is safest for the network to take
    # the study's, since a rate or a rule may hold arrays of which the study knows nothing.
    keeps_order = _keeps_regional_values(study, changes) and not _gives_lists(study, changes)
    return study.regions if set(theirs) == set(study.regions) and keeps_order else theirs


def _values(initial: Any, parameters: Any, policy: Policy) -> Iterator[Placed]:
    for table in (initial, parameters):
        yield from map(Placed, table.values() if isinstance(table, Mapping) else ())
    for rule in policy.rules:
        yield from rule._placed().values()


def _kept_values(study: "Study", changes: Mapping[str, Any]) -> Iterator[Placed]:
    initial, parameters = (
        {} if table in changes else getattr(study, table) for table in ("initial", "parameters")
    )
    return _values(initial, parameters, Policy() if "policy" in changes else study.policy)


def _keeps_regional_values(study: "Study", changes: Mapping[str, Any]) -> bool:
    return any(placed.shape[-1:] > (1,) for placed in _kept_values(study, changes))


def _gives_lists(study: "Study", changes: Mapping[str, Any]) -> bool:
    """Whether the changes hold a new value that runs along the regions without naming them."""
    own = {id(placed.value) for placed in _kept_values(study, {})}
    for placed in _values(
        changes.get("initial"), changes.get("parameters"), as_policy(changes.get("policy"))
    ):
        value = placed.value
        is_bare = isinstance(value, list | np.ndarray | jax.Array) or (
            isinstance(value, tuple) and not placed.by_time
        )
        if is_bare and id(value) not in own and placed.shape[-1:] > (1,):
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


def _warn_of_own_rules(study: "Study") -> None:
    for name, rule in study.policy.items():
        if type(rule).__module__.startswith("hybridjax."):
            continue
        for field in dataclasses.fields(rule):
            shapes = [np.shape(leaf) for leaf in jax.tree.leaves(getattr(rule, field.name))]
            if any(size > 1 and size in study.shape for shape in shapes for size in shape):
                warn(
                    f"The regions or strata have a new order, and policy.{name}.{field.name} still has the old one, "
                    "as the rule is your own. If it runs along either, build the rule again."
                )

"""From what a user gives to the fields of a study, or to an error that names what is wrong."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..aliases import Numbers, NumbersLike, PlaceValue, PyTree, State
from ..arrays import is_traced, numbers, whole
from ..decisions.policy import Policy
from ..decisions.setting import Setting
from ..errors import InputError, brief, listing, one_of
from ..labels.alignment import aligned
from ..labels.places import Axis, Places
from ..labels.reading import Labelled, read_value
from ..models.model import Model, parameters_read
from ..models.strata import Strata
from ..models.views import by_region
from ..network.network import Network
from ..network.travel import ALWAYS_THERE, OPTIONAL_PARAMETERS, Travel
from .description import AbstractStudy
from .placing import aligned_policy, find_places

_LARGEST_STATE = 50_000_000


class Given(NamedTuple):
    """The arguments of `Study` that depend on each other."""

    initial: State
    parameters: Mapping[str, PlaceValue]
    policy: Policy
    network: Network | None
    strata: Strata | None
    regions: Sequence[str] | None


class Settled(NamedTuple):
    """The same as arrays, in the order of the study's regions and strata."""

    initial: State
    parameters: dict[str, Numbers]
    policy: Policy
    network: Network | None
    places: Places
    travel: Travel
    read: tuple[str, ...]


def settle(model: object, given: Given) -> Settled:
    if not isinstance(given.parameters, Mapping):
        raise InputError(
            f"parameters must be a dict of values by name; got {brief(given.parameters)}."
        )
    if not isinstance(given.network, Network | None):
        raise InputError(
            f"network must be a Network, such as Network(matrix); got {brief(given.network)}."
        )
    if isinstance(model, Model):
        return _settle_compartments(model, given)
    if not callable(model):
        raise InputError(f"model must be a Model or a function F(t, x, p); got {brief(model)}.")
    return _settle_vector_field(given)


def checked_seed(seed: NumbersLike) -> Numbers:
    if is_traced(seed):
        return seed
    return np.asarray(whole("seed", seed, 0, 2**32 - 1), np.uint32)


def check_whole(study: AbstractStudy) -> None:
    """What can only be checked once the study stands: its parameters' bounds, and its rules."""
    setting = setting_of(study)
    for name in study.parameters if study._has_compartments else ():
        value = numbers(f"parameters.{name}", study.parameters[name], *setting.bounds[name])
        if np.ndim(value) and setting.shapes[name] == ():
            raise InputError(f"parameters.{name} must be a single number for the whole network.")
    for rule in study.policy.rules:
        rule._check(setting)


def setting_of(study: AbstractStudy) -> Setting:
    if not study._has_compartments:
        return Setting(study._ranges(), {}, (), study)
    largest_region = 0.0
    if not is_traced(study.initial):
        everyone = sum(study.initial.values(), np.zeros(study.shape))
        largest_region = float(by_region(everyone).max())
    return Setting(study._ranges(), study._parameter_shapes(), study.regions, study, largest_region)


def _settle_compartments(model: Model, given: Given) -> Settled:
    if not isinstance(given.initial, Mapping):
        raise InputError(
            f"initial must be a dict of people by compartment; got {brief(given.initial)}."
        )
    for name in given.initial:
        one_of("compartment", name, model.compartments, "initial.")
    initial = {
        name: read_value(f"initial.{name}", given.initial.get(name, 0.0))
        for name in model.compartments
    }
    parameters = {
        name: read_value(f"parameters.{name}", value, -math.inf)
        for name, value in (dict(model.defaults) | dict(given.parameters)).items()
    }

    strata = () if given.strata is None else given.strata.names
    values = [*initial.values(), *parameters.values()]
    places = find_places(given.regions, given.network, strata, values)
    network = None if given.network is None else given.network._in_order_of(places.regions)
    size = len(model.compartments) * math.prod(places.shape)
    if size > _LARGEST_STATE:
        raise InputError(
            f"Compartments × strata × regions is {size:,}; the limit is {_LARGEST_STATE:,}."
        )

    read = parameters_read(model, places.shape)
    own = [*read, *(name for name, _ in model.defaults if name not in read)]
    _check_names(list(parameters), own)

    # Where nothing but the values speaks of regions, a list that fits the strata is theirs.
    lists: Axis = "stratum" if given.regions is None and network is None else "region"
    initial = {
        name: aligned(f"initial.{name}", value, places, lists) for name, value in initial.items()
    }
    parameters = {
        name: aligned(f"parameters.{name}", value, places, lists)
        for name, value in parameters.items()
    }
    policy = aligned_policy(given.policy, places)
    closes_regions = any(rule._closes_regions for rule in policy.rules)
    travel = Travel.beside(own, parameters, policy._changes(), closes_regions)
    return Settled(initial, parameters, policy, network, places, travel, read)


def _check_names(given: Sequence[str], own: Sequence[str]) -> None:
    for name in given:
        one_of("parameter", name, [*own, *OPTIONAL_PARAMETERS], "parameters.")
    missing = [name for name in own if name not in given and name not in ALWAYS_THERE]
    if missing:
        raise InputError(f"The model needs a value for parameters.{listing(missing)}.")


def _settle_vector_field(given: Given) -> Settled:
    if given.network is not None or given.strata is not None or given.regions:
        raise InputError(
            "A network, strata and regions need a Model; a plain vector field does its own "
            "coupling."
        )
    for name, rule in given.policy.items():
        for field, placed in rule._placed().items():
            if isinstance(placed.value, Labelled | tuple):
                raise InputError(
                    f"policy.{name}.{field} has labels, and a plain vector field has no regions "
                    "to match."
                )
    initial = _any_numbers("initial", given.initial)
    parameters = {
        name: _any_numbers(f"parameters.{name}", value) for name, value in given.parameters.items()
    }
    return Settled(initial, parameters, given.policy, None, Places(()), Travel(), ())


def _any_numbers(name: str, tree: PyTree) -> PyTree:
    """Check each numeric leaf of a pytree. A list of numbers is one leaf."""

    def is_list_of_numbers(node: PyTree) -> bool:
        if not isinstance(node, list):
            return False
        return all(np.isscalar(leaf) or is_traced(leaf) for leaf in jax.tree.leaves(node))

    def checked(leaf: NumbersLike) -> Numbers:
        return numbers(name, leaf, -math.inf)

    return jax.tree.map(checked, tree, is_leaf=is_list_of_numbers)

"""From what a user gives to the fields of a study, or to an error that names what is wrong."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..aliases import Numbers, NumbersLike, PlaceValue, PyTree, State
from ..arrays import distinct_names, is_traced, numbers, whole
from ..decisions.drift import Drift
from ..decisions.policy import Policy
from ..decisions.reports import Report
from ..decisions.setting import Setting
from ..errors import InputError, brief, listing, one_of
from ..labels.alignment import aligned, in_study_bands, repeated_along
from ..labels.places import Axis, Places
from ..labels.reading import Labelled, Value, read_value
from ..models.expressions import RESERVED_WORDS, Expression
from ..models.model import Model
from ..models.reads import parameters_read
from ..models.strata import Strata
from ..models.views import by_region
from ..network.network import Network
from ..network.travel import ALWAYS_THERE, OPTIONAL_PARAMETERS, Travel
from ..notes import warn
from .chance import check_chance
from .description import AbstractStudy
from .inputs import Input
from .outcomes import Outcomes
from .placing import aligned_policy, find_places
from .size import check_size


class Given(NamedTuple):
    """The arguments of `Study` that depend on each other."""

    initial: State
    parameters: Mapping[str, PlaceValue]
    policy: Policy
    network: Network | None
    strata: Strata | None
    regions: Sequence[str] | None
    inputs: dict[str, Input]
    outcomes: Outcomes
    drift: dict[str, Drift]
    reports: dict[str, Report]


class Settled(NamedTuple):
    """The same as arrays, in the order of the study's regions and strata."""

    initial: State
    parameters: dict[str, Numbers]
    policy: Policy
    network: Network | None
    places: Places
    travel: Travel
    read: tuple[str, ...]
    inputs: dict[str, Input]


def settle(model: object, given: Given) -> Settled:
    if not isinstance(given.parameters, Mapping):
        raise InputError(
            f"parameters must be a dict of values by name; got {brief(given.parameters)}."
        )
    if not isinstance(given.network, Network | None):
        raise InputError(
            f"network must be a Network, such as Network(matrix); got {brief(given.network)}."
        )
    if not isinstance(given.strata, Strata | None):
        raise InputError(f"strata must be a Strata(...); got {brief(given.strata)}.")
    for name in set(given.inputs).intersection(given.parameters):
        raise InputError(f"{name} is both in parameters and in inputs. Take it out of one.")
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
    check_chance(study)
    if study._has_compartments:
        _check_inputs(study)
        _check_flows(study)
        _check_dates(study)
    if study._has_agents:
        _check_suits_agents(study)
    study.outcomes._check(study)


def _check_dates(study: AbstractStudy) -> None:
    """Those in the texts of rates, rules and outcomes."""
    texts = [flow.rate for flow in study.model.flows]
    texts += [transfer._rate for transfer in study._transfers]
    texts += [text for rule in study._rules.rules for text in rule._texts()]
    for text in (*texts, *study.outcomes.measures.values()):
        if isinstance(text, Expression):
            for date in text.dates:
                study.timeline._on_clock(f"A time in {brief(text.text)}", date)


def _check_inputs(study: AbstractStudy) -> None:
    """An input may be negative, as a change in mobility is, unless it has bounds or is a weight."""
    layers = () if study.strata is None else study.strata.layers
    bounds = dict.fromkeys(layers, (0.0, math.inf)) | dict(study.model.bounds)
    for name, series in study.inputs.items():
        if name in study._travel.names(study.model.living):
            raise InputError(
                f"{name} governs travel, and cannot be an input. Set it with a Schedule."
            )
        if name in bounds and not is_traced(series):
            for row in (series.values.min(axis=0), series.values.max(axis=0)):
                numbers(f"inputs.{name}", row * series.scale, *bounds[name])


def _check_flows(study: AbstractStudy) -> None:
    for transfer in study._transfers:
        transfer._moved(study.model)
    for rule in study._rules.rules:
        for text in rule._texts():
            for flow, _ in text.incidences:
                study._check_countable(flow)
    for axis, _ in study._places.crossed:
        if axis in study.model.compartments:
            raise InputError(f"{axis} names both a compartment and an axis of the strata.")


def _check_suits_agents(study: AbstractStudy) -> None:
    unsuited = {
        "Erlang stages": study._has_compartments and study.model.stages,
        'a rule with timing = "crossing"': study._has_crossings,
    }
    for feature, is_used in unsuited.items():
        if is_used:
            raise InputError(f"Flights and towns cannot be combined with {feature}.")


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
    layers = () if given.strata is None else sorted(given.strata.layers)
    defaults = dict.fromkeys(layers, 1.0) | dict(model.defaults)
    parameters = {
        name: read_value(f"parameters.{name}", value, -math.inf)
        for name, value in (defaults | dict(given.parameters)).items()
        if name not in given.inputs
    }

    if given.strata is not None:
        regions = () if given.regions is None else distinct_names("regions", given.regions)
        known = Places(regions, given.strata.names, crossed=given.strata.axes)
        initial = {
            name: in_study_bands(f"initial.{name}", value, known, are_people=True)
            for name, value in initial.items()
        }
    columns = [series._columns for series in given.inputs.values() if series._columns is not None]
    values = [*initial.values(), *parameters.values(), *columns]
    places = find_places(given.regions, given.network, given.strata, values)
    network = None if given.network is None else given.network._in_order_of(places.regions)
    transfers = () if given.strata is None else given.strata.transfers
    check_size(model, transfers, len(given.policy.rules), places.shape)

    read = tuple(dict.fromkeys([*parameters_read(model, places.shape, transfers), *layers]))
    own = [name for name in dict.fromkeys([*read, *defaults]) if name not in given.inputs]
    texts = [text for rule in given.policy.rules for text in rule._texts()]
    texts += [one.measure for one in given.reports.values() if isinstance(one.measure, Expression)]
    elsewhere = given.outcomes.names_read.union(*(text.names for text in texts))
    _check_names(list(parameters), own, elsewhere.difference(model.compartments, RESERVED_WORDS))
    _warn_of_repeated_people(initial, places)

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
    changed = policy._changes()
    changed = None if changed is None else changed.union(given.drift)
    travel = Travel.beside(own, parameters, changed, closes_regions)
    inputs = {
        name: series._aligned(f"inputs.{name}", places) for name, series in given.inputs.items()
    }
    return Settled(initial, parameters, policy, network, places, travel, read, inputs)


def _warn_of_repeated_people(initial: Mapping[str, Value], places: Places) -> None:
    for name, value in initial.items():
        for axis in repeated_along(f"initial.{name}", value, places):
            axes = dict(places.crossed) | {"region": places.regions, "stratum": places.strata}
            first = axes[axis][0]
            warn(
                f"initial.{name} is a table without the axis {axis}, so its people are counted "
                f'once for each label. To count them once: {{ "{first}" = TABLE, "*" = 0 }}.'
            )


def _check_names(given: Sequence[str], own: Sequence[str], elsewhere: Collection[str]) -> None:
    """`elsewhere` are the names in the texts of rules and outcomes."""
    for name in given:
        if name not in elsewhere:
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
    for name, series in given.inputs.items():
        if isinstance(series.values, tuple) or isinstance(series.scale, Labelled):
            raise InputError(f"inputs.{name} has labels, and a plain vector field has no regions.")
    return Settled(initial, parameters, given.policy, None, Places(()), Travel(), (), given.inputs)


def _any_numbers(name: str, tree: PyTree) -> PyTree:
    """Check each numeric leaf of a pytree. A list of numbers is one leaf."""

    def is_list_of_numbers(node: PyTree) -> bool:
        if not isinstance(node, list):
            return False
        return all(np.isscalar(leaf) or is_traced(leaf) for leaf in jax.tree.leaves(node))

    def checked(leaf: NumbersLike) -> Numbers:
        return numbers(name, leaf, -math.inf)

    return jax.tree.map(checked, tree, is_leaf=is_list_of_numbers)

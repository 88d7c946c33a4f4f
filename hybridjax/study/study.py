"""Everything that one run needs, checked once."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..aliases import Numbers
from ..arrays import is_traced, number, numbers, whole
from ..decisions.policy import Policy, as_policy
from ..decisions.rule import Setting, as_pytree
from ..errors import InputError, brief, listing, one_of
from ..labels.alignment import aligned
from ..labels.places import Places
from ..labels.reading import Labelled, read_value
from ..models.model import Model, parameters_read
from ..models.strata import Strata
from ..models.views import by_region
from ..network.network import Network
from ..network.travel import CONFINED, GATES, TravelNames
from .keys import value_at, with_values
from .options import TaskOptions
from .placing import aligned_policy, carried_over, find_places
from .timeline import Timeline

_LARGEST_STATE = 50_000_000


class Cost(eqx.Module):
    """Weights of the three terms of a run's cost, each a mean over time between 0 and about 1.

    Args:
        infection: The infected, as a share of the initial population.
        protection: The parameter `p`, averaged over regions.
        confinement: The share of the time spent confined.
    """

    infection: Numbers
    protection: Numbers
    confinement: Numbers

    def __init__(self, infection: Any = 1.0, protection: Any = 0.0, confinement: Any = 0.0) -> None:
        self.infection = number("cost.infection", infection)
        self.protection = number("cost.protection", protection)
        self.confinement = number("cost.confinement", confinement)


class Study(eqx.Module):
    """A hybrid problem: flow under `model` along `timeline`, while `policy` changes the parameters.

    Args:
        model: A `Model`, or any vector field `F(t, x, p)`.
        initial: For a `Model`, people by compartment (0 if left out). For a vector field, any pytree of arrays.
        parameters: Values by name. For a `Model`, these and the initial values are each a number, a list by region,
            or a dict, pandas object or DataArray whose labels are regions, strata or both.
        timeline: A `Timeline`, or its times.
        policy: A `Policy`, a rule, a function `G(t, x, p)` that returns new values, or a list of these.
        network: Travel between regions.
        strata: Groups within each region.
        regions: Their names; unless given, the network's, a value's labels, or 1, 2, ...
        cost: The weights behind the measure `cost`.
        seed: For rules that draw random numbers.
    """

    model: Any
    initial: Any
    parameters: dict[str, Any]
    timeline: Timeline
    policy: Policy
    network: Network | None
    strata: Strata | None
    regions: tuple[str, ...] = eqx.field(static=True)
    cost: Cost
    seed: Numbers
    _options: TaskOptions = eqx.field(static=True)
    _numbered: bool = eqx.field(static=True)
    _travel: TravelNames = eqx.field(static=True)
    _read: tuple[str, ...] = eqx.field(static=True)
    """The parameters that the rates of a `Model` read."""

    # Equinox would flatten the whole study at each method call, to make the bound method a pytree.
    __getattribute__ = object.__getattribute__

    def __init__(
        self,
        model: Model | Callable[..., Any],
        initial: Any,
        parameters: Mapping[str, Any],
        timeline: Timeline | Any,
        policy: Any = None,
        *,
        network: Network | None = None,
        strata: Strata | None = None,
        regions: Sequence[str] | None = None,
        cost: Cost | None = None,
        seed: Any = 0,
        _options: TaskOptions | None = None,
        _numbered: bool = False,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError(
                f"parameters must be a dict of values by name; got {brief(parameters)}."
            )
        if not isinstance(network, Network | None):
            raise InputError(
                f"network must be a Network, such as Network(matrix); got {brief(network)}."
            )
        self.timeline = timeline if isinstance(timeline, Timeline) else Timeline(timeline)
        self.policy = as_policy(policy)
        self.cost = cost or Cost()
        self.seed = (
            seed if is_traced(seed) else np.asarray(whole("seed", seed, 0, 2**32 - 1), np.uint32)
        )
        self._options = _options or TaskOptions()
        self.network, self.strata, self._numbered = network, strata, _numbered
        if isinstance(model, Model):
            self.model = model
            self._set_compartments(initial, parameters, regions)
        elif not callable(model):
            raise InputError(f"model must be a Model or a function F(t, x, p); got {brief(model)}.")
        elif network is not None or strata is not None or regions:
            raise InputError(
                "A network, strata and regions need a Model; a plain vector field does its own coupling."
            )
        else:
            self.model, self.regions, self._travel, self._read = (
                as_pytree(model),
                (),
                TravelNames(),
                (),
            )
            self.initial = _any_numbers("initial", initial)
            self.parameters = {
                name: _any_numbers(f"parameters.{name}", v) for name, v in parameters.items()
            }
            _refuse_labels(self.policy)
        setting = self._setting()
        for rule in self.policy.rules:
            rule._check(setting)

    def _set_compartments(self, initial: Any, parameters: Mapping[str, Any], regions: Any) -> None:
        model = self.model
        if not isinstance(initial, Mapping):
            raise InputError(
                f"initial must be a dict of people by compartment; got {brief(initial)}."
            )
        for name in initial:
            one_of("compartment", name, model.compartments, "initial.")
        given = dict(model.defaults) | dict(parameters)
        values = {f"initial.{name}": initial.get(name, 0.0) for name in model.compartments}
        values |= {f"parameters.{name}": value for name, value in given.items()}
        values = {key: read_value(key, value, -math.inf) for key, value in values.items()}

        places = find_places(
            regions, self.network, self.strata.names if self.strata else (), list(values.values())
        )
        self.regions, self._numbered = places.regions, self._numbered or places.numbered
        if self.network is not None:
            self.network = self.network._in_order_of(self.regions)
        if (size := self._state_size) > _LARGEST_STATE:
            raise InputError(
                f"Compartments × strata × regions is {size:,}; the limit is {_LARGEST_STATE:,}."
            )

        self._read = parameters_read(model, self.shape)
        needed = [*self._read, *(name for name, _ in model.defaults if name not in self._read)]
        for name in given:
            one_of("parameter", name, [*needed, CONFINED, *GATES], "parameters.")
        if missing := [name for name in needed if name not in given and name != CONFINED]:
            raise InputError(f"The model needs a value for parameters.{listing(missing)}.")

        # Where nothing but the values speaks of regions, a list that fits the strata is theirs.
        lists = "stratum" if regions is None and self.network is None else "region"
        values = {key: aligned(key, value, places, lists) for key, value in values.items()}
        self.initial = {
            name: numbers(f"initial.{name}", values[f"initial.{name}"])
            for name in model.compartments
        }
        self.parameters = {name: values[f"parameters.{name}"] for name in given}
        self.policy = aligned_policy(self.policy, places)
        self._travel = self._travel_names(needed)
        shapes, ranges = self._parameter_shapes(), self._ranges()
        for name, value in self.parameters.items():
            numbers(f"parameters.{name}", value, *ranges[name])
            if np.ndim(value) and not shapes[name]:
                raise InputError(
                    f"parameters.{name} must be a single number for the whole network."
                )

    @property
    def _places(self) -> Places:
        return Places(self.regions, self.strata.names if self.strata else (), self._numbered)

    def _travel_names(self, read: Sequence[str]) -> TravelNames:
        """A name that the model reads is the model's own. But a rate may read `confined` to learn of confinement."""
        changes = [rule._changes() for rule in self.policy.rules]
        is_shared = CONFINED not in self.parameters or any(
            names is None or CONFINED in names for names in changes
        )
        return TravelNames(frozenset(read) - {CONFINED} if is_shared else frozenset(read))

    @property
    def _has_travel(self) -> bool:
        return self.network is not None and len(self.network.sources) > 0

    @property
    def _most_people(self) -> float:
        """An upper bound on any compartment, or infinity if none is known."""
        grows = any(flow.source is None for flow in self.model.flows)
        if (
            grows
            or is_traced(self.initial)
            or any(rule._changes() is None for rule in self.policy.rules)
        ):
            return math.inf
        return float(
            sum(np.broadcast_to(people, self.shape).sum() for people in self.initial.values())
        )

    def _mobility(self) -> dict[str, Numbers]:
        if self.network is None:
            return {}
        mobility, living = self.network.mobility, self.model.living
        if not isinstance(mobility, Mapping):
            return dict.fromkeys(living, mobility)
        return {
            one_of("compartment", name, living, "network.mobility."): mobility[name]
            for name in mobility
        }

    @property
    def _has_compartments(self) -> bool:
        return isinstance(self.model, Model)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        return (
            (len(self.regions),)
            if self.strata is None
            else (len(self.strata.names), len(self.regions))
        )

    @property
    def _state_size(self) -> int:
        """How many numbers the state has."""
        if self._has_compartments:
            return len(self.model.compartments) * math.prod(self.shape)
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.initial))

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter during a run. Those that govern travel are single numbers."""
        if not self._has_compartments:
            return {name: np.shape(value) for name, value in self.parameters.items()}
        travel = self._travel
        local = {*self.parameters, travel.departures, travel.arrivals} - {travel.confined}
        shape = self.shape
        return {name: shape if name in local else () for name in self._starting_parameters()}

    def _starting_parameters(self) -> dict[str, Any]:
        """All that rules can change: `parameters`, and for a `Model` those that govern travel."""
        if not self._has_compartments:
            return dict(self.parameters)
        travel = self._travel
        values = {travel.confined: np.zeros(())}
        values |= {travel.mobility(name): rate for name, rate in self._mobility().items()}
        gates = (travel.departures, travel.arrivals)
        if any(rule._closes_regions for rule in self.policy.rules) or set(gates) & set(
            self.parameters
        ):
            values |= dict.fromkeys(gates, np.ones(()))
        return values | self.parameters

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each parameter of a `Model`."""
        ranges = self.model._ranges(self._starting_parameters())
        confined = self._travel.confined
        return ranges | {confined: dict(self.model.bounds).get(confined, (0.0, 1.0))}

    def _setting(self) -> Setting:
        if not self._has_compartments:
            return Setting(dict.fromkeys(self.parameters, (-math.inf, math.inf)), {}, (), self)
        shapes = self._parameter_shapes()
        people = (
            0.0
            if is_traced(self.initial)
            else by_region(sum(self.initial.values(), np.zeros(self.shape))).max()
        )
        return Setting(self._ranges(), shapes, self.regions, self, float(people))

    def replace(self, **changes: Any) -> "Study":
        """A copy with other constructor arguments, checked again. Values stay with their regions and strata."""
        current = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del current["_travel"], current["_read"]
        for name in changes:
            one_of("argument", name, current)
        if self._has_compartments and {"regions", "network", "strata"} & set(changes):
            current |= carried_over(self, changes)
            changes = {
                name: value for name, value in changes.items() if name not in {"regions", "network"}
            }
        return Study(**(current | changes))

    def get(self, key: str) -> Any:
        """The value at a study key."""
        return value_at(self, key)

    def set(self, values: Mapping[str, Any]) -> "Study":
        """A copy with other values at study keys: `study.set({"policy.protection.threshold": 0.01})`.

        A key may go on into a value: to a region or stratum, as in `parameters.beta.north`; to a position from 0 in
        any other list, such as a schedule's; or with `.*` to every entry. Values may be traced.
        """
        return with_values(self, values) if values else self


def _refuse_labels(policy: Policy) -> None:
    for name, rule in policy.items():
        for field, placed in rule._placed().items():
            if isinstance(placed.value, Labelled | tuple):
                raise InputError(
                    f"policy.{name}.{field} has labels, and a plain vector field has no regions to match."
                )


def _any_numbers(name: str, tree: Any) -> Any:
    """Check each numeric leaf of a pytree; a list of numbers is one leaf."""

    def is_list(node: Any) -> bool:
        return isinstance(node, list) and all(
            np.isscalar(leaf) or is_traced(leaf) for leaf in jax.tree.leaves(node)
        )

    return jax.tree.map(lambda leaf: numbers(name, leaf, -math.inf), tree, is_leaf=is_list)

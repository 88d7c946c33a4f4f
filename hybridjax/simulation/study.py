"""Everything that one run needs, checked once."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..arrays import Numbers, check_shape, distinct_names, is_traced, number, numbers, whole
from ..decisions.policy import Policy, as_policy
from ..decisions.rule import Setting, as_pytree
from ..errors import InputError, brief, listing, one_of
from ..models.model import Model, parameter_names
from ..models.strata import Strata, by_stratum
from ..models.views import by_region
from ..network.field import GATES, mobility_parameter
from ..network.network import Network
from .keys import changed_fields, value_at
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


@dataclasses.dataclass(frozen=True)
class Defaults:
    """Default arguments of `simulate`, `sweep` and `fit`, from a study file's tables.

    Two are equal when their `source` is, so loading a file again compiles nothing again.
    """

    source: str = ""
    tables: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    def merged(self, table: str, **given: Any) -> dict[str, Any]:
        """The table, overridden by those arguments that are not `None`."""
        return dict(self.tables.get(table, {})) | {k: v for k, v in given.items() if v is not None}


class Study(eqx.Module):
    """A hybrid problem: flow under `model` along `timeline`, while `policy` changes the parameters.

    Args:
        model: A `Model`, or any vector field `F(t, x, p)`.
        initial: For a `Model`, people by compartment (0 if left out), each a number or a list by region.
            For a vector field, any pytree of arrays.
        parameters: Values by name. For a `Model`, each is a number or a list by region.
        timeline: A `Timeline`, or its times.
        policy: A `Policy`, a rule, a function `G(t, x, p)` that returns new values, or a list of these.
        network: Travel between regions.
        strata: Groups within each region. A value may then be a dict by stratum.
        regions: Their names; the network's, or 1, 2, ... unless given.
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
    _defaults: Defaults = eqx.field(static=True)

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
        _defaults: Defaults | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError(f"parameters must be a dict of values by name; got {brief(parameters)}.")
        if not isinstance(network, Network | None):
            raise InputError(f"network must be a Network, such as Network(matrix); got {brief(network)}.")
        self.timeline = timeline if isinstance(timeline, Timeline) else Timeline(timeline)
        self.policy = as_policy(policy)
        self.cost = cost or Cost()
        self.seed = seed if is_traced(seed) else np.asarray(whole("seed", seed, 0, 2**32 - 1), np.uint32)
        self._defaults = _defaults or Defaults()
        self.network, self.strata = network, strata
        if isinstance(model, Model):
            self.model = model
            self._set_compartments(initial, parameters, regions)
        elif not callable(model):
            raise InputError(f"model must be a Model or a function F(t, x, p); got {brief(model)}.")
        elif network is not None or strata is not None or regions:
            raise InputError("A network, strata and regions need a Model; a plain vector field does its own coupling.")
        else:
            self.model, self.regions = as_pytree(model), ()
            self.initial = _any_numbers("initial", initial)
            self.parameters = {name: _any_numbers(f"parameters.{name}", v) for name, v in parameters.items()}
        setting = self._setting()
        for rule in self.policy.rules:
            rule._check(setting)

    def _set_compartments(self, initial: Any, parameters: Mapping[str, Any], regions: Any) -> None:
        model = self.model
        if not isinstance(initial, Mapping):
            raise InputError(f"initial must be a dict of people by compartment; got {brief(initial)}.")
        for name in initial:
            one_of("compartment", name, model.compartments, "initial.")
        one_region = self.network is None and (regions is None or len(distinct_names("regions", regions)) == 1)

        def checked(key: str, value: Any, *bounds: float) -> Numbers:
            return numbers(key, by_stratum(key, value, self.strata, one_region), *bounds)

        self.initial = {name: checked(f"initial.{name}", initial.get(name, 0.0)) for name in model.compartments}
        given = dict(model.defaults) | dict(parameters)
        self.parameters = {
            name: checked(f"parameters.{name}", given[name], *bounds) for name, bounds in model._ranges(given).items()
        }
        self.regions = _region_names(regions, self.network, [*self.initial.values(), *self.parameters.values()])
        if (size := self._state_size) > _LARGEST_STATE:
            raise InputError(f"Compartments × strata × regions is {size:,}; the limit is {_LARGEST_STATE:,}.")
        needed = parameter_names(model, self.shape)
        for name in self.parameters:
            one_of("parameter", name, [*needed, "confined", *GATES], "parameters.")
        if missing := [name for name in needed if name not in self.parameters and name != "confined"]:
            raise InputError(f"The model needs a value for parameters.{listing(missing)}.")
        for name, value in self.initial.items():
            check_shape(f"initial.{name}", value, self.shape)
        shapes = self._parameter_shapes()
        for name, value in self.parameters.items():
            check_shape(f"parameters.{name}", value, shapes[name])

    def _mobility(self) -> dict[str, Numbers]:
        if self.network is None:
            return {}
        mobility, living = self.network.mobility, self.model.living
        if not isinstance(mobility, Mapping):
            return dict.fromkeys(living, mobility)
        return {one_of("compartment", name, living, "network.mobility."): mobility[name] for name in mobility}

    @property
    def _has_compartments(self) -> bool:
        return isinstance(self.model, Model)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        return (len(self.regions),) if self.strata is None else (len(self.strata.names), len(self.regions))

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
        local = {*self.parameters, *GATES} - {"confined"}
        return {name: self.shape if name in local else () for name in self._starting_parameters()}

    def _starting_parameters(self) -> dict[str, Any]:
        """All that rules can change: `parameters`, and for a `Model` `confined` and each `mobility_X`."""
        if not self._has_compartments:
            return dict(self.parameters)
        mobility = {mobility_parameter(name): rate for name, rate in self._mobility().items()}
        gated = any(rule._closes_regions for rule in self.policy.rules) or set(GATES) & set(self.parameters)
        return (
            {"confined": np.zeros(())} | mobility | dict.fromkeys(GATES if gated else (), np.ones(())) | self.parameters
        )

    def _setting(self) -> Setting:
        if not self._has_compartments:
            return Setting(dict.fromkeys(self.parameters, (-math.inf, math.inf)), {}, (), self)
        shapes = self._parameter_shapes()
        people = 0.0 if is_traced(self.initial) else by_region(sum(self.initial.values(), np.zeros(self.shape))).max()
        return Setting(self.model._ranges(shapes), shapes, self.regions, self, float(people))

    def replace(self, **changes: Any) -> "Study":
        """A copy with other constructor arguments, checked again."""
        current = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        renamed = getattr(changes.get("network"), "regions", None)
        if renamed and renamed != getattr(self.network, "regions", None):
            current["regions"] = None
        for name in changes:
            one_of("argument", name, current)
        return Study(**(current | changes))

    def get(self, key: str) -> Any:
        """The value at a study key."""
        return value_at(self, key)

    def set(self, values: Mapping[str, Any]) -> "Study":
        """A copy with other values at study keys: `study.set({"policy.protection.threshold": 0.01})`.

        A last part that names a region or stratum sets that one alone, as in `parameters.beta.north`; for a list
        by time, such as a schedule's, it is a position from 0. Values may be traced.
        """
        return self.replace(**changed_fields(self, values)) if values else self


def _region_names(regions: Any, network: Network | None, values: list[Numbers]) -> tuple[str, ...]:
    if regions is None and network is not None:
        regions = network.regions or range(1, network.size + 1)
    if regions is None:
        regions = range(1, next((value.shape[-1] for value in values if value.shape[-1:] > (1,)), 1) + 1)
    names = distinct_names("regions", regions)
    if network is not None and network.size != len(names):
        raise InputError(f"The network has {network.size} regions, but regions names {len(names)}.")
    return names


def _any_numbers(name: str, tree: Any) -> Any:
    """Check each numeric leaf of a pytree; a list of numbers is one leaf."""

    def is_list(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(leaf) or is_traced(leaf) for leaf in jax.tree.leaves(node))

    return jax.tree.map(lambda leaf: numbers(name, leaf, -math.inf), tree, is_leaf=is_list)

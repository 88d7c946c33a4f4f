"""What a study holds, and what follows from that."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..aliases import Numbers, State
from ..arrays import is_traced
from ..decisions.cost import Cost
from ..decisions.drift import Drift
from ..decisions.policy import Policy
from ..decisions.reports import Report
from ..errors import InputError, one_of
from ..labels.places import Places
from ..models.model import Model
from ..models.stages import owners
from ..models.strata import Strata
from ..models.transfers import Transfer
from ..models.views import Parameters
from ..network.network import Network
from ..network.travel import Travel
from .chance import all_rules
from .inputs import Input, scale_of
from .options import TaskOptions
from .outcomes import Outcomes
from .timeline import Timeline

VectorField = Callable[[Numbers, State, Parameters], State]
"""`F(t, x, p)`."""
ModelOrField: TypeAlias = Any
"""A `Model` or a `VectorField`. Most tasks refuse the second at once, and then rely on that."""
Argument: TypeAlias = Any
"""Any argument of `Study`."""


class AbstractStudy(eqx.Module):
    """The fields of a `Study`, apart from how they are checked and changed.

    The modules that do those jobs work on this class, and `Study` puts them together.
    """

    model: ModelOrField
    initial: State
    parameters: dict[str, Numbers]
    timeline: Timeline
    policy: Policy
    network: Network | None
    strata: Strata | None
    regions: tuple[str, ...] = eqx.field(static=True)
    cost: Cost
    seed: Numbers
    inputs: dict[str, Input]
    outcomes: Outcomes = eqx.field(static=True)
    drift: dict[str, Drift]
    reports: dict[str, Report]
    _times: tuple[float, ...] = eqx.field(static=True)
    """The timeline's, if there is drift or a report."""
    _counted: tuple[str, ...] = eqx.field(static=True)
    """The flows whose running totals a task wants, beside those that the study itself needs."""
    _options: TaskOptions = eqx.field(static=True)
    _numbered: bool = eqx.field(static=True)
    """As in `Places`."""
    _travel: Travel = eqx.field(static=True)
    _read: tuple[str, ...] = eqx.field(static=True)
    """The parameters and inputs that a `Model` and its strata read."""

    # Equinox would flatten the whole study at each method call, to make the bound method a pytree.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def replace(self, **changes: Argument) -> Self:
        """A copy with other constructor arguments, checked again."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one compartment."""
        if self.strata is None:
            return (len(self.regions),)
        return (len(self.strata.names), len(self.regions))

    @property
    def _places(self) -> Places:
        if self.strata is None:
            return Places(self.regions, numbered=self._numbered)
        return Places(self.regions, self.strata.names, self._numbered, self.strata.axes)

    @property
    def _rules(self) -> Policy:
        """All that the loop runs."""
        return all_rules(self)

    @property
    def _is_noisy(self) -> bool:
        """Whether it has drift, or noise in a report."""
        sizes = [one.sd for one in self.drift.values()]
        sizes += [one.noise for one in self.reports.values()]
        return is_traced(sizes) or any(sizes)

    @property
    def _has_compartments(self) -> bool:
        return isinstance(self.model, Model)

    @property
    def _has_travel(self) -> bool:
        return self.network is not None and len(self.network.sources) > 0

    @property
    def _has_crossings(self) -> bool:
        return any(rule._crosses for rule in self.policy.rules)

    @property
    def _has_agents(self) -> bool:
        """Whether people fall ill in a rule, and not only by the model's flows."""
        return any(rule._lives_interval or rule._carries_travel for rule in self.policy.rules)

    @property
    def _transfers(self) -> tuple[Transfer, ...]:
        return () if self.strata is None else self.strata.transfers

    @property
    def _flow_names(self) -> tuple[str, ...]:
        """Those of the transfers too."""
        return tuple(dict.fromkeys(flow.name for flow in (*self.model.flows, *self._transfers)))

    @property
    def _code(self) -> tuple[object, ...]:
        """All that may hold the user's functions."""
        policy = (self.policy, self.reports) if self.reports else self.policy
        return self.model, policy, self._transfers, self.outcomes.functions

    def _check_countable(self, flow: str) -> None:
        one_of("flow", flow, self._flow_names)
        if self._has_agents:
            raise InputError(
                f"The flow {flow!r} cannot be counted with flights or a town, where people also "
                "fall ill outside the model's flows. Read the compartment that it fills."
            )

    @property
    def _state_size(self) -> int:
        """How many numbers the state has."""
        if self._has_compartments:
            counted = {*self._counted, *(term.subject for term in self.outcomes.of_kind("count"))}
            return (len(owners(self.model)) + len(counted)) * math.prod(self.shape)
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.initial))

    @property
    def _most_people(self) -> float:
        """An upper bound on any compartment, or infinity if none is known."""
        has_births = any(flow.source is None for flow in self.model.flows)
        may_add_people = self.policy._changes() is None
        if has_births or may_add_people or is_traced(self.initial):
            return math.inf
        totals = [np.broadcast_to(people, self.shape).sum() for people in self.initial.values()]
        return float(sum(totals))

    def _mobility(self) -> dict[str, Numbers]:
        """The rate of each compartment that travels."""
        if self.network is None:
            return {}
        mobility, living = self.network.mobility, self.model.living
        if not isinstance(mobility, Mapping):
            return dict.fromkeys(living, mobility)
        for name in mobility:
            one_of("compartment", name, living, "network.mobility.")
        return dict(mobility)

    def _starting_parameters(self) -> dict[str, Numbers]:
        """All that rules can change: `parameters`, the inputs' scales, and what governs travel."""
        scales = {scale_of(name): series.scale for name, series in self.inputs.items()}
        if not self._has_compartments:
            return self.parameters | scales
        return self._travel.starting_values(self._mobility()) | self.parameters | scales

    def _values_at(
        self, time: float, changed: Mapping[str, Numbers] | None = None
    ) -> dict[str, np.ndarray]:
        """Those and the inputs, in their shapes during a run. `changed` is what rules have set."""
        starting = self._starting_parameters() | dict(changed or {})
        shapes = self._parameter_shapes()
        values = {name: np.broadcast_to(starting[name], shapes[name]) for name in shapes}
        for name, series in self.inputs.items():
            values[name] = series._at(time, self.timeline) * values[scale_of(name)]
        return values

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each of those during a run."""
        if not self._has_compartments:
            return {name: np.shape(value) for name, value in self._starting_parameters().items()}
        single = self._travel.whole_network(self.model.living)
        shape = self.shape
        return {name: () if name in single else shape for name in self._starting_parameters()}

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each of those."""
        if not self._has_compartments:
            return dict.fromkeys(self._starting_parameters(), (-math.inf, math.inf))
        usual = self.model._ranges(self._starting_parameters())
        declared = {name: bounds for name, bounds in self.model.bounds if name in usual}
        scales = {scale_of(name): (-math.inf, math.inf) for name in self.inputs}
        return usual | self._travel.bounds | declared | scales

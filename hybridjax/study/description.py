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
from ..decisions.policy import Policy
from ..errors import one_of
from ..labels.places import Places
from ..models.model import Model
from ..models.strata import Strata
from ..models.views import Parameters
from ..network.network import Network
from ..network.travel import Travel
from .options import TaskOptions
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
    _options: TaskOptions = eqx.field(static=True)
    _numbered: bool = eqx.field(static=True)
    """As in `Places`."""
    _travel: Travel = eqx.field(static=True)
    _read: tuple[str, ...] = eqx.field(static=True)
    """The parameters that the rates of a `Model` read."""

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
        strata = () if self.strata is None else self.strata.names
        return Places(self.regions, strata, self._numbered)

    @property
    def _has_compartments(self) -> bool:
        return isinstance(self.model, Model)

    @property
    def _has_travel(self) -> bool:
        return self.network is not None and len(self.network.sources) > 0

    @property
    def _state_size(self) -> int:
        """How many numbers the state has."""
        if self._has_compartments:
            return len(self.model.compartments) * math.prod(self.shape)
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
        """All that rules can change: `parameters`, and for a `Model` those that govern travel."""
        if not self._has_compartments:
            return dict(self.parameters)
        return self._travel.starting_values(self._mobility()) | self.parameters

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each of those during a run."""
        if not self._has_compartments:
            return {name: np.shape(value) for name, value in self.parameters.items()}
        single = self._travel.whole_network(self.model.living)
        shape = self.shape
        return {name: () if name in single else shape for name in self._starting_parameters()}

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each of those."""
        if not self._has_compartments:
            return dict.fromkeys(self.parameters, (-math.inf, math.inf))
        usual = self.model._ranges(self._starting_parameters())
        declared = {name: bounds for name, bounds in self.model.bounds if name in usual}
        return usual | self._travel.bounds | declared

"""The vector field of a model on a network: equation (7) of Cantin, Silva & Banos 2022."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..aliases import Numbers
from ..arrays import added
from ..models.model import Model
from ..models.stages import owners, seen_whole, stages_of, written_out
from ..models.strata import Strata
from ..models.transfers import Grid, Route
from ..models.views import ByPlace, Clock, Compartments, Parameters
from .exchange import Exchange, exchange_for
from .network import Network
from .travel import Travel


class Moving(NamedTuple):
    """A transfer at one moment."""

    route: Route
    compartments: list[str]
    per_head: Grid


class NetworkField(eqx.Module):
    """`field(t, state, parameters)`, in the form that `diffrax.ODETerm` takes.

    Mobility is read from the parameters that `travel` names, and scaled by `1 - confined`. Rules
    can change either, and neither overwrites the other. If there are gates, each edge is scaled by
    `departures` at its source and by `arrivals` at its target.
    """

    declared: Model
    """As the user wrote it."""
    model: Model
    """With its stages written out. The state has these compartments."""
    network: Network | None
    exchange: Exchange | None
    """How travel is computed, unless the edges have gates."""
    strata: Strata | None
    flowing: bool = eqx.field(static=True)
    """False if nobody travels, or if a rule moves the travellers."""
    travel: Travel = eqx.field(static=True)
    daily: float = eqx.field(static=True)
    """The rate of once a day."""
    clock: Clock = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        network: Network | None,
        strata: Strata | None,
        flowing: bool,
        travel: Travel,
        daily: float,
        clock: Clock,
    ) -> None:
        self.declared = model
        self.model = written_out(model)
        self.network = network
        self.strata = strata
        self.travel = travel
        self.daily = daily
        self.clock = clock
        self.flowing = flowing and network is not None and len(network.sources) > 0
        self.exchange = None if network is None or travel.has_gates else exchange_for(network)

    def __call__(
        self, t: ArrayLike, state: Mapping[str, ByPlace], parameters: Mapping[str, Numbers]
    ) -> dict[str, ByPlace]:
        return self.change(self.view(t, state, parameters), parameters)

    def in_a_batch(self) -> "NetworkField":
        new = copy.copy(self)
        if self.network is not None and self.exchange is not None:
            vars(new).update(exchange=exchange_for(self.network, in_a_batch=True))
        return new

    def view(
        self, t: ArrayLike, state: Mapping[str, ByPlace], parameters: Mapping[str, Numbers]
    ) -> Compartments:
        """The state may hold more than the compartments."""
        people = {name: state[name] for name in sorted(self.model.compartments)}
        mixing = None if self.strata is None else self.strata._mixing(parameters)
        return self.model._view(t, people, self.clock, mixing)

    def change(self, x: Compartments, parameters: Mapping[str, Numbers]) -> dict[str, ByPlace]:
        """The time derivative of each compartment: the model's flows, transfers, and travel."""
        p = Parameters(parameters)
        change = self.model._change(x, (flow.rate(x, p) for flow in self.model.flows))
        for route, names, per_head in self.transfers(x, p):
            for name in names:
                change[name] += route.change(per_head * route.at_sources(x[name]))
        for name, mobility in self.mobility(parameters).items():
            change[name] += mobility * self._net_arrivals(x[name], parameters)
        return change

    def rate_of(self, name: str, x: Compartments, parameters: Mapping[str, Numbers]) -> ByPlace:
        """Of all the flows and transfers of this name, by the place that people leave."""
        p = Parameters(parameters)
        rates = [flow.rate(x, p) for flow in self.model.flows if flow.name == name]
        for route, names, per_head in self.transfers(x, p, name):
            people = added(x[moved] for moved in names)
            rates.append(route.leaving(per_head * route.at_sources(people)))
        return jnp.broadcast_to(jnp.asarray(added(rates), float), x.N.shape)

    def transfers(self, x: Compartments, p: Parameters, name: str | None = None) -> list[Moving]:
        """All of them, or those of one name."""
        found = []
        for route in () if self.strata is None else self.strata._routes():
            if name in {None, route.transfer.name}:
                moved = route.transfer._moved(self.declared)
                stages = [stage for whole in moved for stage in stages_of(self.declared, whole)]
                whole = seen_whole(self.declared, x)
                per_head = route.per_head(whole, p, self.declared, self.daily)
                found.append(Moving(route, stages, per_head))
        return found

    def mobility(self, parameters: Mapping[str, Numbers]) -> dict[str, Array]:
        """The rate of each compartment that flows along the edges."""
        if not self.flowing:
            return {}
        open_share = 1 - parameters[self.travel.confined]
        owner = owners(self.declared)
        keys = {name: self.travel.mobility(owner[name]) for name in self.model.living}
        return {
            name: parameters[key] * open_share for name, key in keys.items() if key in parameters
        }

    def open_weights(self, parameters: Mapping[str, Numbers]) -> Float[Array, "*strata edge"]:
        """The edges' weights, as far as the gates at their ends are open."""
        network = self.network
        assert network is not None
        if not self.travel.has_gates:
            return network.weights
        may_leave = parameters[self.travel.departures][..., network.sources]
        may_enter = parameters[self.travel.arrivals][..., network.targets]
        return network.weights * may_leave * may_enter

    def _net_arrivals(self, people: ByPlace, parameters: Mapping[str, Numbers]) -> ByPlace:
        if self.exchange is not None:
            return self.exchange(people)
        assert self.network is not None
        sources, targets = self.network.sources, self.network.targets
        moving = self.open_weights(parameters) * people[..., sources]
        return jnp.zeros_like(people).at[..., targets].add(moving).at[..., sources].add(-moving)

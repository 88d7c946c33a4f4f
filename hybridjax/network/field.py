"""The vector field of a compartment model on a network: equation (7) of Cantin, Silva & Banos 2022."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.model import Model
from ..models.views import Compartments, Parameters
from .network import Network
from .travel import TravelNames

_UNROLLED_REGIONS = 16
"""Up to here travel is a written-out sum, which XLA fuses with the rates. A matrix product is not fused."""


class NetworkField(eqx.Module):
    """`field(t, state, parameters)`, in the form that `diffrax.ODETerm` takes.

    Mobility is read from the parameters that `travel` names, and scaled by `1 - confined`. Rules can change either,
    and neither overwrites the other. If there are gates, each edge is scaled by `departures` at its source and
    by `arrivals` at its target.
    """

    model: Model
    network: Network | None
    columns: tuple[Array, ...] | None
    leaving: Array | None
    """The sum of the weights out of each region."""
    contacts: Any
    flowing: bool = eqx.field(static=True)
    """False if a rule moves the travellers."""
    travel: TravelNames = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        network: Network | None,
        contacts: Any,
        flowing: bool,
        travel: TravelNames,
    ) -> None:
        small = network is not None and network.size <= _UNROLLED_REGIONS
        self.model, self.contacts, self.travel = model, contacts, travel
        self.network, self.flowing = (
            network,
            flowing and network is not None and len(network.sources) > 0,
        )
        self.leaving = network and jnp.zeros(network.size).at[network.sources].add(network.weights)
        self.columns = tuple(network.matrix.T) if network is not None and small else None

    def __call__(
        self, t: Any, state: Mapping[str, Array], parameters: Mapping[str, Any]
    ) -> dict[str, Array]:
        return self.change(self.view(t, state), parameters)

    def view(self, t: Any, state: Mapping[str, Array]) -> Compartments:
        return self.model._view(t, state, self.contacts)

    def change(self, x: Compartments, parameters: Mapping[str, Any]) -> dict[str, Array]:
        change = self.model._change(x, Parameters(parameters))
        for name, mobility in self.mobility(parameters).items():
            change[name] += mobility * self._net_arrivals(x[name], parameters)
        return change

    def mobility(self, parameters: Mapping[str, Any]) -> dict[str, Array]:
        """The rate of each compartment that flows along the edges."""
        rates = {
            name: parameters.get(self.travel.mobility(name))
            for name in self.model.living
            if self.flowing
        }
        confined = parameters[self.travel.confined]
        return {name: rate * (1 - confined) for name, rate in rates.items() if rate is not None}

    def open_weights(self, parameters: Mapping[str, Any]) -> Float[Array, "*strata edge"]:
        network = self.network
        assert network is not None
        if self.travel.arrivals not in parameters:
            return network.weights
        return (
            network.weights
            * parameters[self.travel.departures][..., network.sources]
            * parameters[self.travel.arrivals][..., network.targets]
        )

    def _net_arrivals(
        self, people: Float[Array, "*strata region"], parameters: Mapping[str, Any]
    ) -> Array:
        if self.columns is not None and self.travel.arrivals not in parameters:
            first, *rest = (
                column * people[..., k : k + 1] for k, column in enumerate(self.columns)
            )
            return sum(rest, first)
        assert self.network is not None and self.leaving is not None
        sources, targets = self.network.sources, self.network.targets
        moving = self.open_weights(parameters) * people[..., sources]
        arriving = jnp.zeros_like(people).at[..., targets].add(moving)
        if self.travel.arrivals in parameters:
            return arriving.at[..., sources].add(-moving)
        return arriving - self.leaving * people

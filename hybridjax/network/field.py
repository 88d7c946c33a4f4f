"""The vector field of a model on a network: equation (7) of Cantin, Silva & Banos 2022."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..aliases import Numbers
from ..models.model import Model
from ..models.views import ByPlace, Compartments, Parameters
from .network import Network
from .travel import Travel

_UNROLLED_REGIONS = 16
"""Up to here travel is a written-out sum. XLA fuses that with the rates, but not a product."""


class NetworkField(eqx.Module):
    """`field(t, state, parameters)`, in the form that `diffrax.ODETerm` takes.

    Mobility is read from the parameters that `travel` names, and scaled by `1 - confined`. Rules
    can change either, and neither overwrites the other. If there are gates, each edge is scaled by
    `departures` at its source and by `arrivals` at its target.
    """

    model: Model
    network: Network | None
    columns: tuple[Array, ...] | None
    """Those of the network's matrix, if it is small."""
    leaving: Array | None
    """The sum of the weights out of each region."""
    contacts: Numbers | None
    flowing: bool = eqx.field(static=True)
    """False if nobody travels, or if a rule moves the travellers."""
    travel: Travel = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        network: Network | None,
        contacts: Numbers | None,
        flowing: bool,
        travel: Travel,
    ) -> None:
        self.model = model
        self.network = network
        self.contacts = contacts
        self.travel = travel
        self.flowing = flowing and network is not None and len(network.sources) > 0
        self.leaving = None
        self.columns = None
        if network is not None:
            self.leaving = jnp.zeros(network.size).at[network.sources].add(network.weights)
            if network.size <= _UNROLLED_REGIONS:
                self.columns = tuple(network.matrix.T)

    def __call__(
        self, t: ArrayLike, state: Mapping[str, ByPlace], parameters: Mapping[str, Numbers]
    ) -> dict[str, ByPlace]:
        return self.change(self.view(t, state), parameters)

    def view(self, t: ArrayLike, state: Mapping[str, ByPlace]) -> Compartments:
        return self.model._view(t, state, self.contacts)

    def change(self, x: Compartments, parameters: Mapping[str, Numbers]) -> dict[str, ByPlace]:
        """The time derivative of each compartment: the model's flows, and travel."""
        change = self.model._change(x, Parameters(parameters))
        for name, mobility in self.mobility(parameters).items():
            change[name] += mobility * self._net_arrivals(x[name], parameters)
        return change

    def mobility(self, parameters: Mapping[str, Numbers]) -> dict[str, Array]:
        """The rate of each compartment that flows along the edges."""
        if not self.flowing:
            return {}
        open_share = 1 - parameters[self.travel.confined]
        keys = {name: self.travel.mobility(name) for name in self.model.living}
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
        if self.columns is not None and not self.travel.has_gates:
            terms = [column * people[..., k : k + 1] for k, column in enumerate(self.columns)]
            return sum(terms[1:], terms[0])

        assert self.network is not None and self.leaving is not None
        sources, targets = self.network.sources, self.network.targets
        moving = self.open_weights(parameters) * people[..., sources]
        arriving = jnp.zeros_like(people).at[..., targets].add(moving)
        if self.travel.has_gates:
            return arriving.at[..., sources].add(-moving)
        return arriving - self.leaving * people

"""The vector field of a compartment model on a network: equation (7) of Cantin, Silva & Banos 2022."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.model import Model
from ..models.views import Compartments, Parameters
from .network import Network

_UNROLLED_REGIONS = 16
"""Up to here travel is a written-out sum, which XLA fuses with the rates. A matrix product is not fused."""


def mobility_parameter(compartment: str) -> str:
    return f"mobility_{compartment}"


class NetworkField(eqx.Module):
    """`field(t, state, parameters)`, in the form that `diffrax.ODETerm` takes.

    Mobility is read from the parameters `mobility_<compartment>` and scaled by `1 - confined`, each one
    number for the whole network. Rules can change either, and neither overwrites the other.
    """

    model: Model
    network: Network | None
    columns: tuple[Array, ...] | None
    contacts: Any

    def __init__(self, model: Model, network: Network | None = None, contacts: Any = None) -> None:
        small = network is not None and network.size <= _UNROLLED_REGIONS
        self.model, self.contacts = model, contacts
        self.network = None if small else network
        self.columns = tuple(network.matrix.T) if network is not None and small else None

    def __call__(self, t: Any, state: Mapping[str, Array], parameters: Mapping[str, Any]) -> dict[str, Array]:
        return self.change(self.view(t, state), parameters)

    def view(self, t: Any, state: Mapping[str, Array]) -> Compartments:
        return self.model.view(t, state, self.contacts)

    def change(self, x: Compartments, parameters: Mapping[str, Any]) -> dict[str, Array]:
        change = self.model.change(x, Parameters(parameters))
        for name in self.model.living:
            if (mobility := parameters.get(mobility_parameter(name))) is not None:
                change[name] += mobility * (1 - parameters["confined"]) * self._net_arrivals(x[name])
        return change

    def _net_arrivals(self, mobile: Float[Array, "*strata region"]) -> Float[Array, "*strata region"]:
        if self.columns is not None:
            first, *rest = (column * mobile[..., k : k + 1] for k, column in enumerate(self.columns))
            return sum(rest, first)
        assert self.network is not None
        sources, targets = self.network.sources, self.network.targets
        moving = self.network.weights * mobile[..., sources]
        return jnp.zeros_like(mobile).at[..., targets].add(moving).at[..., sources].add(-moving)

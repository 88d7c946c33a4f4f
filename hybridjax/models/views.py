"""What rates and rules see: compartments and parameters, by attribute or by key."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import tiny
from ..errors import unknown

_RAMP = {"float64": 1e-9, "float32": 1e-4}
"""The length of a step's ramp, relative to its time: short, yet long enough to be measured in that precision."""


class Parameters(Mapping[str, Any]):
    """`p.beta` or `p["beta"]`."""

    _kind = "parameter"

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Any:
        try:
            return self._values[name]
        except KeyError:
            raise unknown(self._kind, name, self._values) from None

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Compartments(Parameters):
    """`x.S` or `x["S"]`, the living population `x.N`, and the time `x.t`."""

    _kind = "compartment"

    def __init__(
        self,
        values: Mapping[str, Any],
        t: Any,
        living: Sequence[str],
        infected: Sequence[str],
        contacts: Any,
    ) -> None:
        super().__init__(values)
        self.t = t
        self._living = living
        self._infected = infected
        self._contacts = contacts

    @cached_property
    def N(self) -> Float[Array, "*strata region"]:
        # Never exactly 0, so that an empty region gives finite rates and gradients.
        return sum((self[name] for name in self._living), tiny())  # pyright: ignore[reportReturnType]

    @property
    def infected(self) -> Any:
        """The compartments that the model counts as infected, summed."""
        return sum(self[name] for name in self._infected)

    @property
    def prevalence(self) -> Float[Array, " region"]:
        """The infected share of each region."""
        return by_region(self.infected) / by_region(self.N)

    def mixed(self, shares: Float[Array, "*strata region"]) -> Any:
        """What each stratum meets of `shares`, through the contact matrix. Without strata, `shares`."""
        if self._contacts is None:
            return shares
        shares = jnp.broadcast_to(
            shares, self.N.shape
        )  # such as prevalence, which is by region alone
        first, *rest = (self._contacts[:, b, None] * row for b, row in enumerate(shares))
        return sum(rest, first)

    def after(self, time: Any) -> Array:
        """0 before `time` and 1 from then on, with a right gradient in `time`.

        A comparison would have none. This rises in a ramp too short to matter, which the solver steps through.
        """
        width = _RAMP[jnp.result_type(float).name] * jax.lax.stop_gradient(
            jnp.maximum(jnp.abs(time), 1.0)
        )
        return jnp.minimum(jnp.maximum(1 + (self.t - time) / width, 0.0), 1.0)

    def pooled(self, regions: bool = False) -> "Compartments":
        """With the strata added up, and the regions too if asked."""
        values = {
            name: people.sum() if regions else by_region(people)
            for name, people in self._values.items()
        }
        return Compartments(values, self.t, self._living, self._infected, None)

    def living(self) -> list[Float[Array, "*strata region"]]:
        return [self[name] for name in self._living]


def by_region(people: Any) -> Any:
    return people.sum(axis=0) if people.ndim == 2 else people

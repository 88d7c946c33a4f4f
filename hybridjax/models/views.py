"""What rates and rules see: compartments and parameters, by attribute or by key."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Numbers
from ..arrays import tiny
from ..errors import unknown

ByPlace = Float[Array, "*strata region"]
ByRegion = Float[Array, " region"]

_RAMP = {"float64": 1e-9, "float32": 1e-4}
"""The length of a step's ramp, relative to its time: as short as each precision can measure."""


class Parameters(Mapping[str, Numbers]):
    """`p.beta` or `p["beta"]`."""

    _kind = "parameter"

    def __init__(self, values: Mapping[str, Numbers]) -> None:
        self._values = values

    def __getattr__(self, name: str) -> Numbers:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Numbers:
        try:
            return self._values[name]
        except KeyError:
            raise unknown(self._kind, name, self._values) from None

    def get(self, key: str, default: Numbers = None) -> Numbers:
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
        values: Mapping[str, Numbers],
        t: Numbers,
        living: Sequence[str],
        infected: Sequence[str],
        contacts: Numbers | None,
    ) -> None:
        super().__init__(values)
        self.t = t
        self._living = living
        self._infected = infected
        self._contacts = contacts

    @cached_property
    def N(self) -> ByPlace:
        # Never exactly 0, so that an empty region gives finite rates and gradients.
        almost_nobody: Numbers = tiny()
        return sum(self.living(), almost_nobody)

    @property
    def infected(self) -> Numbers:
        """The compartments that the model counts as infected, summed."""
        return sum(self[name] for name in self._infected)

    @property
    def prevalence(self) -> ByRegion:
        """The infected share of each region."""
        return by_region(self.infected) / by_region(self.N)

    def mixed(self, shares: ByPlace) -> ByPlace:
        """What each stratum meets of `shares` through its contacts. Without strata, `shares`."""
        if self._contacts is None:
            return shares
        shares = jnp.broadcast_to(shares, self.N.shape)  # prevalence, say, is by region alone
        # Written out, since XLA fuses a sum with the rest of a rate, but not a matrix product.
        terms = [self._contacts[:, other, None] * row for other, row in enumerate(shares)]
        return reduce(operator.add, terms)

    def after(self, time: Numbers) -> Array:
        """0 before `time` and 1 from then on, with a right gradient in `time`.

        A comparison would have none. This rises in a ramp too short to matter, which the solver
        steps through.
        """
        scale = jax.lax.stop_gradient(jnp.maximum(jnp.abs(time), 1.0))
        width = _RAMP[jnp.result_type(float).name] * scale
        return jnp.minimum(jnp.maximum(1 + (self.t - time) / width, 0.0), 1.0)

    def pooled(self, regions: bool = False) -> "Compartments":
        """With the strata added up, and the regions too if asked."""
        values = {
            name: people.sum() if regions else by_region(people)
            for name, people in self._values.items()
        }
        return Compartments(values, self.t, self._living, self._infected, None)

    def living(self) -> list[ByPlace]:
        return [self[name] for name in self._living]


def by_region(people: Numbers) -> Numbers:
    """With the strata added up, if there are any."""
    return people.sum(axis=0) if people.ndim == 2 else people

"""What rates and rules see: compartments and parameters, by attribute or by key."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..arrays import added, has_dates, is_traced, positive, tiny
from ..errors import InputError, unknown
from .mixing import Mixing

ByPlace = Float[Array, "*strata region"]
ByRegion = Float[Array, " region"]
Incidence = Callable[[str, float | None], Numbers]
"""From a flow's name and a window to its count in that window; without one, to its rate."""

_RAMP = {"float64": 1e-9, "float32": 1e-4}
"""The length of a step's ramp, relative to its time: as short as each precision can measure."""


class Clock(Protocol):
    """A study's `Calendar`."""

    def on_clock(self, key: str, value: NumbersLike) -> NumbersLike: ...


class AnyClock:
    """For trying a rate where its time does not matter. Every date is time 0."""

    def on_clock(self, key: str, value: NumbersLike) -> NumbersLike:
        return 0.0 if has_dates(value) else value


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
    """`x.S` or `x["S"]`, the living population `x.N`, and the time `x.t`.

    A rule can also ask for `x.incidence("admissions")`, the present rate of a flow, and for
    `x.incidence("cases", 7)`, its count over the last 7 units of time.
    """

    _kind = "compartment"

    def __init__(
        self,
        values: Mapping[str, Numbers],
        t: Numbers,
        living: Sequence[str],
        infected: Sequence[str],
        contacts: Mixing | None,
        clock: Clock,
        flows: Incidence | None = None,
    ) -> None:
        super().__init__(values)
        self.t = t
        self._living = living
        self._infected = infected
        self._contacts = contacts
        self._clock = clock
        self._flows = flows

    def __getattr__(self, name: str) -> Numbers:
        # It is no plain method, since a compartment may well have this name.
        if name == "incidence" and name not in self:
            return self._incidence
        return super().__getattr__(name)

    def _incidence(self, flow: str, window: float | None = None) -> Numbers:
        if self._flows is None:
            raise InputError(f"A rate cannot read incidence({flow}). Only rules and outcomes can.")
        if window is not None:
            if is_traced(window):
                raise InputError(f"The window of incidence({flow}) must be a plain number.")
            window = float(positive(f"The window of incidence({flow})", window))
        return self._flows(flow, window)

    @cached_property
    def N(self) -> ByPlace:
        # Never exactly 0, so that an empty region gives finite rates and gradients.
        # It is added last: a solver's stage may hold people and as many below zero.
        return added(self.living()) + tiny()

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
        return shares if self._contacts is None else self._contacts(shares, self.N)

    def _over_strata(self, people: ByPlace) -> ByRegion:
        return by_region(jnp.broadcast_to(people, self.N.shape))

    def after(self, time: NumbersLike) -> Array:
        """0 before this time or date and 1 from then on, with a right gradient in `time`.

        A comparison would have none. This rises in a ramp too short to matter, which the solver
        steps through.
        """
        time = self._clock.on_clock("The time of after()", time)
        return jnp.minimum(jnp.maximum(1 + (self.t - time) / ramp_length(time), 0.0), 1.0)

    def pooled(self, regions: bool = False) -> "Compartments":
        """With the strata added up, and the regions too if asked."""
        return self._mapped(lambda people: people.sum() if regions else by_region(people), None)

    def _mapped(
        self, function: Callable[[Numbers], Numbers], contacts: Mixing | None
    ) -> "Compartments":
        """With the function applied to every count of people, in a compartment or in a flow."""

        def flows(flow: str, window: float | None) -> Numbers:
            return function(self._incidence(flow, window))

        values = {name: function(people) for name, people in self._values.items()}
        living, infected = self._living, self._infected
        return Compartments(values, self.t, living, infected, contacts, self._clock, flows)

    def living(self) -> list[ByPlace]:
        return [self[name] for name in self._living]


def ramp_length(time: Numbers) -> Array:
    """How long `after` takes to rise, for a step at this time."""
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.abs(time), 1.0))
    return _RAMP[jnp.result_type(float).name] * scale


def by_region(people: Numbers) -> Numbers:
    """With the strata added up, if there are any."""
    return people.sum(axis=0) if people.ndim == 2 else people

"""A disease as compartments, and flows between them."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..aliases import Numbers
from ..arrays import distinct_names, flag, number, whole
from ..errors import InputError, brief, one_of
from .expressions import Expression
from .mixing import Mixing
from .views import Clock, Compartments, Parameters

Rate = Callable[[Compartments, Parameters], Numbers]
_Function = TypeVar("_Function")

_ATTRIBUTES = {name for name in dir(Compartments) if not name.startswith("_")} - {"after"}
_TAKEN = _ATTRIBUTES | {"t", "pi", "time", "region", "stratum", "date"}
"""No compartment has these names, which mean something else in a rate or in a table."""

_MOST_STAGES = 100
"""Each is code to compile."""


class Flow(eqx.Module):
    """People moving from one compartment to another.

    Args:
        source: The compartment they leave, or `None` for births.
        target: The compartment they enter, or `None` for those who leave the model.
        rate: `rate(x, p)`, in people per unit of time, not per head; or text such as `"gamma * I"`.
        name: For observing the flow's count; `"S->I"` unless given. Flows may share a name.
        every_stage: If the source has stages: `True` for a risk that people run throughout their
            stay, such as natural death. Otherwise the flow is one of the ways in which the stay
            ends, and leaves from the last stage. `False` says so, and silences a warning.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Rate = eqx.field(static=True)
    name: str = eqx.field(static=True)
    every_stage: bool | None = eqx.field(static=True)

    def __init__(
        self,
        source: str | None,
        target: str | None,
        rate: Rate | str,
        name: str | None = None,
        *,
        every_stage: bool | None = None,
    ) -> None:
        self.source = source
        self.target = target
        self.name = name or f"{source or ''}->{target or ''}"
        self.rate = as_rate(f"flow {self.name!r}", rate)
        if source == target:
            raise InputError(f"Flow {self.name!r} must have two different ends.")
        subject = f"every_stage of flow {self.name!r}"
        self.every_stage = None if every_stage is None else flag(subject, every_stage)

    def _with_rate(self, rate: Rate) -> "Flow":
        return Flow(self.source, self.target, rate, self.name, every_stage=self.every_stage)


class Model(eqx.Module):
    """Compartments and flows. Each flow names both its ends, so people are always conserved.

    Args:
        compartments: Their names.
        flows: The flows. The model's parameters are those that their rates read.
        infected: The compartments that rules and measures count as infected; `I` unless given.
        outside: Compartments that are not part of `x.N` and do not travel, such as the dead.
        defaults: Values for parameters that a study leaves out.
        bounds: `(lower, upper)` by parameter. Any other parameter must not be negative.
        infections: For R0: the names of all the flows that are new infections. Inferred unless
            given.
        susceptible: For R0: the compartments of the uninfected who can be infected. Inferred unless
            given.
        stages: How many Erlang stages a compartment has, such as `{"E": 3}`. The mean stay is the
            same, and it varies less. The compartment is still one name in rates and results, and
            its initial people are in its first stage.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    flows: tuple[Flow, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    outside: tuple[str, ...] = eqx.field(static=True)
    defaults: tuple[tuple[str, float], ...] = eqx.field(static=True)
    bounds: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    infections: tuple[str, ...] = eqx.field(static=True)
    susceptible: tuple[str, ...] = eqx.field(static=True)
    stages: tuple[tuple[str, int], ...] = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # as for a rule

    def __init__(
        self,
        compartments: Sequence[str],
        flows: Sequence[Flow],
        *,
        infected: str | Sequence[str] = "I",
        outside: str | Sequence[str] = (),
        defaults: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        infections: str | Sequence[str] = (),
        susceptible: str | Sequence[str] = (),
        stages: Mapping[str, int] | None = None,
    ) -> None:
        self.compartments = distinct_names("compartments", compartments)
        for name in _TAKEN.intersection(self.compartments):
            raise InputError(f"A compartment cannot be called {name!r}: that name is taken.")
        self.flows = tuple(flows)
        for flow in self.flows:
            if not isinstance(flow, Flow):
                raise InputError(f"flows must hold Flow objects; got {brief(flow)}.")
            self._among(f"compartment in flow {flow.name!r}:", [flow.source, flow.target])
        self.infected = self._among("compartment in `infected`:", infected)
        self.outside = self._among("compartment in `outside`:", outside)
        if not self.infected or set(self.outside) == set(self.compartments):
            raise InputError(
                "A model needs an infected compartment, and one that is not in `outside`."
            )
        self.defaults = tuple(
            (name, float(number(f"defaults.{name}", value, -math.inf)))
            for name, value in dict(defaults or {}).items()
        )
        self.bounds = tuple((name, _pair(name, pair)) for name, pair in dict(bounds or {}).items())
        flow_names = [flow.name for flow in self.flows]
        self.infections = tuple(
            one_of("flow in `infections`:", name, flow_names) for name in listed(infections)
        )
        self.susceptible = self._among("compartment in `susceptible`:", susceptible)
        for name in self.susceptible:
            if name in self.infected:
                raise InputError(
                    f"{name!r} is in both `susceptible` and `infected`: take it out of one."
                )
        self.stages = self._checked_stages({} if stages is None else stages)

    def _checked_stages(self, stages: Mapping[str, int]) -> tuple[tuple[str, int], ...]:
        if not isinstance(stages, Mapping):
            raise InputError(f"stages must be a number by compartment; got {brief(stages)}.")
        counts = {}
        for name, count in stages.items():
            one_of("compartment", name, self.compartments, "stages.")
            counts[name] = whole(f"stages.{name}", count, 1, _MOST_STAGES)
            if not any(flow.source == name and not flow.every_stage for flow in self.flows):
                raise InputError(
                    f"stages.{name} would change nothing: no flow leaves {name} as its stay ends."
                )
        return tuple((name, count) for name, count in counts.items() if count > 1)

    def _among(self, kind: str, names: str | Sequence[str | None]) -> tuple[str, ...]:
        return tuple(
            one_of(kind, name, self.compartments) for name in listed(names) if name is not None
        )

    @property
    def living(self) -> tuple[str, ...]:
        """The compartments that make up `x.N`."""
        return tuple(name for name in self.compartments if name not in self.outside)

    def _ranges(self, parameters: Iterable[str]) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each."""
        declared = dict(self.bounds)
        return {name: declared.get(name, (0.0, math.inf)) for name in parameters}

    def _with_flows(self, flows: Iterable[Flow]) -> "Model":
        """The same compartments and declarations with other flows, which are not checked."""
        model = copy.copy(self)
        object.__setattr__(model, "flows", tuple(flows))
        return model

    def _with_stages(self, stages: Mapping[str, int]) -> "Model":
        model = copy.copy(self)
        object.__setattr__(model, "stages", self._checked_stages(stages))
        return model

    def _view(
        self, t: Numbers, state: Mapping[str, Numbers], clock: Clock, contacts: Mixing | None = None
    ) -> Compartments:
        return Compartments(state, t, self.living, self.infected, contacts, clock)

    def _change(self, x: Compartments, rates: Iterable[Numbers]) -> dict[str, Array]:
        """The time derivative of every compartment, given the rate of each flow."""
        gains: dict[str | None, Numbers] = {}
        for flow, rate in zip(self.flows, rates, strict=True):
            gains[flow.target] = gains[flow.target] + rate if flow.target in gains else rate
            gains[flow.source] = gains[flow.source] - rate if flow.source in gains else -rate
        return {
            name: jnp.broadcast_to(jnp.asarray(gains.get(name, 0.0), x[name].dtype), x[name].shape)
            for name in self.compartments
        }


def as_rate(subject: str, rate: Rate | str) -> Rate:
    if isinstance(rate, str):
        return Expression(rate)
    if not callable(rate):
        raise InputError(
            f"The rate of {subject} must be text or a function of (x, p); got {brief(rate)}."
        )
    return hashable(rate)


def hashable(function: _Function) -> _Function:
    """A callable that holds arrays has no hash to key a compiled program by. A `partial` has."""
    try:
        hash(function)
    except TypeError:
        if callable(function):
            return cast(_Function, partial(function))
    return function


def counter(flow: str) -> str:
    """The key of a flow's running total in the state."""
    return f"count({flow})"


def listed(names: object) -> list[object]:
    """One name, or several, as a list."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _pair(name: str, pair: Iterable[float]) -> tuple[float, float]:
    try:
        lower, upper = (float(bound) for bound in pair)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper:
        raise InputError(
            f"bounds.{name} must be [lower, upper] with lower < upper; got {brief(pair)}."
        )
    return lower, upper

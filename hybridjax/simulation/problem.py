"""A study reduced to what the loop needs: a field, a start, and rules grouped by when they act."""

import zlib
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..decisions.policy import Policy
from ..decisions.rule import Decision, Moment
from ..errors import InputError, brief, one_of
from ..models.views import Parameters
from ..network.field import NetworkField
from ..study.study import Study
from .forcing import Forcing, describe, signals


class Control(NamedTuple):
    """The discrete half of the hybrid state."""

    changed: dict[str, Any]
    """The parameters that some rule sets. The rest stay out of the loop's carry."""
    memory: dict[str, Any]
    seen: dict[str, Any]
    effects: dict[str, dict[str, Any]]
    """The passing effects in force, by rule and parameter. They are included in `changed`."""
    underneath: dict[str, Any]
    """The same parameters without them."""


def clocks(policy: Policy) -> list[tuple[Any, tuple[str, ...]]]:
    """For each clock, its times (`None` for the timeline's) and the names of its rules."""
    own = [
        (rule.own_times(), (name,)) for name, rule in policy.items() if rule.own_times() is not None
    ]
    shared = tuple(name for name, rule in policy.items() if rule.own_times() is None)
    return [*own, (None, shared)] if shared else own


class Problem(eqx.Module):
    field: Any
    initial: Any
    parameters: dict[str, Any]
    policy: Policy
    seed: Array
    bounds: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    regions: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, study: Study) -> None:
        initial, parameters = study.initial, study._starting_parameters()
        if study._has_compartments:
            flowing = not any(rule._carries_travel for rule in study.policy.rules)
            contacts = study.strata and study.strata.contacts
            self.field = NetworkField(study.model, study.network, contacts, flowing, study._travel)
            initial = {
                name: jnp.broadcast_to(people, study.shape) for name, people in initial.items()
            }
            shapes = study._parameter_shapes()
            parameters = {
                name: jnp.broadcast_to(value, shapes[name]) for name, value in parameters.items()
            }
        else:
            self.field = study.model
        self.initial, self.parameters = jax.tree.map(
            lambda value: jnp.asarray(value, float), (initial, parameters)
        )
        self.policy, self.steps = study.policy, study.timeline.steps
        self.bounds = tuple(study._setting().bounds.items())
        self.regions = study.regions
        self.seed = jnp.asarray(study.seed).astype(jnp.uint32)

    def slope(self, t: Array, x: Any, changed: dict[str, Any]) -> Any:
        slope = self.field(t, x, Parameters(self.parameters | changed))
        if jax.tree.structure(x).num_nodes == 1:
            slope = jnp.asarray(slope)  # a list will do for an array
        if jax.tree.map(jnp.shape, slope) != jax.tree.map(jnp.shape, x):
            raise InputError(
                f"The vector field returns shape {brief(jax.tree.map(jnp.shape, slope))}, "
                f"but initial has shape {brief(jax.tree.map(jnp.shape, x))}."
            )
        return jax.tree.map(lambda value: jnp.asarray(value, float), slope)

    def forcing(self) -> Forcing:
        return describe(self.slope, jnp.zeros(()), self.initial, self.parameters)

    def signals(self, t: Array, changed: dict[str, Any]) -> Array:
        """As `forcing.signals`. They do not depend on the state, so any will do."""
        arrays, rest = eqx.partition((self, changed), eqx.is_array)
        problem, changed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        return signals(problem.slope, t, problem.initial, problem.parameters | changed)

    def extremes(self, x: Any) -> Array:
        """The total infected, and the total of all that is below zero. Zeros for a plain vector field."""
        if not isinstance(self.field, NetworkField):
            return jnp.zeros(2)
        infected = sum(x[name] for name in self.field.model.infected)
        shortfall = (
            sum(jnp.abs(people) - people for people in x.values()) / 2
        )  # XLA's `minimum` is slower
        return jnp.stack([infected, shortfall]).sum(axis=tuple(range(1, jnp.ndim(infected) + 1)))

    def start(self, t: Array) -> tuple[Any, Control]:
        """The first state and control. Rules are tried once, to learn what they set and what they see."""
        first = jnp.zeros((), int)
        memory = {
            name: jax.tree.map(
                jnp.asarray, rule.start(self._moment(name, t, first, self.initial, {}, {}, None))
            )
            for name, rule in self.policy.items()
        }
        _, tried = self.act(
            self.policy.names, t, first, self.initial, Control({}, memory, {}, {}, {})
        )
        changed, underneath = (
            {name: self.parameters[name] for name in part}
            for part in (tried.changed, tried.underneath)
        )
        neutral = {
            rule: {
                name: (jnp.ones_like(factor), jnp.zeros_like(shift))
                for name, (factor, shift) in effects.items()
            }
            for rule, effects in tried.effects.items()
        }
        return self.initial, Control(changed, memory, tried.seen, neutral, underneath)

    def act(
        self, names: tuple[str, ...], t: Array, index: Array, x: Any, control: Control
    ) -> tuple[Any, Control]:
        """Apply the named rules in order."""
        changed, memory, seen, effects, underneath = (dict[str, Any](part) for part in control)
        changed |= underneath
        margins = []
        for name in names:
            decision = self.policy[name](
                self._moment(name, t, index, x, changed, effects, memory[name])
            )
            if not isinstance(decision, Decision):
                raise InputError(f"Rule {name!r} must return a Decision; got {brief(decision)}.")
            for key, value in decision.parameters.items():
                old = self.parameters[
                    one_of(f"parameter set by rule {name!r}:", key, self.parameters)
                ]
                changed[key] = _like(old, value, f"Rule {name!r} gives {key}")
            for key, pair in decision.effects.items():
                old = self.parameters[
                    one_of(f"parameter changed by rule {name!r}:", key, self.parameters)
                ]
                effects[name] = effects.get(name, {}) | {
                    key: _like((old, old), tuple(pair), f"Rule {name!r} gives {key}")
                }
            seen |= {f"{name}_{key}": jnp.asarray(value) for key, value in decision.seen.items()}
            margins += [] if decision.margin is None else [decision.margin]
            if decision.memory is not None:
                memory[name] = _like(
                    memory[name], decision.memory, f"Rule {name!r} gives its memory"
                )
            if decision.state is not None:
                state = {**x, **decision.state} if isinstance(x, Mapping) else decision.state
                x = _like(x, state, f"Rule {name!r} gives the state")
        if margins:
            seen["margin"] = jax.lax.stop_gradient(reduce(jnp.minimum, margins))
        underneath = {
            key: (self.parameters | changed)[key] for own in effects.values() for key in own
        }
        return x, Control(
            changed | self._affected(changed, effects), memory, seen, effects, underneath
        )

    def _affected(
        self, changed: dict[str, Any], effects: dict[str, dict[str, Any]]
    ) -> dict[str, Array]:
        """The parameters that have passing effects, with those applied in the policy's order."""
        values, affected = self.parameters | changed, {}
        for name in self.policy.names:
            for key, (factor, shift) in effects.get(name, {}).items():
                affected[key] = _within(
                    factor * affected.get(key, values[key]) + shift, *dict(self.bounds)[key]
                )
        return affected

    def _moment(
        self,
        name: str,
        t: Array,
        index: Array,
        x: Any,
        changed: dict[str, Any],
        effects: Any,
        memory: Any,
    ) -> Moment:
        view = self.field.view(t, x) if isinstance(self.field, NetworkField) else x
        stream = zlib.crc32(name.encode()) >> 1
        own, in_force = self.policy[name].own_times(), self._affected(changed, effects)
        count, parameters = (
            self.steps if own is None else len(own),
            Parameters(self.parameters | changed),
        )
        return Moment(
            t,
            index,
            count,
            view,
            parameters,
            memory,
            dict(self.bounds),
            self.regions,
            in_force,
            self.field,
            self.seed,
            stream,
        )


def _within(value: Array, lower: float, upper: float) -> Array:
    """Unlike `clip`, it keeps the whole gradient of a value that sits on a bound."""
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def _like(old: Any, new: Any, context: str) -> Any:
    try:
        return jax.tree.map(
            lambda a, b: jnp.broadcast_to(jnp.asarray(b, a.dtype), a.shape), old, new
        )
    except (ValueError, TypeError):
        found, expected = (brief(jax.tree.map(jnp.shape, tree)) for tree in (new, old))
        raise InputError(f"{context} the shape {found}; it must stay {expected}.") from None

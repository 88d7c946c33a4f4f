"""A study reduced to what the loop needs: a vector field, a start, and rules to apply."""

import zlib
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Changes, Memory, PyTree, State
from ..decisions.policy import Policy
from ..decisions.rule import ON, Decision, Moment
from ..errors import InputError, brief, one_of
from ..models.views import Parameters
from ..network.field import NetworkField
from ..study.description import ModelOrField
from ..study.study import Study
from .forcing import Forcing, describe, signals

Effects = dict[str, dict[str, tuple[Array, Array]]]
"""Temporary changes as `(factor, shift)`, by rule and then by parameter."""


class Control(NamedTuple):
    """The discrete half of the hybrid state.

    Attributes:
        changed: The parameters that some rule sets, as the vector field sees them. The rest stay
            out of the loop's carry.
        memory: Each rule's, by its name.
        seen: What rules recorded at their last decisions.
        effects: The temporary changes in force. They are included in `changed`.
        lasting: The parameters that those change, without them.
    """

    changed: Changes
    memory: dict[str, Memory]
    seen: dict[str, Array]
    effects: Effects
    lasting: Changes


class Problem(eqx.Module):
    field: ModelOrField
    """A `NetworkField`, or the user's own vector field."""
    initial: State
    parameters: dict[str, PyTree]
    policy: Policy
    seed: Array
    bounds: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    regions: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, study: Study) -> None:
        initial, parameters = study.initial, study._starting_parameters()
        self.field = study.model
        if study._has_compartments:
            flowing = not any(rule._carries_travel for rule in study.policy.rules)
            contacts = None if study.strata is None else study.strata.contacts
            self.field = NetworkField(study.model, study.network, contacts, flowing, study._travel)
            shapes = study._parameter_shapes()
            initial = {name: jnp.broadcast_to(initial[name], study.shape) for name in initial}
            parameters = {name: jnp.broadcast_to(parameters[name], shapes[name]) for name in shapes}
        self.initial = _as_floats(initial)
        self.parameters = _as_floats(parameters)
        self.policy = study.policy
        self.seed = jnp.asarray(study.seed).astype(jnp.uint32)
        self.bounds = tuple(study._ranges().items())
        self.regions = study.regions
        self.steps = study.timeline.steps

    def slope(self, t: Array, x: State, changed: Changes) -> State:
        slope = self.field(t, x, Parameters(self.parameters | changed))
        if jax.tree.structure(x).num_nodes == 1:
            slope = jnp.asarray(slope)  # a list will do for an array
        if _shapes(slope) != _shapes(x):
            raise InputError(
                f"The vector field returns shape {brief(_shapes(slope))}, "
                f"but initial has shape {brief(_shapes(x))}."
            )
        return _as_floats(slope)

    def forcing(self) -> Forcing:
        return describe(self.slope, jnp.zeros(()), self.initial, self.parameters)

    def signals(self, t: Array, changed: Changes) -> Float[Array, " signal"]:
        """As `forcing.signals`. They do not depend on the state, so any will do."""
        arrays, rest = eqx.partition((self, changed), eqx.is_array)
        problem, changed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        return signals(problem.slope, t, problem.initial, problem.parameters | changed)

    def extremes(self, x: State) -> Float[Array, " 2"]:
        """The total infected, and the total below zero. Zeros for a plain vector field."""
        if not isinstance(self.field, NetworkField):
            return jnp.zeros(2)
        infected = sum(x[name] for name in self.field.model.infected)
        # This runs at every step of a sweep. XLA's `minimum`, or two reductions, would be slower.
        below_zero = sum(jnp.abs(people) - people for people in x.values()) / 2
        both = jnp.stack([infected, below_zero])
        return both.sum(axis=tuple(range(1, both.ndim)))

    def start(self, t: Array) -> tuple[State, Control]:
        """The first state and control.

        The control must keep one structure throughout the loop. So the rules are tried once, to
        learn what they set and what they see; what they would have done is then undone.
        """
        first = jnp.zeros((), int)
        memory = {}
        for name, rule in self.policy.items():
            moment = self._moment(name, t, first, self.initial, Control({}, {}, {}, {}, {}))
            memory[name] = jax.tree.map(jnp.asarray, rule.start(moment))
        untouched = Control({}, memory, {}, {}, {})
        _, tried = self.act(self.policy.names, t, first, self.initial, untouched)

        on_keys = {f"{name}_{ON}" for name in self.policy.names}
        seen = {key: jnp.zeros_like(v) if key in on_keys else v for key, v in tried.seen.items()}
        return self.initial, Control(
            changed={name: self.parameters[name] for name in tried.changed},
            memory=memory,
            seen=seen,
            effects={name: _neutral(effects) for name, effects in tried.effects.items()},
            lasting={name: self.parameters[name] for name in tried.lasting},
        )

    def act(
        self, names: Sequence[str], t: Array, index: Array, x: State, control: Control
    ) -> tuple[State, Control]:
        """Apply the named rules in order."""
        # Rules see and set the lasting values. The temporary effects go back on at the end.
        control = control._replace(changed=control.changed | control.lasting)
        margins = []
        for name in names:
            decision = self.policy[name](self._moment(name, t, index, x, control))
            if not isinstance(decision, Decision):
                raise InputError(f"Rule {name!r} must return a Decision; got {brief(decision)}.")
            control = self._applied(name, decision, control)
            if decision.state is not None:
                moved = {**x, **decision.state} if isinstance(x, Mapping) else decision.state
                x = _like(x, moved, f"Rule {name!r} gives the state")
            if decision.margin is not None:
                margins.append(decision.margin)

        seen = dict(control.seen)
        if margins:
            seen["margin"] = jax.lax.stop_gradient(reduce(jnp.minimum, margins))
        values = self.parameters | control.changed
        lasting = {name: values[name] for own in control.effects.values() for name in own}
        changed = control.changed | self._with_effects(control)
        return x, control._replace(changed=changed, seen=seen, lasting=lasting)

    def _applied(self, rule: str, decision: Decision, control: Control) -> Control:
        changed, memory, effects = dict(control.changed), control.memory, control.effects
        for name, value in decision.parameters.items():
            one_of(f"parameter set by rule {rule!r}:", name, self.parameters)
            changed[name] = _like(self.parameters[name], value, f"Rule {rule!r} gives {name}")
        for name, (factor, shift) in decision.effects.items():
            one_of(f"parameter changed by rule {rule!r}:", name, self.parameters)
            old = self.parameters[name]
            effect = _like((old, old), (factor, shift), f"Rule {rule!r} gives {name}")
            effects = effects | {rule: effects.get(rule, {}) | {name: effect}}
        if decision.memory is not None:
            remembered = _like(memory[rule], decision.memory, f"Rule {rule!r} gives its memory")
            memory = memory | {rule: remembered}
        seen = {f"{rule}_{name}": jnp.asarray(value) for name, value in decision.seen.items()}
        return Control(changed, memory, control.seen | seen, effects, control.lasting)

    def _with_effects(self, control: Control) -> Changes:
        """The parameters that have temporary effects, with those applied in the policy's order."""
        values = self.parameters | control.changed
        bounds = dict(self.bounds)
        affected = {}
        for rule in self.policy.names:
            for name, (factor, shift) in control.effects.get(rule, {}).items():
                before = affected.get(name, values[name])
                affected[name] = _within(factor * before + shift, *bounds[name])
        return affected

    def _moment(self, rule: str, t: Array, index: Array, x: State, control: Control) -> Moment:
        own_times = self.policy[rule].own_times()
        return Moment(
            time=t,
            index=index,
            count=self.steps if own_times is None else len(own_times),
            x=self.field.view(t, x) if isinstance(self.field, NetworkField) else x,
            parameters=Parameters(self.parameters | control.changed),
            memory=control.memory.get(rule),
            bounds=dict(self.bounds),
            regions=self.regions,
            in_force=self._with_effects(control),
            _field=self.field,
            _seed=self.seed,
            _stream=zlib.crc32(rule.encode()) >> 1,
        )


def _as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)


def _neutral(effects: Mapping[str, tuple[Array, Array]]) -> dict[str, tuple[Array, Array]]:
    return {
        name: (jnp.ones_like(factor), jnp.zeros_like(shift))
        for name, (factor, shift) in effects.items()
    }


def _within(value: Array, lower: float, upper: float) -> Array:
    """Unlike `clip`, it keeps the whole gradient of a value that sits on a bound."""
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def _like(old: PyTree, new: PyTree, context: str) -> PyTree:
    """`new` in the shapes and types of `old`, as a loop's carry must stay."""

    def cast(old_leaf: Array, new_leaf: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(new_leaf, old_leaf.dtype), old_leaf.shape)

    try:
        return jax.tree.map(cast, old, new)
    except (ValueError, TypeError):
        found, expected = brief(_shapes(new)), brief(_shapes(old))
        raise InputError(f"{context} the shape {found}; it must stay {expected}.") from None

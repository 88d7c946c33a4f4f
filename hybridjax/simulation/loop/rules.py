"""The discrete half of the loop: what rules see, and what their decisions change."""

import math
import zlib
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...aliases import Changes, Memory, PyTree, State
from ...decisions import crossing
from ...decisions.rule import LEVELS, ON, Decision, Moment
from ...decisions.setting import follows_data
from ...decisions.tiers import COST, TIER, Tiers
from ...errors import InputError, brief, one_of
from ...models.stages import with_totals
from ...models.views import Parameters
from ...network.field import NetworkField
from ...study.inputs import scale_of
from ...study.study import Study
from ..inputs import Line
from ..problem import Past, Problem, Window, shapes_of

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


_UNTOUCHED = Control({}, {}, {}, {}, {})


class Now(NamedTuple):
    """A time, with what is known then beside the state and the control."""

    t: Array
    past: Past
    lines: Mapping[str, Line]
    """Of the inputs. Those that are left out are looked up."""


def problem_of(study: Study) -> Problem:
    """With a running total of every flow that the study needs one of."""
    problem = Problem(study)
    return problem.counting(study._counted, _windows(problem))


def _windows(problem: Problem) -> tuple[Window, ...]:
    """The rules are shown a state that notes what they ask of it."""
    if not isinstance(problem.field, NetworkField):
        return ()
    asked = [pair for text in problem.outcomes.measures.values() for pair in text.incidences]

    def note(flow: str, length: float | None) -> Array:
        asked.append((one_of("flow", flow, problem.flows), length))
        return jnp.ones(problem.places.shape)

    now = Now(jnp.zeros(()), {}, {})
    for name, rule in problem.policy.items():
        moment = _moment(problem, name, now, jnp.zeros((), int), problem.initial, _UNTOUCHED)
        moment.x._flows = note
        rule._ask(moment)
    return tuple(sorted({Window(flow, length) for flow, length in asked if length is not None}))


def start(problem: Problem, t: Array) -> tuple[State, Control]:
    """The first state and control.

    The control must keep one structure throughout the loop. So the rules are tried once, to
    learn what they set and what they see; what they would have done is then undone.
    """
    first = jnp.zeros((), int)
    x = problem.initial
    nothing_yet = {window: Line(jnp.zeros(problem.places.shape)) for window in problem.windows}
    now = Now(t, nothing_yet, {})
    timed = [name for name, rule in problem.policy.items() if not rule._crosses]
    memory = {}
    for name in timed:
        moment = _moment(problem, name, now, first, x, _UNTOUCHED._replace(memory=memory))
        memory[name] = jax.tree.map(jnp.asarray, problem.policy[name].start(moment))
    _, tried = act(problem, timed, now, first, x, _UNTOUCHED._replace(memory=memory))

    undone = {f"{name}_{entry}" for name in timed for entry in (ON, LEVELS)}
    tiers = [name for name in timed if isinstance(problem.policy[name], Tiers)]
    undone |= {f"{name}_{entry}" for name in tiers for entry in (TIER, COST)}
    seen = {key: jnp.zeros_like(v) if key in undone else v for key, v in tried.seen.items()}
    control = Control(
        changed={name: problem.parameters[name] for name in tried.changed},
        memory=memory,
        seen=seen,
        effects={name: _neutral(effects) for name, effects in tried.effects.items()},
        lasting={name: problem.parameters[name] for name in tried.lasting},
    )
    for name in crossing_rules(problem):
        control = _opened(control)
        moment = _moment(problem, name, now, first, x, control)
        decision = crossing.at_start(problem.policy[name], moment)
        control = control._replace(memory=control.memory | {name: decision.memory})
        control = _closed(problem, _applied(problem, name, decision, control))
    return x, control


def act(
    problem: Problem, names: Sequence[str], now: Now, index: Array, x: State, control: Control
) -> tuple[State, Control]:
    """Apply the named rules in order."""
    control = _opened(control)
    margins = []
    for name in names:
        moment = _moment(problem, name, now, index, x, control)
        decision = problem.policy[name](moment)
        if not isinstance(decision, Decision):
            raise InputError(f"Rule {name!r} must return a Decision; got {brief(decision)}.")
        x_then, control_then = x, control
        control = _applied(problem, name, decision, control)
        x = _moved(problem, name, decision, x)
        if problem.today is not None and not problem.policy[name]._minds_today:
            idle = x_then, _undone(problem, name, control_then, control)
            x, control = chosen(now.t < problem.today, idle, (x, control))
        if decision.margin is not None:
            margins.append(decision.margin)
    if margins:
        margin = jax.lax.stop_gradient(reduce(jnp.minimum, margins))
        control = control._replace(seen=control.seen | {"margin": margin})
    return x, _closed(problem, control)


def _undone(problem: Problem, rule: str, before: Control, after: Control) -> Control:
    """As it was before the rule acted, in the structure that it has afterwards."""
    values = problem.parameters | before.changed
    effects, seen, on = dict(after.effects), dict(after.seen), f"{rule}_{ON}"
    if rule in effects:
        effects[rule] = _neutral(effects[rule])
    if on in seen:
        seen[on] = jnp.zeros_like(seen[on])
    changed = {name: values[name] for name in after.changed}
    return Control(changed, before.memory, seen, effects, after.lasting)


def crossing_rules(problem: Problem) -> list[str]:
    return [name for name, rule in problem.policy.items() if rule._crosses]


def overshoots(problem: Problem, now: Now, x: State, control: Control) -> Float[Array, " switch"]:
    """As `crossing.overshoot`, for the switches of all those rules, end to end."""
    found = []
    for name in crossing_rules(problem):
        moment = _moment(problem, name, now, jnp.zeros((), int), x, _opened(control))
        found.append(crossing.overshoot(problem.policy[name], moment).ravel())
    return jnp.concatenate(found)


def crossing_measures(problem: Problem, now: Now, x: State, changed: Changes) -> list[Array]:
    """What each of those rules watches, under these parameters."""
    control = _UNTOUCHED._replace(changed=changed)
    return [
        problem.policy[name].watch(_moment(problem, name, now, jnp.zeros((), int), x, control))
        for name in crossing_rules(problem)
    ]


def held_until(problem: Problem, control: Control) -> Float[Array, " switch"]:
    phases = [control.memory[name] for name in crossing_rules(problem)]
    return jnp.concatenate([phase.held_until.ravel() for phase in phases])


def flip(
    problem: Problem, now: Now, x: State, control: Control, flips: Bool[Array, " switch"]
) -> tuple[State, Control]:
    """Flip some of those switches. A rule with none among them does not respond."""
    for name in crossing_rules(problem):
        on = control.memory[name].on
        own, flips = flips[: on.size].reshape(on.shape), flips[on.size :]
        opened = _opened(control)
        moment = _moment(problem, name, now, jnp.zeros((), int), x, opened)
        decision = crossing.flipped(problem.policy[name], moment, own)
        changed = _closed(problem, _applied(problem, name, decision, opened))
        x, control = chosen(own.any(), (_moved(problem, name, decision, x), changed), (x, control))
    return x, control


def chosen(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Leaf by leaf. In a batch, the condition lines up with the last axis."""

    def choose(first: Array, second: Array) -> Array:
        return first if first is second else jnp.where(condition, first, second)

    return jax.tree.map(choose, if_true, if_false)


def _opened(control: Control) -> Control:
    """Rules see and set the lasting values, without the temporary effects."""
    return control._replace(changed=control.changed | control.lasting)


def _closed(problem: Problem, control: Control) -> Control:
    """With the temporary effects back on."""
    values = problem.parameters | control.changed
    lasting = {name: values[name] for own in control.effects.values() for name in own}
    changed = control.changed | _with_effects(problem, control)
    return control._replace(changed=changed, lasting=lasting)


def _applied(problem: Problem, rule: str, decision: Decision, control: Control) -> Control:
    changed, memory, effects = dict(control.changed), control.memory, control.effects
    for name, value in decision.parameters.items():
        if name in problem.inputs:
            raise follows_data(name)
        one_of(f"parameter set by rule {rule!r}:", name, problem.parameters)
        changed[name] = _like(problem.parameters[name], value, f"Rule {rule!r} gives {name}")
    for name, (factor, shift) in decision.effects.items():
        if name in problem.inputs:
            if not isinstance(shift, float | int) or shift:
                raise follows_data(name)
            name = scale_of(name)
        one_of(f"parameter changed by rule {rule!r}:", name, problem.parameters)
        old = problem.parameters[name]
        effect = _like((old, old), (factor, shift), f"Rule {rule!r} gives {name}")
        effects = effects | {rule: effects.get(rule, {}) | {name: effect}}
    if decision.memory is not None:
        remembered = _like(memory[rule], decision.memory, f"Rule {rule!r} gives its memory")
        memory = memory | {rule: remembered}
    seen = {f"{rule}_{name}": jnp.asarray(value) for name, value in decision.seen.items()}
    return Control(changed, memory, control.seen | seen, effects, control.lasting)


def _moved(problem: Problem, rule: str, decision: Decision, x: State) -> State:
    state = decision.state
    if state is None:
        return x
    if isinstance(problem.field, NetworkField):
        state = with_totals(problem.field.declared, x, state)
    moved = {**x, **state} if isinstance(x, Mapping) else state
    return _like(x, moved, f"Rule {rule!r} gives the state")


def _with_effects(problem: Problem, control: Control) -> Changes:
    """The parameters that have temporary effects, with those applied in the policy's order."""
    values = problem.parameters | control.changed
    bounds = dict(problem.bounds)
    affected = {}
    for rule in problem.policy.names:
        for name, (factor, shift) in control.effects.get(rule, {}).items():
            before = affected.get(name, values[name])
            affected[name] = _within(factor * before + shift, *bounds[name])
    return affected


def _moment(
    problem: Problem, rule: str, now: Now, index: Array, x: State, control: Control
) -> Moment:
    own_times = problem.policy[rule].own_times()
    lasting = control.changed | dict(now.lines)
    in_force = _with_effects(problem, control)
    x = problem.view(now.t, x, lasting | in_force, now.past)
    if problem.reports:
        x._values = {**x._values, **_reported(problem, control)}
    return Moment(
        time=now.t,
        index=index,
        count=problem.steps if own_times is None else len(own_times),
        x=x,
        parameters=Parameters(problem.values(now.t, lasting)),
        memory=control.memory.get(rule),
        bounds=dict(problem.bounds),
        regions=problem.places.regions,
        in_force=in_force,
        _field=problem.field,
        _seed=problem.seed,
        _stream=zlib.crc32(rule.encode()) >> 1,
    )


def _reported(problem: Problem, control: Control) -> dict[str, Array]:
    """Each report is shown as a compartment is, in equal parts that add up over the strata."""
    shape = problem.places.shape
    known = {name: control.memory.get(f"reports.{name}") for name in problem.reports}
    latest = {name: 0.0 if own is None else own.latest for name, own in known.items()}
    return {name: jnp.ones(shape) * own / math.prod(shape[:-1]) for name, own in latest.items()}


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
        found, expected = brief(shapes_of(new)), brief(shapes_of(old))
        raise InputError(f"{context} the shape {found}; it must stay {expected}.") from None

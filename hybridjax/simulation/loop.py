"""The one loop: flow to the next stop, then let rules change the parameters."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .problem import Control, Problem
from .status import Status
from .steppers import AbstractStepper, Adaptive, Progress
from .stops import Stops

_LARGE_STATE = 20_000

Apply = Callable[..., Any]
"""`apply(method, problem, *arrays)` calls `method(problem, *arrays)`, for one run or for a batch."""


class Trace(NamedTuple):
    """What the loop records, with time on the first axis."""

    states: Any
    changed: dict[str, Any]
    seen: dict[str, Any]
    status: Array


def apply_once(method: Callable[..., Any], problem: Problem, *arrays: Any) -> Any:
    return method(problem, *arrays)


def run_loop(
    problem: Any,
    stops: Stops,
    groups: Sequence[tuple[str, ...]],
    stepper: AbstractStepper,
    apply: Apply = apply_once,
    pooled: bool = False,
    record_after: bool = False,
) -> Trace:
    """Run `problem` through `stops`. `groups` names the rules of each clock.

    With `pooled`, regions are recorded as one: states summed, and parameters averaged. With
    `record_after`, a state is recorded after the decisions of its time, not before.
    """

    def kept(tree: Any, pool: Callable[..., Array]) -> Any:
        if not pooled:
            return tree
        return apply(lambda _, tree: jax.tree.map(partial(pool, keepdims=True), tree), problem, tree)

    def field(t: Array, x: Any, args: Any) -> Any:
        return apply(lambda problem, x, changed: problem.slope(t, x, changed), args[0], x, args[1])

    def flow(changed: Any, carry: Any, t1: Array) -> tuple[Any, Any]:
        t0, x, progress = carry
        x, progress = stepper(field, t0, t1, x, (problem, changed), progress)
        return (t1, x, progress), kept(x, jnp.sum)

    def act(names: tuple[str, ...], t: Array, index: Array, x: Any, control: Control) -> tuple[Any, Control]:
        return apply(lambda problem, x, control: problem.act(names, t, index, x, control), problem, x, control)

    def row(carry: Any, plan: Any) -> tuple[Any, Any]:
        (flowing, control), (times, clock, index) = carry, plan
        if len(times) == 1:
            (t, x, progress), states = flow(control.changed, flowing, times[0])
            states = jax.tree.map(lambda leaf: leaf[None], states)
        else:
            (t, x, progress), states = jax.lax.scan(partial(flow, control.changed), flowing, times)
        if clock is None:
            x, control = act(groups[0], t, index, x, control)
        elif groups:
            branches = [partial(act, names, t, index) for names in groups]
            x, control = jax.lax.switch(clock + 1, [lambda *same: same, *branches], x, control)
        if record_after:
            states = jax.tree.map(lambda rows, last: rows.at[-1].set(last), states, kept(x, jnp.sum))
        return ((t, x, progress), control), (states, (kept(control.changed, jnp.mean), control.seen))

    x0, first = apply(lambda problem: problem.start(stops.start), problem)
    # Recompute between stops, or reverse mode would keep the inner steps of every solve at once.
    if isinstance(stepper, Adaptive) or sum(leaf.size for leaf in jax.tree.leaves(x0)) > _LARGE_STATE:
        flow = jax.checkpoint(flow, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    first_step = jax.lax.stop_gradient(stops.times[-1, -1] - stops.start) * 1e-4
    begin = ((stops.start, x0, Progress(jnp.asarray(Status.OK), first_step, jnp.zeros((), jnp.uint32))), first)
    ((_, last, progress), _), (states, record) = jax.lax.scan(row, begin, (stops.times, stops.clock, stops.strikes))

    states = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), states)
    states = _prepend(kept(x0, jnp.sum), states) if stops.recorded is None else _take(states, stops.recorded)
    record = record if stops.acting is None else _take(record, stops.acting)
    status = apply(lambda _, x: _final_status(progress.status, x), problem, last)
    changed, seen = _prepend((kept(first.changed, jnp.mean), first.seen), record)
    return Trace(states, changed, seen, status)


def recorded_times(stops: Stops) -> Array:
    times = stops.times.ravel()
    return _prepend(stops.start, times) if stops.recorded is None else times[stops.recorded]


def decision_times(stops: Stops) -> Array:
    times = stops.times[:, -1]
    return _prepend(stops.start, times if stops.acting is None else times[stops.acting])


def _prepend(first: Any, rest: Any) -> Any:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _take(tree: Any, positions: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[positions], tree)


def _final_status(status: Array, x: Any) -> Array:
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()
    return jnp.where((status == Status.OK) & ~finite, Status.NOT_FINITE, status)

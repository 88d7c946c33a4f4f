"""The one loop: flow to the next stop, then let rules change the parameters."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Changes, PyTree, State
from .flow import Batch, Flow, Problems, apply_once
from .problem import Control, Problem
from .status import Status
from .steppers import AbstractStepper, Adaptive, Progress
from .stops import RuleGroup, Stops

_LARGE_STATE = 20_000
"""Above this many numbers, a gradient recomputes its steps in place of storing them."""


class Trace(NamedTuple):
    """What the loop records, with time on the first axis.

    Attributes:
        extremes: As `Problem.extremes`, at their highest over all steps. The peak is that between
            the first recorded time and the last.
    """

    states: State
    changed: Changes
    seen: dict[str, Array]
    status: Array
    extremes: Array


class _Position(NamedTuple):
    """Where the continuous half of the run has got to."""

    t: Array
    x: State
    progress: Progress


class _Row(NamedTuple):
    """One row of `Stops`."""

    times: Array
    group: Array | None
    ordinal: Array


class _Decided(NamedTuple):
    changed: Changes
    seen: dict[str, Array]


def run_loop(
    problems: Problems,
    stops: Stops,
    groups: Sequence[RuleGroup],
    stepper: AbstractStepper,
    batch: Batch | None = None,
    pooled: bool = False,
    record_after: bool = False,
) -> Trace:
    """Run a problem, or a batch of them, through the stops.

    Args:
        pooled: Record the regions as one: states summed, and parameters averaged.
        record_after: Record a state after the decisions of its time, not before.
    """
    apply = apply_once if batch is None else batch.apply
    flow = Flow(problems, stepper, batch)

    def pooled_by(pool: Callable[..., Array], tree: PyTree) -> PyTree:
        def over_places(_: Problem, tree: PyTree) -> PyTree:
            return jax.tree.map(partial(pool, keepdims=True), tree)

        return apply(over_places, problems, tree) if pooled else tree

    def to_stop(changed: Changes, position: _Position, t: Array) -> tuple[_Position, State]:
        x, progress = flow(position.t, t, position.x, changed, position.progress)
        progress = _peak_among_records(stops, position, t, progress)
        return _Position(t, x, progress), pooled_by(jnp.sum, x)

    def decide(row: _Row, t: Array, x: State, control: Control) -> tuple[State, Control]:
        def act(group: RuleGroup, x: State, control: Control) -> tuple[State, Control]:
            def in_one(problem: Problem, x: State, control: Control) -> tuple[State, Control]:
                return problem.act(group.names, t, row.ordinal, x, control)

            return apply(in_one, problems, x, control)

        if row.group is None:
            return act(groups[0], x, control)
        if not groups:
            return x, control
        branches = [lambda x, control: (x, control), *(partial(act, group) for group in groups)]
        return jax.lax.switch(row.group + 1, branches, x, control)

    def through_row(carry: tuple[_Position, Control], row: _Row) -> PyTree:
        position, control = carry
        if len(row.times) == 1:  # a loop of one step would only take longer to compile
            position, state = to_stop(control.changed, position, row.times[0])
            states = jax.tree.map(lambda leaf: leaf[None], state)
        else:
            position, states = jax.lax.scan(partial(to_stop, control.changed), position, row.times)
        x, control = decide(row, position.t, position.x, control)
        if record_after:
            last = pooled_by(jnp.sum, x)
            states = jax.tree.map(lambda rows, new: rows.at[-1].set(new), states, last)
        decided = _Decided(pooled_by(jnp.mean, control.changed), control.seen)
        return (position._replace(x=x), control), (states, decided)

    x0, first_control = apply(lambda problem: problem.start(stops.start), problems)
    # Recompute between stops, or reverse mode would keep the inner steps of every solve at once.
    is_large = sum(leaf.size for leaf in jax.tree.leaves(x0)) > _LARGE_STATE
    if isinstance(stepper, Adaptive) or is_large:
        to_stop = jax.checkpoint(to_stop, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]

    progress = Progress(
        status=jnp.asarray(Status.OK),
        step=jax.lax.stop_gradient(stops.times[-1, -1] - stops.start) * 1e-4,
        extremes=jnp.zeros_like(apply(Problem.extremes, problems, x0)),
        memory=stepper._first_memory(x0),
    )
    begin = (_Position(stops.start, x0, progress), first_control)
    rows = _Row(stops.times, stops.group, stops.ordinal)
    (end, _), (states, decided) = jax.lax.scan(through_row, begin, rows)

    states = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), states)
    if stops.recorded is None:
        states = _prepend(pooled_by(jnp.sum, x0), states)
    else:
        states = _take(states, stops.recorded)
    if stops.acting is not None:
        decided = _take(decided, stops.acting)
    at_first = _Decided(pooled_by(jnp.mean, first_control.changed), first_control.seen)
    changed, seen = _prepend(at_first, decided)
    status = apply(lambda _, x: _final_status(end.progress.status, x), problems, end.x)
    return Trace(states, changed, seen, status, end.progress.extremes)


def _peak_among_records(stops: Stops, before: _Position, t: Array, progress: Progress) -> Progress:
    """A peak before the first recorded time, or after the last, was not asked for."""
    if stops.recorded is None:
        return progress
    first, last = stops.recorded_times()[np.array([0, -1])]
    is_among = (first <= before.t) & (t <= last)
    peak = jnp.where(is_among, progress.extremes[0], before.progress.extremes[0])
    return progress._replace(extremes=progress.extremes.at[0].set(peak))


def _prepend(first: PyTree, rest: PyTree) -> PyTree:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _take(tree: PyTree, positions: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[positions], tree)


def _final_status(status: Array, x: State) -> Array:
    is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()
    return jnp.where((status == Status.OK) & ~is_finite, Status.NOT_FINITE, status)

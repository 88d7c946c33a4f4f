"""The one loop: flow to the next stop, then let rules change the parameters."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .pieces import in_pieces, inside
from .problem import Control, Problem
from .status import Status
from .steppers import AbstractStepper, Adaptive, Dynamics, Progress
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
    extremes: Array
    """As `Problem.extremes`, at their highest over all steps. The peak is that between the recorded times' ends."""


def apply_once(method: Callable[..., Any], problem: Problem, *arrays: Any) -> Any:
    return method(problem, *arrays)


class Batch(NamedTuple):
    """How the loop runs many problems at once."""

    apply: Apply
    example: Problem
    """A single problem, with the values that all share."""
    varied: Collection[str] | None
    """The parameters that they do not share; `None` if their fields differ in more than parameters."""
    watches: bool = True
    """Whether the extremes are wanted. XLA would compute them here even if nothing read them."""


def run_loop(
    problem: Any,
    stops: Stops,
    groups: Sequence[tuple[str, ...]],
    stepper: AbstractStepper,
    batch: Batch | None = None,
    pooled: bool = False,
    record_after: bool = False,
) -> Trace:
    """Run `problem` through `stops`. `groups` names the rules of each clock.

    With `pooled`, regions are recorded as one: states summed, and parameters averaged. With
    `record_after`, a state is recorded after the decisions of its time, not before.
    """
    apply = apply_once if batch is None else batch.apply

    def kept(tree: Any, pool: Callable[..., Array]) -> Any:
        if not pooled:
            return tree
        return apply(
            lambda _, tree: jax.tree.map(partial(pool, keepdims=True), tree), problem, tree
        )

    def flow(changed: Any, carry: Any, t1: Array) -> tuple[Any, Any]:
        t0, x, before = carry
        x, progress = advance(t0, t1, x, changed, before)
        if (
            stops.recorded is not None
        ):  # a peak before the first recorded time, or after the last, is not missed
            first, last = recorded_times(stops)[np.array([0, -1])]
            peak = jnp.where((first <= t0) & (t1 <= last), progress.extremes[0], before.extremes[0])
            progress = progress._replace(extremes=progress.extremes.at[0].set(peak))
        return (t1, x, progress), kept(x, jnp.sum)

    def act(
        names: tuple[str, ...], t: Array, index: Array, x: Any, control: Control
    ) -> tuple[Any, Control]:
        return apply(
            lambda problem, x, control: problem.act(names, t, index, x, control),
            problem,
            x,
            control,
        )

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
            states = jax.tree.map(
                lambda rows, last: rows.at[-1].set(last), states, kept(x, jnp.sum)
            )
        return ((t, x, progress), control), (
            states,
            (kept(control.changed, jnp.mean), control.seen),
        )

    advance = _advancing(problem, stepper, batch)
    x0, first = apply(lambda problem: problem.start(stops.start), problem)
    # Recompute between stops, or reverse mode would keep the inner steps of every solve at once.
    if (
        isinstance(stepper, Adaptive)
        or sum(leaf.size for leaf in jax.tree.leaves(x0)) > _LARGE_STATE
    ):
        flow = jax.checkpoint(flow, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    first_step = jax.lax.stop_gradient(stops.times[-1, -1] - stops.start) * 1e-4
    none_yet = apply(lambda problem, x: jnp.zeros_like(problem.extremes(x)), problem, x0)
    begin = (
        (
            stops.start,
            x0,
            Progress(jnp.asarray(Status.OK), first_step, none_yet, stepper._first_memory(x0)),
        ),
        first,
    )
    ((_, last, progress), _), (states, record) = jax.lax.scan(
        row, begin, (stops.times, stops.clock, stops.strikes)
    )

    states = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), states)
    states = (
        _prepend(kept(x0, jnp.sum), states)
        if stops.recorded is None
        else _take(states, stops.recorded)
    )
    record = record if stops.acting is None else _take(record, stops.acting)
    status = apply(lambda _, x: _final_status(progress.status, x), problem, last)
    changed, seen = _prepend((kept(first.changed, jnp.mean), first.seen), record)
    return Trace(states, changed, seen, status, progress.extremes)


def _advancing(
    problem: Any, stepper: AbstractStepper, batch: Batch | None
) -> Callable[..., tuple[Any, Progress]]:
    """A function that flows from one stop to the next."""
    apply, example, varied, watches = batch or Batch(apply_once, problem, ())
    forcing = example.forcing()

    def extremes(x: Any) -> Array:
        return apply(Problem.extremes, problem, x)

    def slope(t: Array, x: Any, args: Any) -> Any:
        problem, changed, *piece = args
        t = inside(t, *piece) if piece else t
        if jnp.ndim(t):
            return apply(Problem.slope, problem, t, x, changed)
        return apply(lambda problem, x, changed: problem.slope(t, x, changed), problem, x, changed)

    dynamics = Dynamics(slope, extremes if watches else lambda _: jnp.zeros(()), forcing.reads_time)

    def at_once(
        t0: Array, t1: Array, x: Any, changed: Any, progress: Progress
    ) -> tuple[Any, Progress]:
        return stepper(dynamics, t0, t1, x, (problem, changed), progress)

    def piece_by_piece(
        t0: Array, t1: Array, x: Any, changed: Any, progress: Progress
    ) -> tuple[Any, Progress]:
        def advance(start: Array, end: Array, x: Any, progress: Progress) -> tuple[Any, Progress]:
            return stepper(dynamics, start, end, x, (problem, changed, start, end), progress)

        if varied is not None and forcing.signal_parameters.isdisjoint([*varied, *changed]):
            signals = jax.jit(lambda t: example.signals(t, {}))
        else:  # each run of a batch has pieces of its own, and so a time of its own
            t0, t1 = apply(lambda _: (t0, t1), problem)
            signals = jax.jit(lambda t: apply(Problem.signals, problem, t, changed))
        return in_pieces(
            advance, signals, t0, t1, x, progress, stepper._is_reversible and batch is None
        )

    return piece_by_piece if forcing.has_signals else at_once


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

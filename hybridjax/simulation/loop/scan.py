"""The one loop: flow to the next stop, then let rules change the parameters."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...aliases import Changes, PyTree, State
from ...config import check_memory
from ..events.hermite import Trend
from ..events.journal import Journal, from_rows, room_for_switches
from ..problem import Past, Problem
from ..solvers.adaptive import Adaptive
from ..solvers.stepper import AbstractStepper, Progress
from ..status import Status
from . import rules
from .between_stops import BetweenStops
from .readings import final_readings, totals
from .rules import Control, Now
from .runner import Decided, Hybrid, Runner, Switches
from .stops import NO_GROUP, Cut, RuleGroup, Stops

_LARGE_STATE = 20_000
"""Above this many numbers, a gradient recomputes its steps in place of storing them."""


class Trace(NamedTuple):
    """What the loop records, with time on the first axis.

    Attributes:
        decision_times: `None` if they are those of the stops, as when no rule switches on crossing.
        extremes: As `Problem.extremes`, at their highest over all steps. The peak is that between
            the first recorded time and the last.
        readings: For the outcomes, by the keys of their terms. A peak has a value for each stop:
            the highest since the stop before, or minus infinity if no time has passed.
        near_miss: As `Switches.margin`, or `None`.
    """

    states: State
    decision_times: Array | None
    changed: Changes
    seen: dict[str, Array]
    status: Array
    extremes: Array
    readings: dict[str, Array]
    near_miss: Array | None


class _Position(NamedTuple):
    t: Array
    run: Hybrid
    by_today: dict[str, Array]
    """The outcomes' integrals and counts so far, which do not count."""


class _Row(NamedTuple):
    """One row of `Stops`."""

    times: Array
    group: Array | None
    ordinal: Array
    is_last: Array


def run_loop(
    runner: Runner,
    stops: Stops,
    groups: Sequence[RuleGroup],
    stepper: AbstractStepper,
    record_after: bool = False,
    first: Hybrid | None = None,
) -> Trace:
    """Run a problem, or a batch of them, through the stops.

    Args:
        record_after: Record a state after the decisions of its time, not before.
        first: To go on from, as `run_until` left it.
    """
    first = first or _first(runner, stops, stepper)
    ((end, last, by_today), readings), (states, peaks, decided) = _scanned(
        runner, stops, groups, stepper, record_after, first
    )
    readings |= {key: readings[key] - earlier for key, earlier in by_today.items()}

    states, peaks = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (states, peaks))
    if stops.recorded is None:
        states = _prepend(runner.recorded(first.x), states)
    else:
        states = _take(states, stops.recorded)
    if last.switches is None:
        decision_times = near_miss = None
        decided = decided if stops.acting is None else _take(decided, stops.acting)
        decided = _prepend(runner.decided(first.control), decided)
    else:
        decision_times, decided = _from_journal(runner, end, last.control, last.switches.journal)
        near_miss = last.switches.margin
    for number, term in enumerate(runner.example.outcomes.of_kind("peak")):
        highest, final = peaks[:, number], readings[term.key]
        readings[term.key] = highest.at[-1].set(jnp.where(final > highest[-1], final, highest[-1]))
    status = _final_status(runner, last)
    changed, seen = decided
    extremes = last.progress.extremes
    return Trace(states, decision_times, changed, seen, status, extremes, readings, near_miss)


def run_until(
    runner: Runner, stops: Stops, groups: Sequence[RuleGroup], stepper: AbstractStepper, cut: Cut
) -> Hybrid:
    """The state of the run at its last decision or record before today."""
    first = _first(runner, stops, stepper)
    (position, _), _ = _scanned(runner, cut.before(stops), groups, stepper, False, first)
    return position.run


def _scanned(
    runner: Runner,
    stops: Stops,
    groups: Sequence[RuleGroup],
    stepper: AbstractStepper,
    record_after: bool,
    first: Hybrid,
) -> PyTree:
    flow, today = BetweenStops(runner, stepper), runner.example.today

    def to_stop(position: _Position, t: Array) -> tuple[_Position, PyTree]:
        run = flow(position.t, t, position.run)
        progress = _peak_among_records(stops, position, t, run.progress)
        run = run._replace(progress=progress._replace(peaks=first.progress.peaks))
        peaks, by_today = progress.peaks, position.by_today
        if today is not None:
            peaks = None if peaks is None else jnp.where(t > today, peaks, -jnp.inf)
            by_today = rules.chosen(t > today, by_today, runner.each(totals, run.x))
        return _Position(t, run, by_today), (runner.recorded(run.x), peaks)

    def read(t: Array, run: Hybrid) -> dict[str, Array]:
        return runner.each_at(final_readings, t, run.x, run.control.changed, runner.past(run, t))

    def through_row(carry: tuple[_Position, dict[str, Array]], row: _Row) -> PyTree:
        position, readings = carry
        if len(row.times) == 1:  # a loop of one step would only take longer to compile
            position, found = to_stop(position, row.times[0])
            states, peaks = jax.tree.map(lambda leaf: leaf[None], found)
        else:
            position, (states, peaks) = jax.lax.scan(to_stop, position, row.times)
        t, before, _ = position
        run = _decided(runner, groups, row, t, before)
        if record_after:
            last = runner.recorded(run.x)
            states = jax.tree.map(lambda rows, new: rows.at[-1].set(new), states, last)
        if readings:
            read_now = partial(read, t, run if record_after else before)
            readings = jax.lax.cond(row.is_last, read_now, lambda: readings)
        decided = runner.decided(run.control) if run.switches is None else None
        return (position._replace(run=run), readings), (states, peaks, decided)

    # Recompute between stops, or reverse mode would keep the inner steps of every solve at once.
    is_large = sum(leaf.size for leaf in jax.tree.leaves(first.x)) > _LARGE_STATE
    if isinstance(stepper, Adaptive) or is_large or flow.has_inner_loops:
        to_stop = jax.checkpoint(to_stop, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]

    by_today = {} if today is None else runner.each(totals, first.x)
    begin = (_Position(stops.start, first, by_today), read(stops.start, first))
    is_last = jnp.arange(len(stops.times)) == len(stops.times) - 1
    rows = _Row(stops.times, stops.group, stops.ordinal, is_last)
    return jax.lax.scan(through_row, begin, rows)


def _first(runner: Runner, stops: Stops, stepper: AbstractStepper) -> Hybrid:
    x, control = runner.each_at(rules.start, stops.start)
    peaks = len(runner.example.outcomes.of_kind("peak"))
    progress = Progress(
        status=jnp.asarray(Status.OK),
        step=jax.lax.stop_gradient(stops.times[-1, -1] - stops.start) * 1e-4,
        extremes=jnp.zeros_like(runner.each(Problem.extremes, x)),
        memory=stepper._first_memory(x),
        peaks=jnp.full((peaks, *runner.batch.shape), -jnp.inf, float) if peaks else None,
    )
    if progress.peaks is not None and runner.forcing.has_signals:
        level = jnp.zeros_like(progress.peaks)
        progress = progress._replace(latest=Trend(level, level))
    switches = recent = None
    count = 0
    if rules.crossing_rules(runner.example):
        count = len(runner.each(rules.held_until, control))
        room = room_for_switches(stops.own_intervals, count)
        row = runner.journal_row(stops.start, control)
        rows = len(stops.decision_times()) + room
        check_memory(rows * row.size, f"Recording {rows:,} decisions", "Use fewer regions.")
        journal = Journal.starting(row, rows)
        switches = Switches(
            journal, runner.for_each(jnp.int32(room)), runner.for_each(jnp.ones(()))
        )
        progress = progress._replace(status=runner.for_each(progress.status))
    if runner.lookback is not None:
        recent = runner.lookback.starting(stops.start, x, count)
    return Hybrid(x, control, progress, switches, recent)


def _decided(
    runner: Runner, groups: Sequence[RuleGroup], row: _Row, t: Array, run: Hybrid
) -> Hybrid:
    """After the rules that act at the end of this row, if any do."""
    if not groups:
        return run

    def act(group: RuleGroup, x: State, control: Control, past: Past) -> tuple[State, Control]:
        def in_one(problem: Problem, x: State, control: Control, past: Past) -> PyTree:
            return rules.act(problem, group.names, Now(t, past, {}), row.ordinal, x, control)

        return runner.each(in_one, x, control, past)

    operands = run.x, run.control, runner.past(run, t)
    if row.group is None:
        x, control = act(groups[0], *operands)
    else:
        branches = [lambda x, control, _: (x, control), *(partial(act, group) for group in groups)]
        x, control = jax.lax.switch(row.group + 1, branches, *operands)
    run = run._replace(x=x, control=control)
    if run.switches is None:
        return run
    has_acted = jnp.asarray(True if row.group is None else row.group != NO_GROUP)
    journal = run.switches.journal.with_row(runner.journal_row(t, control), has_acted)
    return run._replace(switches=run.switches._replace(journal=journal))


def _from_journal(
    runner: Runner, end: Array, control: Control, journal: Journal
) -> tuple[Array, Decided]:
    def in_one(_: Problem, rows: Array, example: Decided) -> tuple[Array, Decided]:
        return from_rows((end, example))(rows)

    rows = journal.finished(runner.journal_row(end, control))
    return runner.each(in_one, rows, runner.decided(control))


def _peak_among_records(stops: Stops, before: _Position, t: Array, progress: Progress) -> Progress:
    """A peak before the first recorded time, or after the last, was not asked for."""
    if stops.recorded is None:
        return progress
    first, last = stops.recorded_times()[np.array([0, -1])]
    is_among = (first <= before.t) & (t <= last)
    peak = jnp.where(is_among, progress.extremes[0], before.run.progress.extremes[0])
    return progress._replace(extremes=progress.extremes.at[0].set(peak))


def _prepend(first: PyTree, rest: PyTree) -> PyTree:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _take(tree: PyTree, positions: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[positions], tree)


def _final_status(runner: Runner, run: Hybrid) -> Array:
    def is_finite(_: Problem, x: State) -> Array:
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()

    status = run.progress.status
    status = jnp.where(
        (status == Status.OK) & ~runner.each(is_finite, run.x), Status.NOT_FINITE, status
    )
    if run.recent is None:
        return status
    return jnp.where((status == Status.OK) & run.recent.has_overflowed, Status.CHATTERING, status)

"""From one stop to the next a step at a time, watching for crossings and for peaks.

After each step, a cubic through the values and slopes at its ends shows what every watched quantity
did within it. So a measure that crosses and comes back inside one step is seen too.

A step in which a threshold is crossed is taken again, up to that instant. What is then left of the
distance is closed by one step of Newton's method, in time and state alike. Only that last step
depends on the threshold, and its derivative is that of the true time of crossing.

In a batch, each run has a time of its own. A run that has arrived waits for the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ...aliases import Changes, PyTree, State
from ..discontinuities.pieces import inside, repeated
from ..inputs import Line, rounding
from ..loop import rules
from ..loop.readings import heights
from ..loop.rules import Control, Now, chosen
from ..loop.runner import Hybrid, Runner, Switches
from ..problem import Past, Problem
from ..solvers.stepper import AbstractDeterministic, FieldArguments
from ..status import Status
from .hermite import Cubic, Trend

_NEAR = 1e-4
"""As a share of a step: a crossing this near is closed by Newton's method."""


class _Interval(NamedTuple):
    start: Array
    end: Array
    lines: dict[str, Line]
    piece: tuple[Array, Array] | None


class _Position(NamedTuple):
    t: Array
    run: Hybrid
    aim: Array
    """Where the next step must end at the latest, after one that went too far."""
    attempts: Array
    is_done: Array


class _Sample(NamedTuple):
    """What is watched, at one time. A part that the study does not need is `None`."""

    t: Array
    x: State
    slope: State
    overshoots: PyTree
    heights: PyTree


class EventLocator:
    def __init__(self, runner: Runner, stepper: AbstractDeterministic, reversible: bool) -> None:
        self.runner = runner
        self.stepper = stepper
        self.is_reversible = reversible

    def __call__(
        self,
        t0: Array,
        t1: Array,
        run: Hybrid,
        lines: dict[str, Line],
        piece: tuple[Array, Array] | None,
    ) -> Hybrid:
        interval = _Interval(t0, t1, lines, piece)
        if not self.stepper._adapts and run.switches is None and run.recent is None:
            return self._in_equal_steps(interval, run)
        t = t0 if run.switches is None else self.runner.for_each(t0)
        # Under adaptive steps or a rule that chatters, a run that has failed takes no more steps.
        has_failed = jnp.broadcast_to(run.progress.status != Status.OK, t.shape)
        start = _Position(t, run, jnp.full_like(t, jnp.inf), jnp.zeros((), jnp.int32), has_failed)
        most = self._most_attempts(run)

        def is_under_way(position: _Position) -> Array:
            return ~position.is_done.all() & (position.attempts < most)

        def attempt(position: _Position) -> _Position:
            return self._attempt(interval, position)

        last = repeated(is_under_way, attempt, start, most if self.is_reversible else None)
        progress = last.run.progress
        if run.switches is None and not self.stepper._adapts:
            return last.run
        cause = Status.STALLED if self.stepper._adapts else Status.CHATTERING
        status = jnp.where(last.is_done, progress.status, cause)
        x = jax.tree.map(lambda leaf: jnp.where(status == Status.OK, leaf, jnp.nan), last.run.x)
        return last.run._replace(x=x, progress=progress._replace(status=status))

    def _in_equal_steps(self, interval: _Interval, run: Hybrid) -> Hybrid:
        """Only peaks are watched, so no step is cut short or taken again."""
        count, length = self.stepper._most_steps, self._step(interval, run)
        arguments, no_shift = self._arguments(interval, run.control), jnp.zeros(())

        def step(number: Array, run: Hybrid) -> Hybrid:
            t = interval.start + jnp.asarray(number, length.dtype) * length
            end = jnp.where(number == count - 1, interval.end, t + length)
            x, _, progress = self.stepper._attempt(
                self.runner.dynamics, t, end, run.x, arguments, run.progress, number
            )
            here, there = (
                self._sample(interval, t, run.x, run, 1),
                self._sample(interval, end, x, run, -1),
            )
            return _with_peaks(run._replace(x=x, progress=progress), here, there, no_shift, end > t)

        return jax.lax.fori_loop(0, count, step, run)

    def _most_attempts(self, run: Hybrid) -> int:
        """A reversible loop is the slower the higher this is. Any other may as well have no end."""
        if not self.is_reversible and not self.stepper._adapts:
            return 2**30
        count = self.stepper._most_steps
        if run.recent is not None:
            count = max(count, 4096)
        if run.switches is not None:
            switches = len(self.runner.each(rules.held_until, run.control))
            count = max(count if self.stepper._adapts else 2 * count, 256, 16 * switches)
        return count

    def _attempt(self, interval: _Interval, position: _Position) -> _Position:
        t, run, aim, attempts, is_done = position
        here = self._sample(interval, t, run.x, run, side=1)
        step = self._step(interval, run)
        near = jnp.maximum(
            _NEAR * jnp.minimum(step, interval.end - interval.start), 16 * rounding(t, t)
        )
        near = stop_gradient(near)
        end = jnp.where(t + step * (1 + 10 * _NEAR) >= interval.end, interval.end, t + step)
        end = jnp.where(aim < end, aim, end)
        if self.runner.lookback is not None and run.recent is not None:
            end = self.runner.lookback.cut_at_corner(run.recent, t, end)
        if run.switches is not None:
            end = self._before_switches(interval, here, run.control, end, near)

        arguments = self._arguments(interval, run.control)
        x, is_accurate, tried = self.stepper._attempt(
            self.runner.dynamics, t, end, run.x, arguments, run.progress, attempts
        )
        there = self._sample(interval, end, x, run, side=-1)
        better_end = self._better_end(here, there, run, near)
        is_too_far = is_accurate & (better_end < end - near / 2)
        is_kept = is_accurate & ~is_too_far & ~is_done

        progress = tried._replace(extremes=chosen(is_kept, tried.extremes, run.progress.extremes))
        run = run._replace(x=chosen(is_kept, x, run.x), progress=progress)
        has_moved = is_kept & (end > t)
        if self.runner.lookback is not None and run.recent is not None:
            ends = (t, end), (here.x, x), (here.slope, there.slope)
            run = run._replace(recent=self.runner.lookback.extended(run.recent, *ends, has_moved))
        has_arrived = is_kept & (end == interval.end)
        t = jnp.where(is_kept, end, t)
        shift = jnp.zeros(())
        if run.switches is not None:
            run = _with_near_misses(run, here, there, has_moved)
            flips, shift = self._flips(interval, there, run.control, near, is_kept)
            t = t + shift
            run = self._switched(interval, t, run, flips, shift)
            has_arrived = has_arrived & ~flips.any(axis=0) | (run.progress.status != Status.OK)
        if run.progress.peaks is not None:
            run = _with_peaks(run, here, there, shift, has_moved)
        aim = jnp.where(is_too_far, better_end, jnp.where(is_kept, jnp.inf, aim))
        return _Position(t, run, aim, attempts + 1, is_done | has_arrived)

    def _arguments(self, interval: _Interval, control: Control) -> FieldArguments:
        return FieldArguments(
            self.runner.problems, control.changed | interval.lines, interval.piece
        )

    def _step(self, interval: _Interval, run: Hybrid) -> Array:
        """A window must not reach into the step itself, of which nothing is known yet."""
        step = self.stepper._next_step(interval.end - interval.start, run.progress)
        lookback = self.runner.lookback
        return (
            step
            if lookback is None
            else jnp.where(step > lookback.shortest, lookback.shortest, step)
        )

    def _sample(self, interval: _Interval, t: Array, x: State, run: Hybrid, side: int) -> _Sample:
        """At a jump, it sees what follows if `side` is 1, and what came before if that is -1."""
        slope = self.runner.dynamics.slope(t, x, self._arguments(interval, run.control))

        def in_one(
            problem: Problem,
            t: Array,
            x: State,
            slope: State,
            control: Control,
            lines: Changes,
            past: Past,
        ) -> PyTree:
            def watched(t: Array, x: State) -> PyTree:
                overshoots = tops = None
                if run.switches is not None:
                    overshoots = rules.overshoots(problem, Now(t, past, lines), x, control)
                if run.progress.peaks is not None:
                    tops = heights(problem, t, x, control.changed | lines, past)
                return overshoots, tops

            values, slopes = jax.jvp(watched, (t, x), (jnp.ones_like(t), slope))
            return tuple(jax.tree.map(Trend, *pair) for pair in zip(values, slopes, strict=True))

        past = self.runner.past(run, t, side)
        within = t if interval.piece is None else inside(t, *interval.piece)
        found = self.runner.each_at(in_one, within, x, slope, run.control, interval.lines, past)
        return _Sample(t, x, slope, *found)

    def _is_due(self, interval: _Interval, sample: _Sample, control: Control, near: Array) -> Array:
        """For each switch. Between two stops at one time none is, as rules are still to act."""
        is_free = sample.t >= self.runner.each(rules.held_until, control)
        return (sample.overshoots.after(near) > 0) & is_free & (interval.end > interval.start)

    def _before_switches(
        self, interval: _Interval, here: _Sample, control: Control, end: Array, near: Array
    ) -> Array:
        """A step ends where a minimum duration does. If a switch is due now, it has no length."""
        held = self.runner.each(rules.held_until, control)
        release = jnp.where(held > here.t, held, jnp.inf).min(axis=0)
        end = jnp.where(release < end, release, end)
        return jnp.where(self._is_due(interval, here, control, near).any(axis=0), here.t, end)

    def _better_end(self, here: _Sample, there: _Sample, run: Hybrid, near: Array) -> Array:
        """The first crossing in the step, or a peak that deserves its own step; or infinity."""
        here, there = stop_gradient((here, there))
        length = there.t - here.t
        share = jnp.full_like(length, jnp.inf)
        if here.overshoots is not None:
            is_free = here.t >= self.runner.each(rules.held_until, run.control)
            share = _first_crossing(
                Cubic.between(here.overshoots, there.overshoots, length), is_free
            )
        if here.heights is not None and self.stepper._adapts:
            cubic = Cubic.between(here.heights, there.heights, length)
            top, _ = cubic.summit()
            known = jnp.maximum(here.heights.value, there.heights.value)
            known = jnp.maximum(known, stop_gradient(run.progress.peaks))
            is_news = cubic.at(top) - known > self.stepper._tolerance * jnp.abs(known)
            share = jnp.minimum(share, jnp.where(is_news, top, jnp.inf).min(axis=0))
        is_found = jnp.isfinite(share) & (length > 0)
        return jnp.where(is_found, here.t + jnp.maximum(share * length, near), jnp.inf)

    def _flips(
        self, interval: _Interval, there: _Sample, control: Control, near: Array, is_kept: Array
    ) -> tuple[Array, Array]:
        """The switch that is due first, if any, and how much later than now it crosses.

        Those that cross together flip one by one, since each has its own derivative in time. One
        that a jump has carried over its threshold flips when the jump comes.
        """
        is_due = self._is_due(interval, there, control, near) & is_kept
        overshoot, slope = there.overshoots.value, stop_gradient(there.overshoots.slope)
        is_gradual = is_due & (jnp.abs(overshoot) < 10 * near * slope)
        shifts = jnp.where(is_gradual, -overshoot / jnp.where(is_gradual, slope, 1.0), 0.0)
        first = jnp.argmin(jnp.where(is_due, shifts, jnp.inf), axis=0)
        numbers = jax.lax.broadcasted_iota(first.dtype, is_due.shape, 0)
        flips = is_due & (numbers == first)
        return flips, jnp.where(flips, shifts, 0.0).sum(axis=0)

    def _switched(
        self, interval: _Interval, t: Array, run: Hybrid, flips: Array, shift: Array
    ) -> Hybrid:
        runner = self.runner
        assert run.switches is not None

        def in_one(
            problem: Problem, now: Now, x: State, control: Control, flips: Array
        ) -> tuple[State, Control]:
            return rules.flip(problem, now, x, control, flips)

        def switch(x: State, control: Control, past: Past) -> tuple[State, Control]:
            slope = stop_gradient(runner.dynamics.slope(t, x, self._arguments(interval, control)))
            x = jax.tree.map(lambda value, rise: value + shift * rise, x, slope)
            return runner.each(in_one, Now(t, past, interval.lines), x, control, flips)

        def unchanged(x: State, control: Control, _: Past) -> tuple[State, Control]:
            return x, control

        past = runner.past(run, t)
        x, control = jax.lax.cond(flips.any(), switch, unchanged, run.x, run.control, past)
        journal, room, margin = run.switches
        has_flipped = flips.any(axis=0)
        room = room - has_flipped.astype(room.dtype)
        journal = journal.with_row(runner.journal_row(t, control), has_flipped & (room >= 0))
        status = jnp.where(room < 0, Status.CHATTERING, run.progress.status)
        progress = run.progress._replace(status=status)
        return Hybrid(x, control, progress, Switches(journal, room, margin), run.recent)


def _first_crossing(cubic: Cubic, is_free: Array) -> Array:
    """The share of the step at which the first free switch crosses, or infinity."""
    top, _ = cubic.summit()
    upper = jnp.where(cubic.at(top) > 0, top, 1.0)
    crosses = is_free & (cubic.at(upper) > 0)
    shares = jax.lax.cond(crosses.any(), cubic.first_rise, lambda upper: upper, upper)
    return jnp.where(crosses, shares, jnp.inf).min(axis=0)


def _with_near_misses(run: Hybrid, here: _Sample, there: _Sample, has_moved: Array) -> Hybrid:
    """With shorter steps, a measure that turns back just short of its threshold might cross."""
    assert run.switches is not None
    first, last, length = stop_gradient((here.overshoots, there.overshoots, there.t - here.t))
    cubic = Cubic.between(first, last, length)
    top, _ = cubic.summit()
    turns = has_moved & (first.slope > 0) & (last.slope <= 0)
    misses = jnp.where(turns, jnp.abs(cubic.at(top)), jnp.inf).min(axis=0)
    margin = jnp.minimum(run.switches.margin, misses)
    return run._replace(switches=run.switches._replace(margin=margin))


def _with_peaks(
    run: Hybrid, here: _Sample, there: _Sample, shift: Array, has_moved: Array
) -> Hybrid:
    """The step's last value is that at the switch, if one ends it: a peak there moves with it."""
    cubic = Cubic.between(here.heights, there.heights, there.t - here.t)
    top, is_inside = cubic.summit()
    last = Trend(there.heights.after(shift), there.heights.slope)
    highest = jnp.maximum(here.heights.value, last.value)
    if run.progress.latest is not None:
        highest = _with_corner(highest, run.progress.latest, here)
        latest = chosen(has_moved, last, run.progress.latest)
        run = run._replace(progress=run.progress._replace(latest=latest))
    highest = jnp.where(is_inside & (cubic.at(top) > highest), cubic.at(top), highest)
    peaks = jnp.where(has_moved, jnp.maximum(run.progress.peaks, highest), run.progress.peaks)
    return run._replace(progress=run.progress._replace(peaks=peaks))


def _with_corner(highest: Array, before: Trend, here: _Sample) -> Array:
    """A peak at a corner lies where the tangents of its two sides meet, and moves with that point.

    The time at which a piece ends has no derivative, so neither side alone has the peak's.
    """
    after = here.heights
    rise, fall = stop_gradient((before.slope, -after.slope))
    top = stop_gradient(jnp.maximum(before.value, after.value))
    blur = 16 * jnp.finfo(top.dtype).eps * jnp.abs(top)
    gap = 32 * rounding(here.t, here.t) * (rise + fall) + blur
    is_corner = (rise > 0) & (fall > 0) & (jnp.abs(after.value - before.value) <= gap)
    weight = rise / jnp.where(is_corner, rise + fall, 1.0)
    meeting = before.value + weight * (after.value - before.value)
    # It must outdo both sides whatever the rounding, or a maximum would take their derivative.
    corner = top + blur + (meeting - stop_gradient(meeting))
    return jnp.where(is_corner & (corner > highest), corner, highest)

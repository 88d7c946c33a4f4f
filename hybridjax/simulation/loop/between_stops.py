"""The continuous half of the loop: from one stop to the next, for one run or for a batch.

The way is cut at each time of an input, and then wherever a rate or a followed measure changes
suddenly in time. A stepper takes each piece whole, unless something must be watched at every step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...aliases import Changes
from ..discontinuities.pieces import first_change, in_pieces
from ..discontinuities.smoothness import signals
from ..events.location import EventLocator
from ..inputs import Line, knots_passed, rounding
from ..solvers.stepper import AbstractDeterministic, AbstractStepper, FieldArguments
from .readings import heights
from .rules import crossing_rules
from .runner import Hybrid, Runner

Lines = dict[str, Line]


class BetweenStops:
    """Called with two times and the state of a run, it flows."""

    def __init__(self, runner: Runner, stepper: AbstractStepper) -> None:
        example = runner.example
        self.runner = runner
        self.stepper = stepper
        self.is_reversible = stepper._is_reversible and not runner.batch.shape
        self.knots = sorted({knot for series in example.inputs.values() for knot in series.knots})
        self.locator = None
        is_watched = crossing_rules(example) or example.outcomes.of_kind("peak") or example.windows
        if is_watched and isinstance(stepper, AbstractDeterministic):
            self.locator = EventLocator(runner, stepper, self.is_reversible)

    @property
    def has_inner_loops(self) -> bool:
        return bool(self.knots) or self.locator is not None

    def __call__(self, t0: Array, t1: Array, run: Hybrid) -> Hybrid:
        if not self.knots:
            return self._along_lines({}, t0, t1, run)

        def between_knots(start: Array, end: Array, run: Hybrid) -> Hybrid:
            lines = self.runner.lines(jax.lax.stop_gradient(start))
            return self._along_lines(lines, start, end, run)

        most = len(self.knots) + 1
        return in_pieces(between_knots, self._next_knot, t0, t1, run, self.is_reversible, most)

    def _next_knot(self, start: Array, end: Array) -> Array:
        knots = jnp.asarray(np.array([*self.knots, np.inf]), float)
        following = knots[knots_passed(knots, start)]
        return jnp.where(following < end - 4 * rounding(end, end), following, end)

    def _along_lines(self, lines: Lines, t0: Array, t1: Array, run: Hybrid) -> Hybrid:
        runner = self.runner
        if not runner.forcing.has_signals:
            return self._smoothly(lines, t0, t1, run, None)

        def one_piece(start: Array, end: Array, run: Hybrid) -> Hybrid:
            return self._smoothly(lines, start, end, run, (start, end))

        changed = run.control.changed
        if self._share_their_pieces(changed):
            shared_lines = runner.example.lines(t0)
            signals_at = jax.jit(lambda t: signals(runner.example, t, shared_lines))
        else:  # each run of a batch has pieces of its own, and so a time of its own
            t0, t1 = runner.for_each(t0), runner.for_each(t1)
            signals_at = jax.jit(lambda t: runner.each(signals, t, changed | lines))
        cut = partial(first_change, signals_at)
        return in_pieces(one_piece, cut, t0, t1, run, self.is_reversible)

    def _share_their_pieces(self, changed: Changes) -> bool:
        varied = self.runner.batch.varied
        own = self.runner.forcing.signal_parameters
        return varied is not None and own.isdisjoint([*varied, *changed])

    def _smoothly(
        self, lines: Lines, t0: Array, t1: Array, run: Hybrid, piece: tuple[Array, Array] | None
    ) -> Hybrid:
        if self.locator is not None:
            return self.locator(t0, t1, run, lines, piece)
        runner = self.runner
        arguments = FieldArguments(runner.problems, run.control.changed | lines, piece)
        x, progress = self.stepper(runner.dynamics, t0, t1, run.x, arguments, run.progress)
        arrived = run._replace(x=x, progress=progress)
        return arrived if run.recent is None else self._counted_whole(t0, t1, run, arrived)

    def _counted_whole(self, t0: Array, t1: Array, before: Hybrid, run: Hybrid) -> Hybrid:
        """A stochastic run has no slopes. Its windows are exact at the stops, and read there."""
        lookback = self.runner.lookback
        assert lookback is not None and run.recent is not None
        length = jnp.where(t1 > t0, t1 - t0, 1.0)
        mean = jax.tree.map(lambda first, last: (last - first) / length, before.x, run.x)
        recent = lookback.extended(run.recent, (t0, t1), (before.x, run.x), (mean, mean), t1 > t0)
        run = run._replace(recent=recent)
        if run.progress.peaks is None:
            return run
        past = self.runner.past(run, t1)
        reached = self.runner.each_at(heights, t1, run.x, run.control.changed, past)
        peaks = jnp.maximum(run.progress.peaks, reached)
        return run._replace(progress=run.progress._replace(peaks=peaks))

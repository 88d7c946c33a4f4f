"""The running totals of flows over the recent past, for counts over a window.

The past is a ring of segments, each a cubic through the totals and the rates at its ends. A segment
is one step of the solver, or several short ones if no rate jumps between them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..aliases import PyTree, State
from ..arrays import tiny
from ..models.model import counter
from .cubic import Cubic, Trend
from .journal import written
from .lines import Line
from .problem import Past, Window

_SEGMENTS = 128
_SEGMENTS_A_WINDOW = 24
"""Shorter ones than this makes are joined."""
_LONG_AGO = -1e30


class _Segment(NamedTuple):
    start: Array
    end: Array
    first: Trend
    last: Trend

    @classmethod
    def from_row(cls, row: Float[Array, " column"]) -> "_Segment":
        value, slope, last_value, last_slope = row[2:].reshape(4, -1)
        return cls(row[0], row[1], Trend(value, slope), Trend(last_value, last_slope))

    def as_row(self) -> Float[Array, " column"]:
        return jnp.concatenate([jnp.stack([self.start, self.end]), *self.first, *self.last])


class Recent(NamedTuple):
    """As in a `Journal`, a batch is on the first axis of `rows`."""

    rows: Float[Array, "*batch segment column"]
    latest: Int[Array, " *batch"]
    has_overflowed: Bool[Array, " *batch"]
    """Whether a segment was overwritten while a window still reached back to it."""


class Lookback:
    """Keeps and reads the recent past of one run or of a batch, whose shape is `batch`."""

    def __init__(
        self, windows: Sequence[Window], shape: tuple[int, ...], batch: tuple[int, ...]
    ) -> None:
        self.windows = windows
        self.flows = sorted({window.flow for window in windows})
        self.shortest = min(window.length for window in windows)
        self.longest = max(window.length for window in windows)
        self.shape = shape
        self.batch = batch

    def starting(self, t: Array, x: State, switches: int) -> Recent:
        """Nothing flowed before the start."""
        count = _SEGMENTS + 2 * switches
        rows = jnp.zeros((count, 2 + 4 * len(self._totals(x)))).at[:, :2].set(_LONG_AGO)
        rows = rows.at[0, :2].set(jnp.stack([t - 2 * self.longest, t]))
        return Recent(
            rows=jnp.broadcast_to(rows, (*self.batch, *rows.shape)),
            latest=jnp.zeros(self.batch, jnp.int32),
            has_overflowed=jnp.zeros(self.batch, bool),
        )

    def past(self, recent: Recent, t: Array) -> Past:
        def in_one(rows: Array, t: Array) -> Past:
            return {window: self._line(rows, window, t) for window in self.windows}

        return self._each(in_one)(recent.rows, jnp.broadcast_to(t, self.batch))

    def _line(self, rows: Array, window: Window, t: Array) -> Line:
        then = t - window.length
        starts = jax.lax.stop_gradient(rows[:, 0])
        position = jnp.argmax(jnp.where(starts <= then, starts, 2 * _LONG_AGO))
        segment = _Segment.from_row(rows[position])
        length = jnp.maximum(segment.end - segment.start, tiny())
        cubic = Cubic.between(segment.first, segment.last, length)
        totals = jax.jvp(cubic.at, ((then - segment.start) / length,), (1 / length,))
        own = self.flows.index(window.flow)
        value, slope = (part.reshape(-1, *self.shape)[own] for part in totals)
        return Line(value, slope, t)

    def extended(
        self,
        recent: Recent,
        times: tuple[Array, Array],
        states: tuple[State, State],
        slopes: tuple[State, State],
        is_wanted: Array,
    ) -> Recent:
        """With a step, given by what holds at its start and at its end."""
        start, end, is_wanted = (jnp.broadcast_to(one, self.batch) for one in (*times, is_wanted))
        first, last = map(Trend, map(self._totals, states), map(self._totals, slopes))
        step = _Segment(start, end, first, last)
        row, position, overflows = self._each(self._placed)(
            recent.rows, recent.latest, step, is_wanted
        )
        rows = written(recent.rows, position, row)
        return Recent(rows, position, recent.has_overflowed | overflows)

    def _placed(
        self, rows: Array, latest: Array, step: _Segment, is_wanted: Array
    ) -> tuple[Array, Array, Array]:
        """The row to write, where, and whether that loses a segment that is needed."""
        before = _Segment.from_row(rows[latest])
        jumps = jnp.abs(step.first.slope - before.last.slope) > 1e-6 * jnp.abs(before.last.slope)
        is_short = step.end - before.start <= self.longest / _SEGMENTS_A_WINDOW
        joins = is_short & ~jumps.any()
        joined = _Segment(before.start, step.end, before.first, step.last)
        row = jnp.where(is_wanted, jnp.where(joins, joined.as_row(), step.as_row()), rows[latest])
        moves_on = is_wanted & ~joins
        position = (latest + moves_on.astype(jnp.int32)) % len(rows)
        is_needed = _Segment.from_row(rows[position]).end > step.end - self.longest
        return row, position, moves_on & is_needed

    def _totals(self, x: State) -> Float[Array, "total *batch"]:
        return jnp.concatenate([x[counter(flow)].reshape(-1, *self.batch) for flow in self.flows])

    def _each(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """For a function of the rows, and of arrays with the batch on their last axis."""
        if not self.batch:
            return function

        def packed(rows: Array, rest: PyTree) -> PyTree:
            return function(rows, *rest)

        return lambda rows, *rest: jax.vmap(packed, in_axes=(0, -1), out_axes=-1)(rows, rest)

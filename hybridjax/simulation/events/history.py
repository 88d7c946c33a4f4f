"""The running totals of flows over the recent past, for counts over a window.

The past is a ring of segments, each a cubic through the totals and the rates at its ends. A segment
is one step of the solver, or several short ones if no rate jumps between them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...aliases import PyTree, State
from ...arrays import tiny
from ...models.model import counter
from ...models.views import ramp_length
from ..inputs import Line, rounding
from ..problem import Past, Window
from .hermite import Cubic, Trend
from .journal import written

_SEGMENTS = 128
_SEGMENTS_A_WINDOW = 24
"""Shorter ones than this makes are joined."""
_LONG_AGO = -1e30
_STEEP = {"float64": 1e-5, "float32": 1e-2}
"""No smooth rate changes by this share of itself in the length of a ramp."""


class _Segment(NamedTuple):
    start: Array
    end: Array
    is_corner: Array
    """1 if a rate jumps at its start, and otherwise 0."""
    first: Trend
    last: Trend

    @classmethod
    def from_row(cls, row: Float[Array, " column"]) -> "_Segment":
        value, slope, last_value, last_slope = row[3:].reshape(4, -1)
        return cls(row[0], row[1], row[2], Trend(value, slope), Trend(last_value, last_slope))

    def as_row(self) -> Float[Array, " column"]:
        head = jnp.stack([self.start, self.end, self.is_corner])
        return jnp.concatenate([head, *self.first, *self.last])

    @property
    def is_ramp(self) -> Array:
        """Whether a rate jumps within it, as in the ramp of `after`."""
        is_brief = self.end - self.start < 2 * ramp_length(self.end)
        return is_brief & _differ(self.first.slope, self.last.slope, _STEEP[self.end.dtype.name])


def _differ(before: Array, after: Array, share: float) -> Array:
    return (jnp.abs(after - before) > share * jnp.abs(before)).any()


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
        rows = jnp.zeros((count, 3 + 4 * len(self._totals(x)))).at[:, :2].set(_LONG_AGO)
        rows = rows.at[0, :2].set(jnp.stack([t - 2 * self.longest, t]))
        return Recent(
            rows=jnp.broadcast_to(rows, (*self.batch, *rows.shape)),
            latest=jnp.zeros(self.batch, jnp.int32),
            has_overflowed=jnp.zeros(self.batch, bool),
        )

    def past(self, recent: Recent, t: Array, side: int) -> Past:
        """At a corner, the slope is that after it if `side` is 1, and before it if that is -1."""

        def in_one(rows: Array, t: Array) -> Past:
            return {window: self._line(rows, window, t, side) for window in self.windows}

        return self._each(in_one)(recent.rows, jnp.broadcast_to(t, self.batch))

    def cut_at_corner(self, recent: Recent, t: Array, end: Array) -> Array:
        """The end of a step, or else the time at which a window's far end passes a rate's jump."""

        def in_one(rows: Array, t: Array, end: Array) -> Array:
            lengths = jnp.array([window.length for window in self.windows], float)
            times = rows[:, :1] + lengths
            slack = self._slack(t) / 2
            is_within = (rows[:, 2:3] > 0) & (t + slack < times) & (times < end - slack)
            return jnp.where(is_within.any(), jnp.where(is_within, times, jnp.inf).min(), end)

        times = (jnp.broadcast_to(one, self.batch) for one in (t, end))
        cut = self._each(in_one)(recent.rows, *times)
        return cut if jnp.ndim(t) else cut.min()  # runs that share their time share their steps

    def _slack(self, t: Array) -> Array:
        """A jump this near to a window's far end is taken to be at it."""
        return 16 * rounding(jax.lax.stop_gradient(t), jnp.asarray(self.longest, float))

    def _line(self, rows: Array, window: Window, t: Array, side: int) -> Line:
        then = t - window.length
        starts = jax.lax.stop_gradient(rows[:, 0])
        has_begun = starts <= then + side * self._slack(t)
        position = jnp.argmax(jnp.where(has_begun, starts, 2 * _LONG_AGO))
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
        step = _Segment(start, end, jnp.zeros_like(start), first, last)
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
        jumps = _differ(before.last.slope, step.first.slope, 1e-6) | before.is_ramp | step.is_ramp
        step = step._replace(is_corner=jumps.astype(step.start.dtype))
        is_short = step.end - before.start <= self.longest / _SEGMENTS_A_WINDOW
        joins = is_short & ~jumps
        joined = before._replace(end=step.end, last=step.last)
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

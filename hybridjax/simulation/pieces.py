"""From one stop to the next, in pieces within which the vector field is smooth in time."""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..aliases import State
from .steppers import Progress

_MOST_PIECES = 4096
"""Between two stops. The last piece takes all that is left."""

Signals = Callable[[Array], Array]
"""From a time to the values of `forcing.signals`. A batch is on the last axis of both."""
Advance = Callable[[Array, Array, State, Progress], tuple[State, Progress]]


class _Position(NamedTuple):
    t: Array
    x: State
    progress: Progress
    pieces: Array
    arrived: Array


def in_pieces(
    advance: Advance,
    signals: Signals,
    t0: Array,
    t1: Array,
    x: State,
    progress: Progress,
    reversible: bool,
) -> tuple[State, Progress]:
    """Call `advance` for each piece. A `reversible` loop is slower, but has reverse mode."""

    def piece(position: _Position) -> _Position:
        change = _first_change(signals, *jax.lax.stop_gradient((position.t, t1)))
        is_last = (change >= t1) | (position.pieces == _MOST_PIECES - 1)
        end = jnp.where(is_last, t1, change)
        x, progress = advance(position.t, end, position.x, position.progress)
        return _Position(end, x, progress, position.pieces + 1, is_last.all())

    def is_unfinished(position: _Position) -> Array:
        return ~position.arrived

    start = _Position(t0, x, progress, jnp.zeros((), jnp.int32), jnp.asarray(False))
    if reversible:
        position = eqxi.while_loop(
            is_unfinished, piece, start, max_steps=_MOST_PIECES, kind="bounded"
        )
    else:
        position = jax.lax.while_loop(is_unfinished, piece, start)
    return position.x, position.progress


def inside(t: Array, start: Array, end: Array) -> Array:
    """`t`, kept a rounding error off the piece's ends, where the field may be the next piece's."""
    inset = jnp.minimum(4 * _rounding(start, end), (end - start) / 2)
    return t + jax.lax.stop_gradient(jnp.clip(t, start + inset, end - inset) - t)


def _rounding(start: Array, end: Array) -> Array:
    return jnp.finfo(end.dtype).eps * jnp.maximum(jnp.maximum(jnp.abs(start), jnp.abs(end)), 1e-3)


def _first_change(signals: Signals, start: Array, end: Array) -> Array:
    """The first time after `start` at which a signal changes, by bisection; or else `end`."""
    # A table's knots are often the stops themselves. A change at either end needs no search.
    inset = jnp.minimum(2 * _rounding(start, end), (end - start) / 2)
    first = signals(start + inset)

    def has_changed(t: Array) -> Array:
        return (signals(t) != first).any(axis=0)

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        before, after = bracket
        return after - before > _rounding(before, after)

    def halved(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = bracket
        middle = (before + after) / 2
        changed = has_changed(middle)
        wide = is_wide(bracket)  # in a batch, some brackets have already closed
        return jnp.where(wide & ~changed, middle, before), jnp.where(wide & changed, middle, after)

    is_found = has_changed(end - inset)
    bracket = (jnp.where(is_found, start + inset, end), jnp.where(is_found, end - inset, end))
    _, after = jax.lax.while_loop(lambda bracket: is_wide(bracket).any(), halved, bracket)
    return after

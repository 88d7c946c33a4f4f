"""The way from one stop to the next, in pieces within which the vector field does nothing sudden in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .steppers import Progress

_MOST_PIECES = 4096
"""Between two stops. The last piece takes all that is left."""

Signals = Callable[[Array], Array]
"""From a time to the values of `forcing.signals`. In a batch, both have the batch on their last axis."""
Advance = Callable[[Array, Array, Any, Progress], tuple[Any, Progress]]


class _Way(NamedTuple):
    t: Array
    x: Any
    progress: Progress
    pieces: Array
    arrived: Array


def in_pieces(
    advance: Advance,
    signals: Signals,
    t0: Array,
    t1: Array,
    x: Any,
    progress: Progress,
    reversible: bool,
) -> tuple[Any, Progress]:
    """Call `advance` for each piece. Only a `reversible` loop has reverse-mode gradients, and it is slower."""

    def piece(way: _Way) -> _Way:
        change = _first_change(signals, *jax.lax.stop_gradient((way.t, t1)))
        is_last = (change >= t1) | (way.pieces == _MOST_PIECES - 1)
        end = jnp.where(is_last, t1, change)
        x, progress = advance(way.t, end, way.x, way.progress)
        return _Way(end, x, progress, way.pieces + 1, is_last.all())

    def under_way(way: _Way) -> Array:
        return ~way.arrived

    start = _Way(t0, x, progress, jnp.zeros((), jnp.int32), jnp.asarray(False))
    if reversible:
        way = eqxi.while_loop(under_way, piece, start, max_steps=_MOST_PIECES, kind="bounded")
    else:
        way = jax.lax.while_loop(under_way, piece, start)
    return way.x, way.progress


def inside(t: Array, start: Array, end: Array) -> Array:
    """`t`, moved off the piece's ends by a rounding error, where the field may have its neighbour's value."""
    inset = jnp.minimum(4 * _rounding(start, end), (end - start) / 2)
    return t + jax.lax.stop_gradient(jnp.clip(t, start + inset, end - inset) - t)


def _rounding(start: Array, end: Array) -> Array:
    return jnp.finfo(end.dtype).eps * jnp.maximum(jnp.maximum(jnp.abs(start), jnp.abs(end)), 1e-3)


def _first_change(signals: Signals, start: Array, end: Array) -> Array:
    """The first time at which a signal is not as it was just after `start`, by bisection; or else `end`."""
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
        changed, wide = has_changed(middle), is_wide(bracket)
        return jnp.where(wide & ~changed, middle, before), jnp.where(wide & changed, middle, after)

    is_found = has_changed(end - inset)
    bracket = (jnp.where(is_found, start + inset, end), jnp.where(is_found, end - inset, end))
    return jax.lax.while_loop(lambda bracket: is_wide(bracket).any(), halved, bracket)[1]

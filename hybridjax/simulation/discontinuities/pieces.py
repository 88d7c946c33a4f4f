"""From one stop to the next, in pieces within which the vector field is smooth in time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...aliases import PyTree
from ..inputs import rounding

Carry = TypeVar("Carry")

_MOST_PIECES = 4096
"""Between two stops. The last piece takes all that is left."""

Signals = Callable[[Array], Array]
"""From a time to the values of `forcing.signals`. A batch is on the last axis of both."""


class _Position(NamedTuple):
    t: Array
    carry: PyTree
    pieces: Array
    arrived: Array


def in_pieces(
    advance: Callable[[Array, Array, Carry], Carry],
    first_cut: Callable[[Array, Array], Array],
    t0: Array,
    t1: Array,
    carry: Carry,
    reversible: bool,
    most: int = _MOST_PIECES,
) -> Carry:
    """Call `advance` for each piece, which ends at the first cut between its start and `t1`."""

    def piece(position: _Position) -> _Position:
        cut = first_cut(*jax.lax.stop_gradient((position.t, t1)))
        is_last = (cut >= t1) | (position.pieces == most - 1)
        end = jnp.where(is_last, t1, cut)
        carry = advance(position.t, end, position.carry)
        return _Position(end, carry, position.pieces + 1, is_last.all())

    def is_unfinished(position: _Position) -> Array:
        return ~position.arrived

    start = _Position(t0, carry, jnp.zeros((), jnp.int32), jnp.asarray(False))
    return repeated(is_unfinished, piece, start, most if reversible else None).carry


def repeated(
    condition: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    start: Carry,
    most: int | None,
) -> Carry:
    """A while loop. With a bound it is slower, but has reverse mode."""
    if most is None:
        return jax.lax.while_loop(condition, body, start)
    return eqxi.while_loop(condition, body, start, max_steps=most, kind="bounded")


def inside(t: Array, start: Array, end: Array) -> Array:
    """`t`, kept a rounding error off the piece's ends, where the field may be the next piece's."""
    inset = jnp.minimum(4 * rounding(start, end), (end - start) / 2)
    return t + jax.lax.stop_gradient(jnp.clip(t, start + inset, end - inset) - t)


def first_change(signals: Signals, start: Array, end: Array) -> Array:
    """The first time after `start` at which a signal changes, by bisection; or else `end`."""
    # A table's knots are often the stops themselves. A change at either end needs no search.
    inset = jnp.minimum(2 * rounding(start, end), (end - start) / 2)
    first = signals(start + inset)

    def has_changed(t: Array) -> Array:
        return (signals(t) != first).any(axis=0)

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        before, after = bracket
        return after - before > rounding(before, after)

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

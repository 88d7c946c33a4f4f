"""The times at which the solver stops: to record the state, to let rules act, or both."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..study.timeline import Timeline

NO_CLOCK = -1


class Stops(NamedTuple):
    """Stops in time order, in rows. Rules act only at the last stop of a row.

    A clock is a set of times at which some rules act: the timeline, or a schedule's own times.
    """

    start: Float[Array, ""]
    times: Float[Array, "row stop"]
    clock: Int[Array, " row"] | None
    """Which clock strikes at the end of each row; `None` if it is always clock 0."""
    strikes: Int[Array, " row"]
    """How often that clock has struck before."""
    recorded: Int[Array, " time"] | None
    """The positions of the recorded stops; `None` for the start and every stop."""
    acting: Int[Array, " decision"] | None
    """The rows at which a clock strikes; `None` for all."""


def plan_stops(
    timeline: Timeline, clocks: Sequence[Any], times: Any = None, record_after: bool = False
) -> Stops:
    """Merge the recorded times with `clocks`, each an array of times or `None` for the timeline's.

    Any of the times may be traced: the number of stops depends on their shapes alone. Stops may
    coincide, which leaves a step of length zero whose derivative in those times is still right.
    """
    start = jnp.asarray(timeline.start)
    parts = timeline._parts if times is None else (1,) * timeline.steps
    regular = timeline._recorded_times()[1:] if times is None else jnp.asarray(timeline.times)[1:]
    clock, index = np.full(len(regular), NO_CLOCK), np.zeros(len(regular), int)
    own = [(number, jnp.asarray(own)) for number, own in enumerate(clocks) if own is not None]
    if len(own) < len(clocks):
        ends = np.cumsum(parts) - 1
        clock[ends], index[ends] = [c is None for c in clocks].index(True), np.arange(len(parts))

    if times is None and not own:
        width = math.gcd(*parts)
        clock, index = clock[width - 1 :: width], index[width - 1 :: width]
        rows, index = regular.reshape(-1, width), jnp.asarray(index)
        if (clock == 0).all():
            return Stops(start, rows, None, index, None, None)
        return Stops(
            start, rows, jnp.asarray(clock), index, None, jnp.asarray(np.flatnonzero(clock == 0))
        )

    # The sort is stable: at one time the state is recorded, then schedules act, then the other rules.
    wanted = start[None] if times is None else jnp.asarray(times)
    end = regular[-1]
    pieces = [(wanted, np.full(len(wanted), NO_CLOCK), np.zeros(len(wanted), int))]
    pieces += [(t, np.full(len(t), number), np.arange(len(t))) for number, t in own]
    pieces += [(regular, clock, index)]
    given = jnp.concatenate([piece[0] for piece in pieces])
    clock, index = (np.concatenate([piece[column] for piece in pieces]) for column in (1, 2))
    within = jnp.where(given < start, start, jnp.where(given > end, end, given))
    order = jnp.argsort(within, stable=True)
    if record_after:  # then the record comes last of all
        order = jnp.lexsort((np.arange(len(given)) < len(wanted), within))
    position = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    recorded = position[: len(wanted)]
    if times is None:
        recorded = jnp.concatenate([recorded, position[-len(regular) :]])
    acting = jnp.sort(position[np.flatnonzero(clock != NO_CLOCK)])
    in_force = jnp.where(given > end, NO_CLOCK, clock)
    return Stops(
        start, within[order, None], in_force[order], jnp.asarray(index)[order], recorded, acting
    )

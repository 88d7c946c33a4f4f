"""How long each resident of a town is with the infectious, in one day.

Public buildings are few and full, so they have running totals over the day. Homes are many and
nearly empty, and such a table of them would outgrow the cache, so their pairs are compared instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .residents import TICKS, Residents

_TICKS_A_WORD = 30
_FIRST_TICKS = np.arange(0, TICKS, _TICKS_A_WORD)


class Visits(NamedTuple):
    """Where each resident is away from home, and between which ticks.

    A visit that is not made has no length.
    """

    place: Int[Array, "visit resident"]
    start: Int[Array, "visit resident"]
    end: Int[Array, "visit resident"]


def exposure(town: Residents, visits: Visits, infectious: Array, care: Array) -> Array:
    """In ticks, weighted by the building. `care` is the factor that precautions give in public.

    `infectious` is 1 or 0.
    """
    return _in_public(town, visits, infectious, care) + _in_homes(town, visits, infectious)


def _in_public(town: Residents, visits: Visits, infectious: Array, care: Array) -> Array:
    place, start, end = visits
    weight = jnp.where(place >= town.homes, care, 0.0)
    building = jnp.maximum(place - town.homes, 0)
    arriving = infectious * weight
    changes = jnp.zeros((TICKS + 1, len(town.kind) - town.homes))
    changes = changes.at[start, building].add(arriving).at[end, building].add(-arriving)
    totals = _time_spent(changes)
    met = totals[end, building] - totals[start, building]
    return (weight * town.intensity[place] * met).sum(axis=0)


def _time_spent(changes: Float[Array, "tick building"]) -> Float[Array, "tick building"]:
    """Before each tick, from the arrivals and departures at it."""

    def tick(before: tuple[Array, Array], change: Array) -> tuple[tuple[Array, Array], Array]:
        present, total = before
        return (present + change, total + present + change), total

    nobody = jnp.zeros(changes.shape[1])
    _, totals = jax.lax.scan(tick, (nobody, nobody), changes)
    return totals


def _in_homes(town: Residents, visits: Visits, infectious: Array) -> Array:
    """Visits never overlap, and only the last, in the evening, may be to a home."""
    place, start, end = visits
    away = _before(end) - _before(start)
    at_home = _before(jnp.asarray(TICKS)) - sum(away)
    as_guest = jnp.where((place[-1] < town.homes)[:, None], away[-1], 0)
    present = jnp.concatenate([at_home, as_guest])
    infecting = jnp.where(jnp.tile(infectious > 0, 2)[:, None], present, 0)

    own, other = town.housemates
    together = jax.lax.population_count(present[own] & infecting[other])
    ticks = jax.ops.segment_sum(sum(together.T), own, len(present))
    return town.intensity[0] * ticks.reshape(2, -1).sum(axis=0).astype(float)


def _before(ticks: Array) -> UInt32[Array, "... word"]:
    """A bit for each tick of the day, which is set for the earlier ones."""
    bits = jnp.clip(ticks[..., None] - _FIRST_TICKS.astype(ticks.dtype), 0, _TICKS_A_WORD)
    return (jnp.uint32(1) << bits.astype(jnp.uint32)) - 1

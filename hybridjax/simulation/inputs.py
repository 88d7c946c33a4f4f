"""Inputs as the solver sees them: a straight line from one of their times to the next."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..study.inputs import Input
from ..study.timeline import Timeline


class Line(NamedTuple):
    """Without a slope, it is level."""

    value: Array
    slope: Array | None = None
    origin: Array | None = None

    def at(self, t: Array) -> Array:
        if self.slope is None or self.origin is None:
            return self.value
        return self.value + self.slope * (t - self.origin)


class Series(eqx.Module):
    """An input on the study's clock."""

    values: Float[Array, "knot ..."]
    knots: tuple[float, ...] = eqx.field(static=True)
    is_linear: bool = eqx.field(static=True)

    def __init__(self, given: Input, timeline: Timeline) -> None:
        self.values = jnp.asarray(given.values, float)
        self.knots = tuple(given._knots(timeline).tolist())
        self.is_linear = given.interpolation == "linear"

    def line(self, t: Array) -> Line:
        """The one that holds from `t` on."""
        knots = jnp.asarray(np.array(self.knots), float)
        passed = knots_passed(knots, t)
        before = jnp.maximum(passed - 1, 0)
        if not self.is_linear:
            return Line(_row(self.values, before))
        after = jnp.minimum(passed, len(knots) - 1)
        rise = _row(self.values, after) - _row(self.values, before)
        gap = jnp.where(after > before, _row(knots, after) - _row(knots, before), 1.0)
        return Line(_row(self.values, before), rise / gap, _row(knots, before))


def knots_passed(knots: Float[Array, " knot"], t: Array) -> Array:
    """How many lie at or before `t`. One that is a rounding error later counts."""
    return jnp.sum(knots <= t + 4 * rounding(t, t), dtype=jnp.int32)


def rounding(start: Array, end: Array) -> Array:
    """How finely times of this size can be told apart."""
    size = jnp.maximum(jnp.maximum(jnp.abs(start), jnp.abs(end)), 1e-3)
    return jnp.finfo(size.dtype).eps * size


def _row(table: Array, position: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, position, keepdims=False)

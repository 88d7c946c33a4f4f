"""The past of a measure, for a rule that sees it late."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Numbers
from ..arrays import tiny


class History(NamedTuple):
    """A line through the measure's values at the decision times so far.

    It is kept as the rise over each interval. Reading it is then a sum with no search, which is
    differentiable in the delay, and intervals that are still to come add nothing.
    """

    first: Array
    latest: Array
    rises: Float[Array, "interval ..."]
    starts: Float[Array, " interval"]
    lengths: Float[Array, " interval"]

    @classmethod
    def starting(cls, measure: Array, intervals: int) -> "History":
        rises = jnp.zeros((intervals, *jnp.shape(measure)))
        return cls(measure, measure, rises, jnp.zeros(intervals), jnp.ones(intervals))

    def extended(self, interval: Array, start: Numbers, end: Array, measure: Array) -> "History":
        return History(
            first=self.first,
            latest=measure,
            rises=self.rises.at[interval].set(measure - self.latest),
            starts=self.starts.at[interval].set(start),
            lengths=self.lengths.at[interval].set(end - start),
        )

    def at(self, time: Array) -> Array:
        """Before the start, the first value."""
        elapsed = jnp.clip((time - self.starts) / (self.lengths + tiny()), 0.0, 1.0)
        elapsed = elapsed.reshape(-1, *(1,) * jnp.ndim(self.first))
        return self.first + (elapsed * self.rises).sum(axis=0)

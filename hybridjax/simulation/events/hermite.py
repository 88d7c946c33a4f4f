"""What a quantity does within one step, from its values and slopes at both ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_HALVINGS = 18


class Trend(NamedTuple):
    """A quantity at one time."""

    value: Array
    slope: Array

    def after(self, time: Array) -> Array:
        return self.value + self.slope * time


class Cubic(NamedTuple):
    """Hermite's, in the share of the step from 0 to 1. Each entry of the arrays is one curve."""

    constant: Array
    linear: Array
    quadratic: Array
    cubic: Array

    @classmethod
    def between(cls, start: Trend, end: Trend, length: Array) -> "Cubic":
        rise = end.value - start.value
        first, last = start.slope * length, end.slope * length
        return cls(start.value, first, 3 * rise - 2 * first - last, first + last - 2 * rise)

    def at(self, share: Array) -> Array:
        return self.constant + share * (self.linear + share * (self.quadratic + share * self.cubic))

    def summit(self) -> tuple[Array, Array]:
        """The share at its local maximum, and whether there is one inside the step; if not, 1.

        The share has no gradient. A maximum's height does not depend on it, to the first order.
        """
        _, linear, quadratic, cubic = jax.lax.stop_gradient(self)
        discriminant = quadratic**2 - 3 * cubic * linear
        root = jnp.sqrt(jnp.maximum(discriminant, 0.0))
        # Two forms of one root. Each is used where its terms do not cancel.
        numerator = jnp.where(quadratic < 0, linear, quadratic + root)
        denominator = jnp.where(quadratic < 0, root - quadratic, -3 * cubic)
        is_inside = (discriminant > 0) & (numerator > 0) & (numerator < denominator)
        return jnp.where(
            is_inside, numerator / jnp.where(is_inside, denominator, 1.0), 1.0
        ), is_inside

    def first_rise(self, upper: Array) -> Array:
        """The share at which it rises through 0, given one at which it is above."""

        def halved(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = bracket
            middle = (below + above) / 2
            has_risen = self.at(middle) > 0
            return jnp.where(has_risen, below, middle), jnp.where(has_risen, middle, above)

        _, above = jax.lax.fori_loop(0, _HALVINGS, halved, (jnp.zeros_like(upper), upper))
        return above

"""Draws without replacement, which JAX does not have."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def hypergeometric(uniform: Array, marked: Array, total: Array, drawn: Array, most: int) -> Array:
    """How many of the `marked` are among `drawn` out of `total`, by inversion. `drawn` is at most `most`.

    Counting the smaller of each pair of groups keeps the chance of none from underflowing.
    """
    few_marked, few_drawn = 2 * marked <= total, 2 * drawn <= total
    k, n = jnp.where(few_marked, marked, total - marked), jnp.where(few_drawn, drawn, total - drawn)

    def missed(index: Array, chance: Array) -> Array:
        return chance * jnp.where(index < n, 1 - k / jnp.maximum(total - index, 1.0), 1.0)

    none = jax.lax.scan(
        lambda chance, i: (missed(i, chance), None), jnp.ones_like(k), jnp.arange(float(most))
    )[0]

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        j, chance, rest, found = state
        found = found + jnp.where((rest >= 0) & (j < jnp.minimum(k, n)), 1.0, 0.0)
        chance = chance * (k - j) * (n - j) / ((j + 1) * (total - k - n + j + 1))
        return j + 1, chance, rest - chance, found

    start = (jnp.zeros(()), none, uniform - none, jnp.zeros_like(k))
    count = jax.lax.while_loop(
        lambda s: ((s[2] >= 0) & (s[0] < jnp.minimum(k, n))).any(), advance, start
    )[3]
    count = jnp.where(few_drawn, count, k - count)
    return jnp.where(few_marked, count, drawn - count)

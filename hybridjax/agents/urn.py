"""Draws without replacement, which JAX does not have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class _Search(NamedTuple):
    """The state of a search up the cumulative distribution."""

    j: Array
    """The count that is being tried."""
    chance: Array
    """The probability of exactly `j`."""
    rest: Array
    """The uniform draw, less the probability of `j` or fewer."""
    found: Array


def hypergeometric(uniform: Array, marked: Array, total: Array, drawn: Array, most: int) -> Array:
    """How many of the `marked` are among `drawn` out of `total`. `drawn` is at most `most`.

    Counting the smaller of each pair of groups keeps the chance of none from underflowing.
    """
    few_marked = 2 * marked <= total
    few_drawn = 2 * drawn <= total
    k = jnp.where(few_marked, marked, total - marked)
    n = jnp.where(few_drawn, drawn, total - drawn)
    count = _by_inversion(uniform, k, total, n, most)
    count = jnp.where(few_drawn, count, k - count)
    return jnp.where(few_marked, count, drawn - count)


def _by_inversion(uniform: Array, k: Array, total: Array, n: Array, most: int) -> Array:
    """The same for `k` marked and `n` drawn, where neither is over half of the total."""

    def miss_again(chance: Array, index: Array) -> tuple[Array, None]:
        miss = 1 - k / jnp.maximum(total - index, 1.0)
        return chance * jnp.where(index < n, miss, 1.0), None

    def unfinished(search: _Search) -> Array:
        return (search.rest >= 0) & (search.j < jnp.minimum(k, n))

    def advance(search: _Search) -> _Search:
        j = search.j
        found = search.found + jnp.where(unfinished(search), 1.0, 0.0)
        chance = search.chance * (k - j) * (n - j) / ((j + 1) * (total - k - n + j + 1))
        return _Search(j + 1, chance, search.rest - chance, found)

    chance_of_none, _ = jax.lax.scan(miss_again, jnp.ones_like(k), jnp.arange(float(most)))
    start = _Search(jnp.zeros(()), chance_of_none, uniform - chance_of_none, jnp.zeros_like(k))
    return jax.lax.while_loop(lambda search: unfinished(search).any(), advance, start).found

"""Operations that XLA's CPU compiler would do one run at a time, in forms that it vectorises.

Each takes arrays whose last axis is a batch.
"""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import computed_once

FEW_TERMS = 16
"""LLVM unrolls a sum of so many, and then vectorises it across the batch."""

_PI_IN_PARTS = (3.141592651605606, 1.9841871583270443e-09, 1.034036596358821e-18)
"""The first two have 30 bits, so their products with up to 2^22 half turns are exact."""
_SINE_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)]
"""After the first term. Within a quarter turn of 0, the next one is below 2e-18."""


def stored(value: Array) -> Array:
    """The same array, written to memory in its own shape.

    A matrix product merges the batch with the axis before it. If XLA fuses that with the code that
    makes the array, each entry's place takes a division, and nothing is vectorised.
    """

    if not value.size or sum(size > 1 for size in value.shape[:-1]) < 2:
        return value

    def through_a_branch(value: Array) -> Array:
        first = value.ravel()[0]
        is_always_true = (first == first) | (first != first)  # but XLA cannot know it
        return jax.lax.cond(is_always_true, lambda value: value, jnp.zeros_like, value)

    return jax.lax.platform_dependent(value, cpu=through_a_branch, default=lambda value: value)


def sum_of_leading(values: Array, axes: int) -> Array:
    """Over the first so many axes, as a product with ones."""
    kept = values.shape[axes:]
    rows = (stored(values) if len(kept) > 1 else values).reshape(-1, math.prod(kept))
    return jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision="highest").reshape(kept)


def row_by_row(combine: Callable[[Array, Array], Array], values: Array, axes: int) -> Array:
    """A reduction over the first so many axes, by `jnp.maximum` or `jnp.minimum`."""
    rows = values.reshape(-1, *values.shape[axes:])

    def in_a_loop(rows: Array) -> Array:
        return jax.lax.fori_loop(1, len(rows), lambda at, found: combine(found, rows[at]), rows[0])

    return jax.lax.platform_dependent(rows, cpu=in_a_loop, default=cast(jnp.ufunc, combine).reduce)


def wave(name: str, angle: Array) -> Array:
    """`"sin"` or `"cos"` in float64, to a few roundings. XLA calls the C library for each entry.

    Whole half turns are taken off by the method of Cody & Waite 1980, which leaves Taylor's series.
    """
    lag = 0.5 if name == "cos" else 0.0
    half_turns = jnp.floor(angle * (1 / math.pi) + (0.5 + lag))
    rest = angle
    for part in _PI_IN_PARTS:
        rest = rest - (half_turns - lag) * part
    square, series = rest * rest, _SINE_SERIES[-1]
    for coefficient in reversed(_SINE_SERIES[:-1]):
        series = coefficient + square * series
    is_even = half_turns == 2 * jnp.floor(half_turns / 2)
    return computed_once(jnp.where(is_even, 1.0, -1.0) * (rest + rest * square * series))

"""Poisson draws that are right at every mean.

`jax.random.poisson` works in float32 whatever it is given. Its variance is a fifth too low at a mean of 1e7,
and it never draws an event at a mean of 1e-8.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

_LARGE_MEAN = 10.0
_STIRLING_FROM = 30.0


def poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Whole numbers, in the floating type of `mean`. A mean that is NaN or infinite comes back as it is."""
    fixed = jax.lax.stop_gradient(mean)
    finite, large = jnp.isfinite(fixed), fixed >= _LARGE_MEAN
    few = _by_arrivals(key, jnp.where(finite & ~large, fixed, 0.0))
    many = _by_rejection(key, jnp.where(finite & large, fixed, _LARGE_MEAN), wanted=finite & large)
    return jnp.where(finite, jnp.where(large, many, few), fixed)


def _by_arrivals(key: PRNGKeyArray, mean: Array) -> Array:
    """Count the arrivals of a process of rate 1 before the time `mean`."""

    def arrive(state: tuple[PRNGKeyArray, Array, Array]) -> tuple[PRNGKeyArray, Array, Array]:
        key, time, count = state
        key, own = jax.random.split(key)
        time += jax.random.exponential(own, mean.shape, mean.dtype)
        return key, time, jnp.where(time < mean, count + 1, count)

    zeros = jnp.zeros(mean.shape, mean.dtype)
    return jax.lax.while_loop(lambda state: (state[1] < mean).any(), arrive, (key, zeros, zeros))[2]


def _by_rejection(key: PRNGKeyArray, mean: Array, wanted: Array) -> Array:
    """Hörmann's transformed rejection (PTRS), in his notation."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)
    whole = jnp.floor(mean)

    def propose(state: tuple[PRNGKeyArray, Array, Array]) -> tuple[PRNGKeyArray, Array, Array]:
        key, waiting, drawn = state
        key, own = jax.random.split(key)
        u, v = jax.random.uniform(own, (2, *mean.shape), mean.dtype)
        u -= 0.5
        to_edge = 0.5 - jnp.abs(u)
        # The whole part is added last, or its rounding would move the floor.
        count = whole + jnp.floor((2 * a / to_edge + b) * u + (mean - whole) + 0.43)
        height = jnp.log(v * inverse_alpha / (a / to_edge**2 + b))
        accepted = (count >= 0) & (height < _log_probability(count, mean))
        return key, waiting & ~accepted, jnp.where(waiting, count, drawn)

    start = (key, wanted, jnp.zeros(mean.shape, mean.dtype))
    return jax.lax.while_loop(lambda state: state[1].any(), propose, start)[2]


def _log_probability(count: Array, mean: Array) -> Array:
    """At a large count, the usual three terms cancel to nothing but rounding. Stirling's series avoids that."""
    usual = count * jnp.log(mean) - mean - gammaln(count + 1)
    gap = count - mean
    # Half the deviance is count * log(count / mean) - gap, which has a series in `ratio`.
    ratio = gap / (count + mean)
    series = gap * ratio + 2 * count * (ratio**3 / 3 + ratio**5 / 5 + ratio**7 / 7 + ratio**9 / 9)
    half_deviance = jnp.where(jnp.abs(ratio) < 0.1, series, count * jnp.log(count / mean) - gap)
    stirling = 0.5 * jnp.log(2 * math.pi * count) + 1 / (12 * count) - 1 / (360 * count**3)
    return jnp.where(count < _STIRLING_FROM, usual, -half_deviance - stirling)

"""Poisson draws that are right at every mean.

`jax.random.poisson` works in float32 whatever it is given. Its variance is a fifth too low at a
mean of 1e7, and it never draws an event at a mean of 1e-8.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

_LARGE_MEAN = 10.0
_STIRLING_FROM = 30.0


class _Arrivals(NamedTuple):
    key: PRNGKeyArray
    time: Array
    arrived: Array


class _Proposals(NamedTuple):
    key: PRNGKeyArray
    waiting: Array
    """Whether no proposal has been accepted yet."""
    drawn: Array


def poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Whole numbers, in the floating type of `mean`. A NaN or infinite mean comes back as it is."""
    fixed = jax.lax.stop_gradient(mean)
    finite = jnp.isfinite(fixed)
    large = fixed >= _LARGE_MEAN
    few = _by_arrivals(key, jnp.where(finite & ~large, fixed, 0.0))
    many = _by_rejection(key, jnp.where(finite & large, fixed, _LARGE_MEAN), wanted=finite & large)
    drawn = jnp.where(large, many, few)
    return jnp.where(finite, drawn, fixed)


def _by_arrivals(key: PRNGKeyArray, mean: Array) -> Array:
    """Count the arrivals of a process of rate 1 before the time `mean`."""

    def arrive(state: _Arrivals) -> _Arrivals:
        key, own = jax.random.split(state.key)
        time = state.time + jax.random.exponential(own, mean.shape, mean.dtype)
        return _Arrivals(key, time, jnp.where(time < mean, state.arrived + 1, state.arrived))

    zeros = jnp.zeros(mean.shape, mean.dtype)
    start = _Arrivals(key, time=zeros, arrived=zeros)
    return jax.lax.while_loop(lambda state: (state.time < mean).any(), arrive, start).arrived


def _by_rejection(key: PRNGKeyArray, mean: Array, wanted: Array) -> Array:
    """Hörmann's transformed rejection (PTRS), in his notation."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)
    whole = jnp.floor(mean)

    def propose(state: _Proposals) -> _Proposals:
        key, waiting, drawn = state
        key, own = jax.random.split(key)
        u, v = jax.random.uniform(own, (2, *mean.shape), mean.dtype)
        u -= 0.5
        to_edge = 0.5 - jnp.abs(u)
        # The whole part is added last, or its rounding would move the floor.
        count = whole + jnp.floor((2 * a / to_edge + b) * u + (mean - whole) + 0.43)
        height = jnp.log(v * inverse_alpha / (a / to_edge**2 + b))
        accepted = (count >= 0) & (height < _log_probability(count, mean))
        return _Proposals(key, waiting & ~accepted, jnp.where(waiting, count, drawn))

    start = _Proposals(key, waiting=wanted, drawn=jnp.zeros(mean.shape, mean.dtype))
    return jax.lax.while_loop(lambda state: state.waiting.any(), propose, start).drawn


def _log_probability(count: Array, mean: Array) -> Array:
    """By Stirling's series at a large count, where the usual three terms cancel to rounding."""
    usual = count * jnp.log(mean) - mean - gammaln(count + 1)
    gap = count - mean
    # Half the deviance is count * log(count / mean) - gap, which has a series in `ratio`.
    ratio = gap / (count + mean)
    series = gap * ratio + 2 * count * (ratio**3 / 3 + ratio**5 / 5 + ratio**7 / 7 + ratio**9 / 9)
    half_deviance = jnp.where(jnp.abs(ratio) < 0.1, series, count * jnp.log(count / mean) - gap)
    stirling = 0.5 * jnp.log(2 * math.pi * count) + 1 / (12 * count) - 1 / (360 * count**3)
    return jnp.where(count < _STIRLING_FROM, usual, -half_deviance - stirling)

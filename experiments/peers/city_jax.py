"""Futures of a city with three tiers of restrictions, in plain JAX, by RK4 steps of a day.

Transmission drifts each week, and the tier follows a noisy report of the admissions in the week before last.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .with_jax import Array, State, on_all_cores, rk4

FUTURES, WEEKS = 128, 52
THRESHOLDS, DEARER_BY = (50, 190, 420), (1, 2, 6)


def _batch(seeds: Array) -> Array:
    shocks = jax.random.normal(jax.random.key(seeds[0, 0]), (WEEKS, 2, len(seeds)), jnp.float32).astype(float)

    def week(reached: tuple, shocks: Array) -> tuple[tuple, None]:
        x, beta, factor, cost, last_week, burden, peak = reached

        def slope(_: Array, x: State) -> State:
            S, E, I, H, _ = x
            caught = beta * factor * S * I / 1e6
            return [-caught, caught - E / 3, E / 3 - I / 4, I / 200 - H / 10, I / 200]

        def day(_: Array, so_far: tuple[State, Array]) -> tuple[State, Array]:
            x = rk4(slope, 0.0, 1.0, so_far[0])
            return x, jnp.maximum(so_far[1], x[3])

        x, peak = jax.lax.fori_loop(0, 7, day, ([*x[:4], jnp.zeros_like(peak)], peak))
        is_above = [last_week * jnp.exp(0.15 * shocks[0]) > threshold for threshold in THRESHOLDS]
        next_cost = sum(jnp.where(above, float(more), 0.0) for above, more in zip(is_above, DEARER_BY, strict=True))
        next_factor = 1 - sum(jnp.where(above, 0.2, 0.0) for above in is_above)
        return (x, beta * jnp.exp(0.05 * shocks[1]), next_factor, next_cost, x[4], burden + 7 * cost, peak), None

    zeros = jnp.zeros(len(seeds))
    first = [zeros + people for people in (999_600, 200, 200, 0, 0)], zeros + 0.4, zeros + 1, *[zeros] * 4
    (*_, burden, peak), _ = jax.lax.scan(week, first, shocks)
    return jnp.stack([burden, peak], axis=1)


def means(count: int) -> np.ndarray:
    """Of the burden, and of the peak in hospital."""
    return on_all_cores(_batch, np.arange(count)[:, None], FUTURES).mean(axis=0, keepdims=True)

"""The study `distancing` in plain JAX, by RK4 steps of a day, with a time of its own for each scenario of a batch.

A step that crosses the threshold is thrown away, and the next one ends where a cubic through it crossed.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .distancing import CRITICAL, DISTANCED, END, GAMMA, IMMUNITY, PEOPLE, WARD, X0
from .with_jax import Array, State, on_all_cores, rk4

SCENARIOS = 64


def _cubic(first: Array, last: Array, rise: Array, fall: Array, share: Array) -> Array:
    gain = last - first
    return first + share * (rise + share * (3 * gain - 2 * rise - fall + share * (rise + fall - 2 * gain)))


def _batch(rows: Array) -> Array:
    def attempt(reached: tuple) -> tuple:
        t, x, is_on, aim, peak, days = reached
        contact, level = jnp.where(is_on, DISTANCED, 1.0), jnp.where(is_on, rows[:, 1], rows[:, 0]) * PEOPLE / 1e4

        def slope(t: Array, x: State) -> State:
            S, E, I, H, P, C, R, _ = x
            r0 = 2.2 * (1 - 0.3 * (1 - jnp.cos(2 * np.pi * (t + 55.7) / 364)) / 2)
            new, leaving, waning = contact * r0 * GAMMA * S * I / PEOPLE, GAMMA * I, R / IMMUNITY
            in_hospital = WARD * leaving - H / 8, CRITICAL * leaving - P / 6, P / 6 - C / 10
            recovering = (1 - WARD - CRITICAL) * leaving + H / 8 + C / 10
            return [waning - new, new - E / 4.6, E / 4.6 - leaving, *in_hospital, recovering - waning, new]

        h = jnp.minimum(jnp.minimum(aim, 1.0), END - t)
        end = rk4(slope, t, h, x)
        is_aimed = aim <= 1
        is_too_far = ((end[2] > level) != is_on) & ~is_aimed

        def crossing() -> Array:
            rise, fall = (h * (y[1] / 4.6 - GAMMA * y[2]) for y in (x, end))

            def halved(halvings: Array, below: Array) -> Array:
                middle = below + 0.5**halvings
                return jnp.where((_cubic(x[2], end[2], rise, fall, middle) > level) != is_on, below, middle)

            return h * jax.lax.fori_loop(1, 25, halved, jnp.zeros_like(h))

        aim = jnp.where(is_too_far, jax.lax.cond(is_too_far.any(), crossing, lambda: h), jnp.inf)
        rise, fall = (h * (y[4] / 6 - y[5] / 10) for y in (x, end))
        top = jnp.where((rise > 0) & (fall < 0), _cubic(x[5], end[5], rise, fall, rise / (rise - fall)), end[5])
        h = jnp.where(is_too_far, 0.0, h)
        x = [jnp.where(is_too_far, old, new) for old, new in zip(x, end, strict=True)]
        return t + h, x, is_on != is_aimed, aim, jnp.where(is_too_far, peak, jnp.maximum(peak, top)), days + h * is_on

    zeros = jnp.zeros(len(rows))
    first = zeros, [zeros + people for people in X0], zeros > 0, zeros + np.inf, zeros, zeros
    _, x, _, _, peak, days = jax.lax.while_loop(lambda reached: (reached[0] < END - 1e-9).any(), attempt, first)
    return jnp.stack([peak / PEOPLE * 1e4, days, x[7]], axis=1)


def sweep(rows: np.ndarray) -> np.ndarray:
    return on_all_cores(_batch, rows, SCENARIOS)

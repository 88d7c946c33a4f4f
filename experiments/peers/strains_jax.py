"""The two strains in plain JAX, by RK4. A compartment has the axes (region, scenario).

A dense matrix of travel, a loop over the stages, and stages that XLA may fuse each took over five times as long.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from .strains import BETA1, DAYS, IMMUNITY, INFECTIOUS, LATENT, LEAVING, SOURCES, WEIGHTS, X0
from .with_jax import Array, State, on_all_cores, rk4

SCENARIOS = 32


def _travel(people: Array) -> Array:
    arriving = sum(weights[:, None] * people[sources] for sources, weights in zip(SOURCES, WEIGHTS, strict=True))
    return arriving - LEAVING[:, None] * people


def _batch(step: float, rows: Array) -> Array:
    beta2, escape = rows.T

    def slope(_: Array, x: State) -> State:
        S, E1, I1, R1, E2, I2, R2 = x
        a_head = 1 / sum(x)
        first, force = BETA1 * I1 * a_head * S, beta2 * I2 * a_head
        second, again = force * S, force * escape * R1
        changes = [
            (R1 + R2) / IMMUNITY - first - second,
            first - E1 / LATENT,
            E1 / LATENT - I1 / INFECTIOUS,
            I1 / INFECTIOUS - R1 / IMMUNITY - again,
            second + again - E2 / LATENT,
            E2 / LATENT - I2 / INFECTIOUS,
            I2 / INFECTIOUS - R2 / IMMUNITY,
        ]
        return [change + _travel(people) for change, people in zip(changes, x, strict=True)]

    first = [jnp.repeat(people[:, None], len(rows), 1) for people in X0]
    x = jax.lax.fori_loop(0, round(DAYS / step), lambda _, x: rk4(slope, 0.0, step, x, fenced=True), first)
    return jnp.stack([x[3].sum(axis=0), x[6].sum(axis=0)], axis=1)


@cache
def _with_step(step: float) -> partial:
    return partial(_batch, step)


def sweep(rows: np.ndarray, step: float) -> np.ndarray:
    return on_all_cores(_with_step(step), rows, SCENARIOS)

"""Scenario 1 as Diffrax's documentation would have it: adaptive Tsit5 under `jit` and `vmap`."""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from .scenario import BETA, END, P0, PARTS, SIGMA, STEPS, U0, X0, decide, slope


@partial(jax.jit, static_argnames="tolerance")
def run(pair: jax.Array, beta: Any = BETA, tolerance: float = 1e-6) -> jax.Array:
    """The final, peak and mean infected."""
    term = diffrax.ODETerm(lambda t, x, control: slope(jnp, x, *control, beta))
    saveat = diffrax.SaveAt(ts=jnp.linspace(0, END / STEPS, PARTS + 1)[1:])
    controller = diffrax.PIDController(tolerance, tolerance)

    def interval(carry: Any, _: None) -> Any:
        x, control = carry
        path = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, END / STEPS, 0.2, x, control, saveat=saveat, stepsize_controller=controller
        ).ys
        return (path[-1], decide(jnp, path[-1], *control[:2], pair)), path[:, 2].sum(axis=1)

    infected = jax.lax.scan(interval, (X0, (P0, U0, SIGMA)), length=STEPS)[1]
    infected = jnp.append(X0[2].sum(), infected)
    return jnp.stack([infected[-1], infected.max(), jnp.trapezoid(infected) / (STEPS * PARTS)])


@partial(jax.jit, static_argnames="tolerance")
def sweep(pairs: jax.Array, tolerance: float = 1e-6) -> jax.Array:
    return jax.vmap(lambda pair: run(pair, tolerance=tolerance))(pairs)

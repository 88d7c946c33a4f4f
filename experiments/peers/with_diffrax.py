"""Scenario 1 as Diffrax's documentation would have it: adaptive Tsit5 under `jit`."""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from .scenario import END, P0, PARTS, SIGMA, STEPS, U0, X0, decide, slope

jax.config.update("jax_enable_x64", True)


@partial(jax.jit, static_argnames="tolerance")
def run(row: jax.Array, tolerance: float = 1e-6) -> jax.Array:
    """The final, peak and mean infected."""
    term = diffrax.ODETerm(lambda t, x, control: slope(jnp, x, *control, row[2:]))
    saveat = diffrax.SaveAt(ts=jnp.linspace(0, END / STEPS, PARTS + 1)[1:], fn=lambda t, x, _: x[2].sum())
    saveat = diffrax.SaveAt(subs=[saveat.subs, diffrax.SubSaveAt(t1=True)])
    options = {"saveat": saveat, "stepsize_controller": diffrax.PIDController(tolerance, tolerance), "throw": False}

    def interval(carry: Any, _: None) -> Any:
        x, control = carry
        infected, (x,) = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, END / STEPS, 0.4, x, control, **options).ys
        return (x, decide(jnp, x, *control[:2], row)), infected

    infected = jax.lax.scan(interval, (X0, (P0, U0, SIGMA)), length=STEPS)[1]
    infected = jnp.append(X0[2].sum(), infected)
    return jnp.stack([infected[-1], infected.max(), jnp.trapezoid(infected) / (STEPS * PARTS)])


@partial(jax.jit, static_argnames="tolerance")
def sweep(rows: jax.Array, tolerance: float = 1e-6) -> jax.Array:
    """In batches, which stay in cache and wait for fewer stragglers than one `vmap` of them all."""
    return jax.lax.map(lambda row: run(row, tolerance), rows, batch_size=64)


@partial(jax.jit, static_argnames="tolerance")
def gradient(row: jax.Array, tolerance: float = 1e-6) -> jax.Array:
    """Of the mean infected, in each β."""
    return jax.grad(lambda row: run(row, tolerance)[2])(row)[2:]

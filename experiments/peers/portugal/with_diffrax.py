"""Adaptive Tsit5, told of the jumps, with a forward-mode Jacobian."""

import diffrax
import jax
import jax.numpy as jnp

from . import EDGES, START, slope

jax.config.update("jax_enable_x64", True)


@jax.jit
def curve(values: jax.Array) -> jax.Array:
    rows, breaks = values.reshape(9, 3), jnp.array(EDGES[1:-1], float)
    term = diffrax.ODETerm(lambda t, x, _: jnp.stack(slope(x, *rows[jnp.sum(t >= breaks)])))
    return diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0.0,
        float(EDGES[-1]),
        0.5,
        jnp.asarray(START),
        saveat=diffrax.SaveAt(ts=jnp.arange(EDGES[-1] + 1.0), fn=lambda t, x, _: x[2]),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6, jump_ts=breaks),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys


jacobian = jax.jit(jax.jacfwd(curve))

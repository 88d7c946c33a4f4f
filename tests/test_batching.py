"""`map_last` evaluates a jaxpr by rules of its own, which must agree with a loop over the batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybridjax.compiling.batching import map_last

TABLE = np.arange(6.0).reshape(2, 3)
FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > 0.5, x**2.5, jnp.clip(x, 0.2, 0.4)) / TABLE[1] + x[:, :1],
    "reshapes": lambda x: jax.lax.reshape(x, (3, 2), (1, 0)).ravel()[None].squeeze(0) * x.ravel(),
    "joins": lambda x: jnp.concatenate([jnp.stack([x, TABLE], 1), jnp.tile(x[:, None], (1, 2, 1))], axis=1),
    "constants in a jit": jax.jit(lambda x: jax.jit(lambda x: x @ TABLE.T)(x) + TABLE[:, :2]),
    "table": lambda x: jnp.interp(x, TABLE[0], TABLE[1]),
    "calls": lambda x: jax.lax.cond(x[0, 0] > 0.5, jax.checkpoint(jnp.sin), jax.nn.softplus, x),
    "loop": lambda x: jax.lax.scan(lambda total, row: (total * row, total), x[0], x)[1],
    "unbatched": lambda x: jnp.sin(TABLE),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_is_its_runs_side_by_side(name):
    batch = jnp.asarray(np.random.default_rng(0).random((2, 3, 5)))
    expected = np.stack([FUNCTIONS[name](batch[..., run]) for run in range(5)], axis=-1)
    np.testing.assert_allclose(map_last(FUNCTIONS[name], 5, batch), expected, rtol=1e-12)

"""`map_last` evaluates a jaxpr by rules of its own, which must agree with a loop over the batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybridjax.compiling.batching import Shared, map_last
from hybridjax.compiling.programs import _has_large_product

TABLE = np.arange(6.0).reshape(2, 3)
FUNCTIONS = {
    "elementwise": lambda x: jnp.where(x > 0.5, x**2.5, jnp.clip(x, 0.2, 0.4)) / TABLE[1] + x[:, :1],
    "reshapes": lambda x: jax.lax.reshape(x, (3, 2), (1, 0)).ravel()[None].squeeze(0) * x.ravel(),
    "joins": lambda x: jnp.concatenate([jnp.stack([x, TABLE], 1), jnp.tile(x[:, None], (1, 2, 1))], axis=1),
    "constants in a jit": jax.jit(lambda x: jax.jit(lambda x: x @ TABLE.T)(x) + TABLE[:, :2]),
    "table": lambda x: jnp.interp(x, TABLE[0], TABLE[1]),
    "calls": lambda x: jax.lax.cond(x[0, 0] > 0.5, jax.checkpoint(jnp.sin), jax.nn.softplus, x),
    "loop": lambda x: jax.lax.scan(lambda total, row: (total * row, total), x[0], x)[1],
    "long sums": lambda x: (y := x.ravel()[:, None, None] * np.arange(12.0).reshape(4, 3)).sum((0, 1)) + y.sum(),
    "long extremes": lambda x: jnp.stack([(y := jnp.sin(x.ravel()[:, None] * np.arange(9.0))).max(), y.min()]),
    "a sum that is not leading": lambda x: (x[..., None] * np.arange(20.0)).sum(2),
    "unbatched": lambda x: jnp.sin(TABLE),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_is_its_runs_side_by_side(name):
    batch = jnp.asarray(np.random.default_rng(0).random((2, 3, 5)))
    expected = np.stack([FUNCTIONS[name](batch[..., run]) for run in range(5)], axis=-1)
    np.testing.assert_allclose(map_last(FUNCTIONS[name], 5, batch), expected, rtol=1e-12)


def test_a_shared_argument_has_no_axis_for_the_batch():
    found = map_last(lambda x, rest: x * rest["table"], 4, jnp.arange(4.0), {"table": Shared(TABLE)})
    np.testing.assert_array_equal(found, TABLE[..., None] * np.arange(4))


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_a_batchs_waves_are_right_to_the_last_digits(name):
    random = np.random.default_rng(0)
    spread = random.normal(size=4000) * 10.0 ** random.uniform(-8, 6, 4000)
    angles = np.concatenate([spread, np.arange(-40, 40) * np.pi / 2, [np.inf, np.nan]])
    found = jax.jit(lambda angles: map_last(getattr(jnp, name), len(angles), angles, own_waves=True))(angles)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(angles), rtol=1e-15, atol=1e-30)


@pytest.mark.parametrize(
    ("left", "right", "is_large"), [((32, 16), (16, 80), False), ((40, 40), (40, 16), True), ((500,), (500, 16), False)]
)
def test_a_large_product_keeps_its_library(left, right, is_large):
    def looped(matrix, other):
        return jax.lax.map(lambda factor: matrix @ (factor * other), jnp.ones(2))

    assert _has_large_product(jax.make_jaxpr(looped)(np.ones(left), np.ones(right))) == is_large

"""What the models in plain JAX share: an RK4 step, and batches of scenarios on every core. None checks its error."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

# The settings of XLA that suit these programs best, as they do hybridjax's.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
jax.config.update("jax_enable_x64", True)

Array = jax.Array
State = Sequence[Array]
CORES = len(os.sched_getaffinity(0))


def rk4(slope: Callable[[Array, State], State], t: Array, h: Array | float, x: State, fenced: bool = False) -> State:
    """Each stage gives the next one's state. If `fenced`, XLA cannot fuse all four, and so repeat the early ones."""

    def moved(start: State, share: float, when: float, y: State) -> State:
        return [old + share * h * change for old, change in zip(start, slope(t + when * h, y), strict=True)]

    def apart(share: float, when: float, y: State) -> State:
        stage, never = partial(moved, x, share, when, y), partial(jax.tree.map, jnp.zeros_like, list(x))
        return jax.lax.cond(jnp.isfinite(x[0].ravel()[0]), stage, never) if fenced else stage()

    second = apart(0.5, 0.0, x)
    third = moved(x, 0.5, 0.5, second)
    fourth = apart(1.0, 0.5, third)
    most = [(b + 2 * c + d - a) / 3 for a, b, c, d in zip(x, second, third, fourth, strict=True)]
    return moved(most, 1 / 6, 1.0, fourth)


@cache
def _program(batch: Callable[[Array], Array]) -> Callable[[np.ndarray], Array]:
    return jax.jit(lambda batches: jax.lax.map(batch, batches), compiler_options=OPTIONS)


def on_all_cores(batch: Callable[[Array], Array], rows: np.ndarray, lanes: int) -> np.ndarray:
    """`batch` takes `lanes` rows, and gives a row of results for each."""
    padded = np.pad(rows, ((0, -len(rows) % (CORES * lanes)), (0, 0)), "edge")
    shares = padded.reshape(CORES, -1, lanes, rows.shape[1])
    with ThreadPoolExecutor(CORES) as pool:
        found = np.array(list(pool.map(lambda share: np.asarray(_program(batch)(share)), shares)))
    return found.reshape(len(padded), -1)[: len(rows)]

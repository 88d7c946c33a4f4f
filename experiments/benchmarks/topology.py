"""All 65,536 topologies of the six regions, warm, against plain chunked vmap of the same RK4 steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj

from .timing import apart, timed

STEP, CHUNK = 0.25, 512


def plain(study: hj.Study) -> Any:
    """A function from a chunk of edge choices to the mean infected, as one would first write it in JAX."""
    p, network = study.parameters, study.network
    run = hj.simulate(study)
    rows = np.searchsorted(run.decision_times, np.arange(1, 200, STEP), side="right") - 1
    schedule = np.stack([np.asarray(run.decisions[name])[rows] for name in ("beta", "p", "f")], axis=1)
    start = np.array([np.broadcast_to(study.initial[name], 6) for name in "SAIRP"])

    def one(chosen: jax.Array) -> jax.Array:
        flows = jnp.zeros((6, 6)).at[network.targets, network.sources].set(0.01 * chosen)
        laplacian = flows - jnp.diag(flows.sum(axis=0))

        def slope(x: jax.Array, values: jax.Array) -> jax.Array:
            (S, A, I, _, P), (beta, share, f) = x, values
            new, net = beta * (1 - share) * (A + I) / x.sum(axis=0) * S, p["phi"] * share * S - p["w"] * f * P
            cases, removed = p["nu"] * A, p["delta"] * I
            change = [
                p["Lambda"] - new - net + laplacian @ S,
                new - cases + laplacian @ A,
                cases - removed,
                removed,
                net,
            ]
            return jnp.stack(change) - p["mu"] * x

        def step(x: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
            a = slope(x, values)
            b = slope(x + STEP / 2 * a, values)
            c = slope(x + STEP / 2 * b, values)
            x += STEP / 6 * (a + 2 * b + 2 * c + slope(x + STEP * c, values))
            return x, x[2].sum()

        return (start[2].sum() + jax.lax.scan(step, start, schedule)[1][3::4].sum()) / 200

    return jax.jit(jax.vmap(one))


def time_plain(rows: np.ndarray) -> tuple[float, list[np.ndarray]]:
    chunks, solve = rows.astype(float).reshape(-1, CHUNK, 16), plain(hj.load("portugal-regions"))
    solve(chunks[0])
    return timed(lambda: [solve(chunk) for chunk in chunks], warm_up=False)


def main() -> None:
    hj.configure()
    study = hj.load("portugal-regions")
    ours, found = timed(lambda: hj.topology(study, progress=False))
    theirs, values = apart(time_plain, found.rows)
    gap = np.abs(np.concatenate(values) / found.values - 1).max()
    print(
        f"  hybridjax.topology {ours:.1f} s; plain vmap {theirs:.1f} s: {theirs / ours:.1f}x; they differ by {gap:.0e}"
    )

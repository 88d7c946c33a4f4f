"""The study `intensive-care`: beside CasADi with 52 controls, and beside CMA-ES with 2 to 500."""

import itertools
import time
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from .entrants import Work, loaded
from .race import race, report
from .timing import timed

LEAST_COST = 0.056964
_CONTROLS = (2, 15, 52, 500)
_BUDGETS = (1, 10, 100)
"""CMA-ES's times, as multiples of ours."""
_MOST_SECONDS = 45


def ours() -> Work:
    import hybridjax as hj

    study = loaded("intensive-care")
    return lambda: [hj.optimize(study).cost]


def with_casadi() -> Work:
    solve = import_module("peers.with_casadi").control()
    return lambda: [solve()]


ENTRIES = {"hybridjax.optimize": ours, "CasADi with IPOPT, multiple shooting": with_casadi}


def _with_controls(count: int) -> Any:
    import hybridjax as hj

    schedule = hj.Schedule(np.arange(count) * 364 / count, u=np.full(count, 0.4))
    timeline = hj.Timeline(end=364, steps=count * -(-52 // count), resolution=7)
    return loaded("intensive-care").replace(policy=hj.Policy(distancing=schedule), timeline=timeline)


def _cma_es(count: int) -> Iterator[float]:
    """The least cost so far that keeps the cap, after each generation. It runs daily RK4 steps, batched in JAX."""
    import cma
    import jax
    import jax.numpy as jnp

    steps = -(-364 // count)
    length = 364 / count / steps

    def slope(x: jax.Array, u: jax.Array) -> jax.Array:
        infections = 0.5 * (1 - u) * x[0] * x[2] / 1e6
        return jnp.stack([-infections, infections - x[1] / 4, x[1] / 4 - x[2] / 5, 0.002 * x[2] - x[3] / 10])

    def step(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        k1 = slope(x, u)
        k2 = slope(x + length / 2 * k1, u)
        k3 = slope(x + length / 2 * k2, u)
        x = x + length * (k1 + 2 * k2 + 2 * k3 + slope(x + length * k3, u)) / 6
        return x, x[3]

    @jax.jit
    def peaks(controls: jax.Array) -> jax.Array:
        start = jnp.outer(jnp.array([999_900.0, 0, 100, 0]), jnp.ones(len(controls)))
        return jax.lax.scan(step, start, jnp.repeat(controls.T, steps, axis=0))[1].max(axis=0)

    best = np.inf
    for seed in itertools.count(1):  # it starts again whenever it has converged
        strategy = cma.CMAEvolutionStrategy(np.full(count, 0.4), 0.2, {"bounds": [0, 0.8], "seed": seed, "verbose": -9})
        while not strategy.stop():
            points = strategy.ask()
            costs, excess = np.mean(np.square(points), axis=1), np.maximum(np.log(peaks(np.array(points)) / 400), 0)
            strategy.tell(points, (costs + 0.2 * excess).tolist())
            best = min(best, costs[excess == 0].min(initial=np.inf))
            yield best


def _beside_cma_es(count: int) -> str:
    import hybridjax as hj

    study = _with_controls(count)
    seconds, cost = timed(lambda: hj.optimize(study).cost)
    generations = _cma_es(count)
    best = next(generations)  # which compiles
    began, cells = time.perf_counter(), []
    for budget in [times * seconds for times in _BUDGETS if times == 1 or times * seconds < _MOST_SECONDS]:
        while time.perf_counter() - began < budget:
            best = next(generations)
        cells.append(f"{best:10.5f}")
    return f"  {count:>8}{seconds:9.2f}{cost:10.5f}" + "".join(cells)


def main() -> None:
    report(race(__name__, list(ENTRIES)), np.array([LEAST_COST]))
    print(f"  {'controls':>8}{'seconds':>9}{'our cost':>10}  CMA-ES's, in {_BUDGETS} times as long")
    for count in _CONTROLS:
        print(_beside_cma_es(count), flush=True)

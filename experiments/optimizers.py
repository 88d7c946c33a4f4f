"""`optimize` against random search and CMA-ES, with three values in each of scenario 1's five regions.

All three minimise the hard cost with the same solver, and start from the study's own values. The two
peers are given `optimize`'s number of simulations, and then its time. Compilation is left out.

    python experiments/optimizers.py [SEEDS]
"""

import sys
import time
from collections.abc import Callable, Iterator

import cma
import jax
import numpy as np
import pandas as pd

import hybridjax as hj

RANGES = {"protection.threshold": (0.005, 0.06), "protection.step": (0.01, 0.5), "confinement.threshold": (0.01, 0.08)}
BATCH = 12
"""CMA-ES's own population size in 15 dimensions."""

Cost = Callable[[np.ndarray], np.ndarray]


def random_search(cost: Cost, start: np.ndarray, seed: int) -> Iterator[float]:
    random = np.random.default_rng(seed)
    yield cost(np.tile(start, (BATCH, 1))).min()
    while True:
        yield cost(random.uniform(size=(BATCH, len(start)))).min()


def cma_es(cost: Cost, start: np.ndarray, seed: int) -> Iterator[float]:
    strategy = cma.CMAEvolutionStrategy(start, 0.25, {"bounds": [0, 1], "seed": seed + 1, "verbose": -9})
    while True:
        points = strategy.ask(BATCH)
        values = cost(np.array(points))
        strategy.tell(points, values.tolist())
        yield values.min()


def main(seeds: int) -> None:
    hj.configure()
    study = hj.load("scenario-1")
    keys = [f"policy.{key}" for key in RANGES]
    lower, upper = np.array(list(RANGES.values())).T[..., None]

    def hard_cost(unit: jax.Array) -> jax.Array:
        values = lower + (upper - lower) * unit.reshape(3, 5)
        return hj.simulate(study.set(dict(zip(keys, values, strict=True))), substeps=1).measures()["cost"]

    compiled = jax.jit(lambda units: jax.lax.map(hard_cost, units))
    start = np.repeat((np.array([study.get(key) for key in keys])[:, None] - lower) / (upper - lower), 5)
    vary = {f"policy.{key}.*": ends for key, ends in RANGES.items()}
    hj.optimize(study, vary)
    compiled(np.tile(start, (BATCH, 1)))

    rows = []
    for seed in range(seeds):
        began = time.perf_counter()
        found = hj.optimize(study.set({"seed": seed}), vary)
        seconds = time.perf_counter() - began
        rows.append(("optimize", "", found.cost, found.simulations, seconds))
        for peer in (random_search, cma_es):
            budgets, best, began = {"equal simulations", "equal time"}, np.inf, time.perf_counter()
            for batches, value in enumerate(peer(lambda units: np.asarray(compiled(units)), start, seed), 1):
                best, spent = min(best, value), time.perf_counter() - began
                used = {"equal simulations": batches * BATCH >= found.simulations, "equal time": spent >= seconds}
                for budget in [name for name in budgets if used[name]]:
                    budgets.remove(budget)
                    rows.append((peer.__name__, budget, best, batches * BATCH, spent))
                if not budgets:
                    break
    table = pd.DataFrame(rows, columns=["method", "budget", "cost", "simulations", "seconds"])
    columns = {"cost": ["median", "min", "max"], "simulations": "median", "seconds": "median"}
    print(table.groupby(["method", "budget"]).agg(columns).round(5).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)

"""The gradient of scenario 1's mean infected in each region's β."""

from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from peers.scenario import BETA, ROW, differences

from .entrants import Work, loaded, peer
from .race import race, report
from .timing import apart


def ours(**solver: Any) -> Work:
    import jax

    import hybridjax as hj

    study = loaded("scenario-1")

    def mean(beta: jax.Array) -> jax.Array:
        return hj.simulate(study.set({"parameters.beta": beta}), **solver).measures()["mean_infected"]

    return partial(jax.jit(jax.grad(mean)), BETA)


def by_differences(module: str) -> Work:
    return partial(differences, import_module(f"peers.{module}").sweep)


def by_scipy() -> Work:
    from peers.with_scipy import run

    return partial(differences, lambda rows: np.array([run(row, 1e-10) for row in rows]), 1e-5)


ENTRIES = {
    "hybridjax, jax.grad, substeps=1": partial(ours, substeps=1),
    "hybridjax, jax.grad, adaptive": ours,
    "Diffrax, jax.grad of Tsit5 at 1e-4": peer("with_diffrax", "gradient", ROW, 1e-4),
    "SciPy, differences": by_scipy,
    "Numba, differences": partial(by_differences, "with_numba"),
    "C, differences": partial(by_differences, "with_c"),
}


def reference() -> np.ndarray:
    return np.asarray(peer("with_diffrax", "gradient", ROW, 1e-11)()())


def main() -> None:
    report(race(__name__, list(ENTRIES)), apart(reference))

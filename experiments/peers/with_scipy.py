"""Scenario 1 by a loop over `odeint`, and other SciPy solutions on all cores."""

from functools import partial
from importlib import import_module
from multiprocessing import Pool

import numpy as np
from scipy.integrate import odeint

from .scenario import END, P0, PARTS, SIGMA, STEPS, U0, X0, decide, slope


def run(row: np.ndarray, tolerance: float = 1e-6) -> np.ndarray:
    """The final, peak and mean infected."""

    def flat(y: np.ndarray, _: float, *control: np.ndarray) -> np.ndarray:
        return slope(np, y.reshape(5, 5), *control, row[2:]).ravel()

    x, control, infected = X0, (P0, U0, SIGMA), [X0[2].sum()]
    for _ in range(STEPS):
        path = odeint(flat, x.ravel(), np.linspace(0, END / STEPS, PARTS + 1), control, rtol=tolerance, atol=tolerance)
        x = path[-1].reshape(5, 5)
        infected += list(path[1:, 10:15].sum(axis=1))
        control = decide(np, x, *control[:2], row)
    return np.array([infected[-1], max(infected), np.trapezoid(infected) / (STEPS * PARTS)])


def sweep(rows: np.ndarray) -> np.ndarray:
    with Pool() as pool:
        return np.array(pool.map(run, rows))


def each(function: str, rows: np.ndarray, tolerance: float) -> np.ndarray:
    """Another peer's solution by SciPy, named as `module.function`, for each row."""
    module, name = function.split(".")
    solve = partial(getattr(import_module(f"peers.{module}"), name), rtol=tolerance, method="RK45")
    with Pool() as pool:
        return np.array(pool.map(solve, rows))

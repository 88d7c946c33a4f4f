"""The Portugal model as plain numbers, and the fit that every peer's script makes of it.

A peer's module has `curve(values)`, the infected on each day for 27 values, and perhaps its `jacobian`.
"""

import csv
from typing import Any

import numpy as np

EDGES = [0, 73, 90, 130, 163, 200, 253, 304, 329, 409]
INTERVAL = np.repeat(np.arange(9), np.diff(EDGES))
"""That of each day."""
START = np.array([10295894, 2 / 0.15, 2, 0, 0])
BIRTHS, MU = float(0.0019 * START.sum() / 365), 1 / (81 * 365)
PUBLISHED = np.array(
    [
        [1.502, 0.600, 1.240, 0.936, 1.531, 0.886, 0.250, 0.793, 0.100],
        [0.675, 0.650, 0.580, 0.610, 0.580, 0.290, 0.370, 0.370, 0.550],
        [0.066, 0.090, 0.180, 0.160, 0.170, 0.140, 0.379, 0.090, 0.090],
    ]
).T.ravel()


def slope(x: Any, beta: Any, p: Any, f: Any) -> tuple[Any, ...]:
    S, A, I, R, P = x
    infections, sheltering = beta * (1 - p) * (A + I) / (S + A + I + R + P) * S, p * S / 12 - f * P / 45
    return (
        BIRTHS - infections - sheltering - MU * S,
        infections - (0.15 + MU) * A,
        0.15 * A - (1 / 27 + MU) * I,
        I / 27 - MU * R,
        sheltering - MU * P,
    )


class _Reached(Exception):
    pass


def fit(peer: Any, path: str, target: float) -> float:
    """`least_squares` from hybridjax's flat start, stopped as soon as the RMSE is down to `target`."""
    from scipy.optimize import least_squares

    with open(path, encoding="utf-8") as stream:
        observed = np.array([float(row["ativos"]) for row in list(csv.DictReader(stream))[5:415]])

    def residuals(values: np.ndarray) -> np.ndarray:
        errors = np.asarray(peer.curve(values)) - observed
        if (rmse := np.sqrt(np.mean(errors**2))) <= target:
            raise _Reached(rmse)
        return errors

    jacobian = (lambda values: np.asarray(peer.jacobian(values))) if hasattr(peer, "jacobian") else "2-point"
    bounds = (np.tile([0.01, 0, 0], 9), np.tile([10, 1, 1], 9))
    try:
        found = least_squares(residuals, np.tile([1.0, 0.5, 0.5], 9), jacobian, bounds)
    except _Reached as reached:
        return float(reached.args[0])
    return float(np.sqrt(np.mean(found.fun**2)))

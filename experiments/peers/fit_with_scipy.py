"""The Portugal fit as a SciPy script: `least_squares` over `odeint`, from the same flat start.

It stops as soon as it reaches the given RMSE.

    python fit_with_scipy.py DATA.csv RMSE
"""

import csv
import sys

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

EDGES = [0, 73, 90, 130, 163, 200, 253, 304, 329, 409]
START = np.array([10295894, 2 / 0.15, 2, 0, 0])
BIRTHS, MU = 0.0019 * START.sum() / 365, 1 / (81 * 365)


def slope(x: np.ndarray, _: float, beta: float, p: float, f: float) -> list[float]:
    S, A, I, R, P = x.tolist()
    infections, sheltering = beta * (1 - p) * (A + I) / (S + A + I + R + P) * S, p * S / 12 - f * P / 45
    return [
        BIRTHS - infections - sheltering - MU * S,
        infections - (0.15 + MU) * A,
        0.15 * A - (1 / 27 + MU) * I,
        I / 27 - MU * R,
        sheltering - MU * P,
    ]


def curve(values: np.ndarray) -> np.ndarray:
    rows = [START[None]]
    for first, last, row in zip(EDGES, EDGES[1:], values.reshape(9, 3).tolist(), strict=False):
        rows.append(odeint(slope, rows[-1][-1], np.arange(first, last + 1.0), tuple(row))[1:])
    return np.concatenate(rows)[:, 2]


def main(path: str, target: float) -> None:
    with open(path, encoding="utf-8") as stream:
        observed = np.array([float(row["ativos"]) for row in list(csv.DictReader(stream))[5:415]])

    def residuals(values: np.ndarray) -> np.ndarray:
        errors = curve(values) - observed
        if (rmse := np.sqrt(np.mean(errors**2))) <= target:
            print(rmse)
            sys.exit()
        return errors

    bounds = (np.tile([0.01, 0, 0], 9), np.tile([10, 1, 1], 9))
    found = least_squares(residuals, np.tile([1.0, 0.5, 0.5], 9), bounds=bounds)
    print(np.sqrt(np.mean(found.fun**2)))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))

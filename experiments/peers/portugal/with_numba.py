"""RK4 at a step of half a day. The Jacobian is by differences, with `prange`."""

import numpy as np
from numba import njit, prange

from . import INTERVAL, START, slope

_slope = njit(slope, inline="always")
_H = 0.5


@njit(inline="always")
def _ahead(x: tuple, h: float, k: tuple) -> tuple:
    return (x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3], x[4] + h * k[4])


@njit(cache=True, fastmath=True, error_model="numpy")
def curve(values: np.ndarray) -> np.ndarray:
    x, infected = (START[0], START[1], START[2], START[3], START[4]), np.full(len(INTERVAL) + 1, START[2])
    for day, interval in enumerate(INTERVAL):
        beta, p, f = values[3 * interval], values[3 * interval + 1], values[3 * interval + 2]
        for _ in range(2):
            a = _slope(x, beta, p, f)
            b = _slope(_ahead(x, _H / 2, a), beta, p, f)
            c = _slope(_ahead(x, _H / 2, b), beta, p, f)
            d = _slope(_ahead(x, _H, c), beta, p, f)
            x = _ahead(_ahead(_ahead(_ahead(x, _H / 6, a), _H / 3, b), _H / 3, c), _H / 6, d)
        infected[day + 1] = x[2]
    return infected


@njit(cache=True, parallel=True)
def jacobian(values: np.ndarray) -> np.ndarray:
    centre, slopes = curve(values), np.empty((len(values), len(INTERVAL) + 1))
    for index in prange(len(values)):
        moved = values.copy()
        moved[index] += 1e-8
        slopes[index] = (curve(moved) - centre) / 1e-8
    return slopes.T

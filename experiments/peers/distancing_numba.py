"""The study `distancing` by RK4 in Numba, with `prange` over scenarios. It checks no error.

A step in which the threshold is crossed is taken again, up to the root of a cubic through its ends. Each scenario
has steps of its own, so the scenarios are not vectorised.
"""

import numpy as np
from numba import njit, prange

from .distancing import CRITICAL, DISTANCED, END, GAMMA, IMMUNITY, PEOPLE, WARD, X0

Array = np.ndarray
OPTIONS = {"fastmath": True, "error_model": "numpy"}


@njit(inline="always", **OPTIONS)
def _slope(t: float, x: Array, contact: float, out: Array) -> None:
    r0 = 2.2 * (1 - 0.3 * (1 - np.cos(2 * np.pi * (t + 55.7) / 364)) / 2)
    new, leaving, waning = contact * r0 * GAMMA * x[0] * x[2] / PEOPLE, GAMMA * x[2], x[6] / IMMUNITY
    out[0], out[1], out[2] = waning - new, new - x[1] / 4.6, x[1] / 4.6 - leaving
    out[3], out[4], out[5] = WARD * leaving - x[3] / 8, CRITICAL * leaving - x[4] / 6, x[4] / 6 - x[5] / 10
    out[6], out[7] = (1 - WARD - CRITICAL) * leaving + x[3] / 8 + x[5] / 10 - waning, new


@njit(**OPTIONS)
def _step(t: float, h: float, x: Array, contact: float, end: Array, y: Array, k: Array) -> None:
    for at in range(8):
        end[at] = y[at] = x[at]
    for now, weight, ahead in ((0.0, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1.0), (1.0, 1 / 6, 0.0)):
        _slope(t + now * h, y, contact, k)
        for at in range(8):
            end[at] += weight * h * k[at]
            y[at] = x[at] + ahead * h * k[at]


@njit(inline="always", **OPTIONS)
def _cubic(first: float, last: float, rise: float, fall: float, s: float) -> float:
    gain = last - first
    return first + s * (rise + s * (3 * gain - 2 * rise - fall + s * (rise + fall - 2 * gain)))


@njit(**OPTIONS)
def _run(on: float, off: float, step: float, out: Array) -> None:
    x, end, y, k = X0.copy(), np.empty(8), np.empty(8), np.empty(8)
    t, is_on, peak, days = 0.0, False, 0.0, 0.0
    while t < END - 1e-9:
        h, contact, level = min(step, END - t), DISTANCED if is_on else 1.0, (off if is_on else on) * PEOPLE / 1e4
        _step(t, h, x, contact, end, y, k)
        crosses = (end[2] > level) != is_on
        if crosses:
            rise, fall = h * (x[1] / 4.6 - GAMMA * x[2]), h * (end[1] / 4.6 - GAMMA * end[2])
            below, above = 0.0, 1.0
            for _ in range(30):
                middle = (below + above) / 2
                has_crossed = (_cubic(x[2], end[2], rise, fall, middle) > level) != is_on
                below, above = (below, middle) if has_crossed else (middle, above)
            h *= above
            _step(t, h, x, contact, end, y, k)
        rise, fall = h * (x[4] / 6 - x[5] / 10), h * (end[4] / 6 - end[5] / 10)
        peak = max(peak, _cubic(x[5], end[5], rise, fall, rise / (rise - fall)) if rise > 0 > fall else end[5])
        for at in range(8):
            x[at] = end[at]
        t, days, is_on = t + h, days + h * is_on, is_on != crosses
    out[0], out[1], out[2] = peak / PEOPLE * 1e4, days, x[7]


@njit(parallel=True, **OPTIONS)
def sweep(rows: Array, step: float) -> Array:
    out = np.empty((len(rows), 3))
    for index in prange(len(rows)):
        _run(rows[index, 0], rows[index, 1], step, out[index])
    return out

"""The bundled study `distancing`, written out by hand: its numbers, and a solution by SciPy's events.

The state is S, E, I, H, P, C, R and the infections so far.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

Array = np.ndarray
END, PEOPLE, GAMMA, WARD, CRITICAL, IMMUNITY, DISTANCED = 1095.0, 1e6, 0.2, 0.0308, 0.0132, 280.0, 0.4
X0 = np.array([PEOPLE - 100, 100, 0, 0, 0, 0, 0, 0])

AXES = {
    "policy.distancing.threshold": np.linspace(20, 80, 32),
    "policy.distancing.off_threshold": np.linspace(2, 18, 32),
}
ROWS = np.stack(np.meshgrid(*AXES.values(), indexing="ij"), axis=-1).reshape(-1, 2)


class Run(NamedTuple):
    critical_peak: float
    days_distancing: float
    infections: float
    switch_times: list[float]


def _slope(t: float, x: Array, contact: float) -> list[float]:
    S, E, I, H, P, C, R, _ = x
    r0 = 2.2 * (1 - 0.3 * (1 - np.cos(2 * np.pi * (t + 55.7) / 364)) / 2)
    new, leaving, waning = contact * r0 * GAMMA * S * I / PEOPLE, GAMMA * I, R / IMMUNITY
    recovering = (1 - WARD - CRITICAL) * leaving + H / 8 + C / 10
    in_hospital = [WARD * leaving - H / 8, CRITICAL * leaving - P / 6, P / 6 - C / 10]
    return [waning - new, new - E / 4.6, E / 4.6 - leaving, *in_hospital, recovering - waning, new]


def _summit(t: float, x: Array, contact: float) -> float:
    return x[4] / 6 - x[5] / 10


_summit.direction = -1


def solve(on: float = 35.0, off: float = 5.0, rtol: float = 1e-11, method: str = "DOP853") -> Run:
    t, x, is_on, times, peak = 0.0, X0, False, [], 0.0
    while t < END:
        level = (off if is_on else on) * PEOPLE / 1e4

        def crossing(t: float, x: Array, contact: float, level: float = level) -> float:
            return x[2] - level

        crossing.terminal, crossing.direction = True, -1 if is_on else 1
        options = {"args": (DISTANCED if is_on else 1.0,), "rtol": rtol, "atol": rtol, "max_step": 7.0}
        found = solve_ivp(_slope, (t, END), x, method, events=[crossing, _summit], **options)
        t, x = found.t[-1], found.y[:, -1]
        peak = max(peak, x[5], *(state[5] for state in found.y_events[1]))
        if found.status == 1:
            times.append(t)
            is_on = not is_on
    edges = np.append(times, [END] * is_on)
    return Run(peak / PEOPLE * 1e4, float(np.sum(edges[1::2] - edges[::2])), x[7], times)


def outcomes(row: Array, rtol: float, method: str) -> list[float]:
    return list(solve(*row, rtol, method)[:3])

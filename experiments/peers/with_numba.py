"""Scenario 1 by RK4 in Numba: `prange` over scenarios, `fastmath`, fixed sizes, and no allocation in a step."""

import numpy as np
from numba import njit, prange

from .scenario import BIRTHS, D1, D2, DEGREE, END, P0, PARTS, RATES, SIGMA, STEPS, T3, U0, X0, L

Array = np.ndarray
OPTIONS = {"fastmath": True, "error_model": "numpy"}


@njit(inline="always", **OPTIONS)
def _slope(y: Array, control: Array, sigma: float, rates: Array, links: Array, out: Array) -> None:
    for r in range(5):
        S, A, I, R, P = y[0, r], y[1, r], y[2, r], y[3, r], y[4, r]
        arriving_s = arriving_a = 0.0
        for other in range(5):
            arriving_s += links[r, other] * y[0, other]
            arriving_a += links[r, other] * y[1, other]
        infections = control[0, r] * (rates[0, r] * A + I) * S / (S + A + I + R + P)
        sheltering, mu = control[1, r] * S - rates[2, r] * P, rates[3, r]
        cases, removed = rates[4, r] * A, rates[5, r] * I
        out[0, r] = rates[6, r] - infections - sheltering - mu * S + sigma * arriving_s
        out[1, r] = infections - cases - mu * A + sigma * arriving_a
        out[2, r] = cases - removed - mu * I
        out[3, r] = removed - mu * R
        out[4, r] = sheltering - mu * P


@njit(**OPTIONS)
def _one(row: Array, rates: Array, links: Array, out: Array) -> None:
    x, p, u, sigma, h = X0.copy(), P0.copy(), U0.copy(), SIGMA, END / STEPS / PARTS
    y, k, total, control = np.empty((5, 5)), np.empty((5, 5)), np.empty((5, 5)), np.empty((2, 5))
    flat_x, flat_y, flat_k, flat_total = x.reshape(25), y.reshape(25), k.reshape(25), total.reshape(25)
    now = peak = x[2].sum()
    area = now / 2
    for _ in range(STEPS):
        for r in range(5):
            protected = p[r] * (1 - u[r])
            control[0, r], control[1, r] = row[2 + r] * (1 - protected), rates[1, r] * protected
        for _ in range(PARTS):
            _slope(x, control, sigma, rates, links, k)
            for n in range(25):
                flat_y[n], flat_total[n] = flat_x[n] + h / 2 * flat_k[n], flat_k[n]
            for ahead in (h / 2, h):
                _slope(y, control, sigma, rates, links, k)
                for n in range(25):
                    flat_y[n] = flat_x[n] + ahead * flat_k[n]
                    flat_total[n] += 2 * flat_k[n]
            _slope(y, control, sigma, rates, links, k)
            for n in range(25):
                flat_x[n] += h / 6 * (flat_total[n] + flat_k[n])
            now = x[2, 0] + x[2, 1] + x[2, 2] + x[2, 3] + x[2, 4]
            peak, area = max(peak, now), area + now
        sigma = SIGMA
        for r in range(5):
            people = whole = 0.0
            for compartment in range(5):
                people += x[compartment, r]
                whole += np.floor(x[compartment, r])
            prevalence, seen = x[2, r] / people, DEGREE * np.floor(x[2, r]) / max(whole, 1.0)
            p[r] = min(p[r] * (1 + D1 if prevalence > row[0] else 1.0), 1.0)
            u[r] = min(u[r] * (1 + D2 if seen > T3 else 1 - D2), 1.0)
            sigma = 0.0 if prevalence > row[1] else sigma
    out[0], out[1], out[2] = now, peak, (area - now / 2) / (STEPS * PARTS)


@njit(parallel=True, **OPTIONS)
def _all(rows: Array, rates: Array, links: Array) -> Array:
    out = np.empty((len(rows), 3))
    for index in prange(len(rows)):
        _one(rows[index], rates, links, out[index])
    return out


def sweep(rows: Array) -> Array:
    return _all(rows, np.vstack([RATES, BIRTHS]), L)

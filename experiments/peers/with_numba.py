"""Scenario 1 by RK4 in Numba: `prange` over scenarios, `fastmath`, fixed sizes, and no allocation in a step.

With one lane it solves one scenario at a time, as Numba is usually written. With more lanes, the same code runs
several side by side, so that LLVM vectorises across them as in the C kernel.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import njit, prange

from .scenario import BIRTHS, D1, D2, DEGREE, END, P0, PARTS, RATES, SIGMA, STEPS, T3, U0, X0, L

Array = np.ndarray
OPTIONS = {"fastmath": True, "error_model": "numpy"}


@cache
def kernel(lanes: int, substeps: int) -> Any:
    # One flat array with offsets known to the compiler, which then sees that nothing overlaps.
    row, size = 5 * lanes, 25 * lanes
    X, Y, Z, TOTAL, CONTACT = (index * size for index in range(5))
    SHELTER, P, U, BETA, TRAVEL = (CONTACT + index * row for index in range(1, 6))
    NOW, PEAK, AREA, T1, T2, LENGTH = (TRAVEL + index * lanes for index in range(1, 7))

    def stage(y: int, after: int, ahead: float, before: int, total: int, weight: float) -> Any:
        """`after = x + ahead * slope(y)`, and `total = before + weight * slope(y)`."""

        @njit(inline="always", **OPTIONS)
        def add(w: Array, at: int, slope: float) -> None:
            if ahead:
                w[after + at] = w[X + at] + ahead * slope
            w[total + at] = w[before + at] + weight * slope

        @njit(inline="always", **OPTIONS)
        def run(w: Array, c: Array) -> None:
            for r in range(5):
                theta, omega, mu, nu, delta, births = c[r], c[10 + r], c[15 + r], c[20 + r], c[25 + r], c[30 + r]
                l0, l1, l2, l3, l4 = c[35 + 5 * r], c[36 + 5 * r], c[37 + 5 * r], c[38 + 5 * r], c[39 + 5 * r]
                for n in range(lanes):
                    at, s, a = r * lanes + n, y + n, y + row + n
                    S, A, I = w[y + at], w[y + row + at], w[y + 2 * row + at]
                    R, Q = w[y + 3 * row + at], w[y + 4 * row + at]
                    in_s = l0 * w[s] + l1 * w[s + lanes] + l2 * w[s + 2 * lanes] + l3 * w[s + 3 * lanes]
                    in_a = l0 * w[a] + l1 * w[a + lanes] + l2 * w[a + 2 * lanes] + l3 * w[a + 3 * lanes]
                    in_s, in_a = in_s + l4 * w[s + 4 * lanes], in_a + l4 * w[a + 4 * lanes]
                    infections = w[CONTACT + at] * (theta * A + I) * S / (S + A + I + R + Q)
                    sheltering, sigma = w[SHELTER + at] * S - omega * Q, w[TRAVEL + n]
                    add(w, at, births - infections - sheltering - mu * S + sigma * in_s)
                    add(w, row + at, infections - (nu + mu) * A + sigma * in_a)
                    add(w, 2 * row + at, nu * A - (delta + mu) * I)
                    add(w, 3 * row + at, delta * I - mu * R)
                    add(w, 4 * row + at, sheltering - mu * Q)

        return run

    h = END / STEPS / PARTS / substeps
    first, second = stage(X, Y, h / 2, X, TOTAL, h / 6), stage(Y, Z, h / 2, TOTAL, TOTAL, h / 3)
    third, fourth = stage(Z, Y, h, TOTAL, TOTAL, h / 3), stage(Y, Z, 0.0, TOTAL, X, h / 6)

    @njit(**OPTIONS)
    def decide(w: Array) -> None:
        for n in range(lanes):
            w[TRAVEL + n] = SIGMA
        for r in range(5):
            for n in range(lanes):
                at, people, whole = r * lanes + n, 0.0, 0.0
                for compartment in range(5):
                    people += w[compartment * row + at]
                    whole += np.floor(w[compartment * row + at])
                prevalence, seen = w[2 * row + at] / people, DEGREE * np.floor(w[2 * row + at]) / max(whole, 1.0)
                w[P + at] = min(w[P + at] * (1 + D1 if prevalence > w[T1 + n] else 1.0), 1.0)
                w[U + at] = min(w[U + at] * (1 + D2 if seen > T3 else 1 - D2), 1.0)
                w[TRAVEL + n] = 0.0 if prevalence > w[T2 + n] else w[TRAVEL + n]

    @njit(**OPTIONS)
    def batch(rows: Array, c: Array, out: Array) -> None:
        w = np.empty(LENGTH)
        for n in range(lanes):
            for r in range(5):
                at = r * lanes + n
                w[P + at], w[U + at], w[BETA + at] = P0[r], U0[r], rows[n, 2 + r]
                for compartment in range(5):
                    w[compartment * row + at] = X0[compartment, r]
            w[TRAVEL + n], w[T1 + n], w[T2 + n], w[PEAK + n] = SIGMA, rows[n, 0], rows[n, 1], X0[2].sum()
            w[AREA + n] = w[PEAK + n] / 2
        for _ in range(STEPS):
            for r in range(5):
                for at in range(r * lanes, (r + 1) * lanes):
                    protected = w[P + at] * (1 - w[U + at])
                    w[CONTACT + at], w[SHELTER + at] = w[BETA + at] * (1 - protected), c[5 + r] * protected
            for _ in range(PARTS):
                for _ in range(substeps):
                    first(w, c)
                    second(w, c)
                    third(w, c)
                    fourth(w, c)
                for n in range(lanes):
                    now = 0.0
                    for r in range(5):
                        now += w[2 * row + r * lanes + n]
                    w[NOW + n], w[PEAK + n], w[AREA + n] = now, max(w[PEAK + n], now), w[AREA + n] + now
            decide(w)
        for n in range(lanes):
            out[n, 0], out[n, 1], out[n, 2] = w[NOW + n], w[PEAK + n], (w[AREA + n] - w[NOW + n] / 2) / (STEPS * PARTS)

    @njit(parallel=True, **OPTIONS)
    def every(rows: Array, c: Array) -> Array:
        out = np.empty((len(rows), 3))
        for index in prange(len(rows) // lanes):
            batch(rows[index * lanes : (index + 1) * lanes], c, out[index * lanes : (index + 1) * lanes])
        return out

    return every


_CONSTANTS = np.concatenate([RATES, BIRTHS, L], axis=None)


def sweep(rows: Array, substeps: int = 1, lanes: int = 1) -> Array:
    return kernel(lanes, substeps)(rows, _CONSTANTS)

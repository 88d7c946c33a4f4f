"""The study `vaccination` by RK4 in Numba, vectorised by hand across scenarios, as `with_numba` is.

One flat array holds everything, at offsets that the compiler knows. It checks no error.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import njit, prange

from .campaign import ADMITTED, AT_WORK, CLOSE, DOSES, FATALITY, HOME, OPEN, OTHER, SCHOOL, TIERS, WEEKS, WORK, X0

Array = np.ndarray
OPTIONS = {"fastmath": True, "error_model": "numpy"}
FIXED = HOME + OTHER
TIER_OF = np.array([next((rank for rank, tier in enumerate(TIERS) if age in tier), len(TIERS)) for age in range(16)])


@cache
def kernel(steps_a_week: int, lanes: int) -> Any:
    row = 5 * lanes  # the regions of one age and vaccination state
    cells = 32 * row
    part = cells + 8  # one compartment, with a gap so that they do not all fall in the same sets of the cache
    X, Y, Z, TOTAL, SHARE = (index * 9 * part for index in range(5))
    MET, PER_HEAD = SHARE + 16 * row, SHARE + 17 * row
    LEFT, IS_OPEN, BETA, SUPPLY, LENGTH = (PER_HEAD + (5 + index) * row for index in range(5))

    def stage(y: int, after: int, ahead: float, before: int, total: int, weight: float) -> Any:
        """`after = x + ahead * slope(y)`, and `total = before + weight * slope(y)`."""

        @njit(inline="always", **OPTIONS)
        def add(w: Array, at: int, slope: float) -> None:
            if ahead:
                w[after + at] = w[X + at] + ahead * slope
            w[total + at] = w[before + at] + weight * slope

        @njit(inline="always", **OPTIONS)
        def shares_and_doses(w: Array) -> None:
            for at in range(5 * row):
                w[PER_HEAD + at] = 0.0
            for age in range(16):
                first, tier = y + 2 * age * row, PER_HEAD + np.int64(np.uint8(TIER_OF[age])) * row
                for n in range(row):
                    at, people = first + n, 0.0
                    for compartment in range(8):
                        people += w[at + compartment * part] + w[at + compartment * part + row]
                    ill = w[at + 4 * part] + w[at + 5 * part] + w[at + 4 * part + row] + w[at + 5 * part + row]
                    w[SHARE + age * row + n] = ill / people
                for n in range(row):
                    w[tier + n] += w[first + n] + w[first + 7 * part + n]
            for n in range(row):
                left = w[SUPPLY + n]
                for rank in range(4):
                    waiting = w[PER_HEAD + rank * row + n]
                    days = min(waiting / max(left, 1e-300), 2.0)
                    given = left * (days - days**3 / 4 + days**4 / 16)
                    w[PER_HEAD + rank * row + n] = given / (waiting + 1e-300)
                    left -= given
                w[PER_HEAD + 4 * row + n] = 0.0

        @njit(**OPTIONS)
        def run(w: Array, at_work: float) -> None:
            shares_and_doses(w)
            for age in range(16):
                for n in range(row):
                    elsewhere, at_school = 0.0, 0.0
                    for other in range(16):
                        elsewhere += (FIXED[age, other] + at_work * WORK[age, other]) * w[SHARE + other * row + n]
                        at_school += SCHOOL[age, other] * w[SHARE + other * row + n]
                    w[MET + n] = w[BETA + n] * (elsewhere + w[IS_OPEN + n] * at_school)
                tier = PER_HEAD + np.int64(np.uint8(TIER_OF[age])) * row
                for n in range(row):
                    w[LEFT + n] = w[tier + n]
                no, yes = 2 * age * row, (2 * age + 1) * row
                for first, susceptibility, severity, sign in ((no, 1.0, 1.0, -1.0), (yes, 0.3, 0.25, 1.0)):
                    severe, fatality = severity * ADMITTED[age], FATALITY[age]
                    for n in range(row):
                        at = np.int64(np.uint16(first)) + n
                        infections = susceptibility * w[MET + n] * w[y + at]
                        add(w, at, sign * w[LEFT + n] * w[y + no + n] - infections)
                        add(w, part + at, infections - 0.75 * w[y + part + at])
                    for n in range(row):
                        at = np.int64(np.uint16(first)) + n
                        leaving, discharged = 0.4 * w[y + 5 * part + at], 0.1 * w[y + 6 * part + at]
                        vaccinated = sign * w[LEFT + n] * w[y + 7 * part + no + n]
                        add(w, 6 * part + at, severe * leaving - discharged)
                        add(w, 7 * part + at, (1 - severe) * leaving + (1 - fatality) * discharged + vaccinated)
                        add(w, 8 * part + at, fatality * discharged)
            for at in range(cells):
                first_stage, second_stage = 0.75 * w[y + part + at], 0.75 * w[y + 2 * part + at]
                onsets, passing = 0.75 * w[y + 3 * part + at], 0.4 * w[y + 4 * part + at]
                add(w, 2 * part + at, first_stage - second_stage)
                add(w, 3 * part + at, second_stage - onsets)
                add(w, 4 * part + at, onsets - passing)
                add(w, 5 * part + at, passing - 0.4 * w[y + 5 * part + at])

        return run

    h = 7 / steps_a_week
    first, second = stage(X, Y, h / 2, X, TOTAL, h / 6), stage(Y, Z, h / 2, TOTAL, TOTAL, h / 3)
    third, fourth = stage(Z, Y, h, TOTAL, TOTAL, h / 3), stage(Y, Z, 0.0, TOTAL, X, h / 6)

    @njit(**OPTIONS)
    def decide(w: Array) -> None:
        for n in range(row):
            admissions, people = 0.0, 0.0
            for group in range(32):
                severe = ADMITTED[group // 2] * (0.25 if group % 2 else 1.0)
                admissions += 0.4 * severe * w[5 * part + group * row + n]
                for compartment in range(8):
                    people += w[compartment * part + group * row + n]
            w[IS_OPEN + n] = 0.0 if admissions / people > (CLOSE if w[IS_OPEN + n] else OPEN) else 1.0

    @njit(**OPTIONS)
    def batch(rows: Array, out: Array) -> None:
        w = np.empty(LENGTH)
        for compartment in range(9):
            w[compartment * part : compartment * part + cells] = np.repeat(X0[compartment].ravel(), lanes)
        for n in range(row):
            w[IS_OPEN + n], w[BETA + n] = 1.0, rows[n % lanes, 0]
        for week in range(WEEKS):
            for n in range(row):
                w[SUPPLY + n] = DOSES[week, n // lanes] * rows[n % lanes, 1]
            rise = (AT_WORK[week + 1] - AT_WORK[week]) / steps_a_week
            for step in range(steps_a_week):
                first(w, AT_WORK[week] + step * rise)
                second(w, AT_WORK[week] + (step + 0.5) * rise)
                third(w, AT_WORK[week] + (step + 0.5) * rise)
                fourth(w, AT_WORK[week] + (step + 1) * rise)
            decide(w)
        for n in range(lanes):
            dead = w[8 * part + n : 8 * part + cells : lanes]
            out[n, 0], out[n, 1] = dead.sum(), dead[-10:].sum()

    @njit(parallel=True, **OPTIONS)
    def every(rows: Array) -> Array:
        out = np.empty((len(rows), 2))
        for index in prange(len(rows) // lanes):
            batch(rows[index * lanes : (index + 1) * lanes], out[index * lanes : (index + 1) * lanes])
        return out

    return every


def sweep(rows: Array, steps_a_week: int, lanes: int = 8) -> Array:
    return kernel(steps_a_week, lanes)(rows)

"""The bundled study `vaccination`, written out by hand: its numbers, and a solution by SciPy.

The state has the axes (compartment, age, vaccination, region). Its compartments are S, three stages of E, two of I,
H, R and D.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

Array = np.ndarray
FOLDER = Path(__file__).parents[2] / "hybridjax/studies/vaccination"


def _table(name: str) -> Array:
    return np.loadtxt(FOLDER / f"{name}.csv", str, delimiter=",", skiprows=1, ndmin=2)[:, 1:].astype(float)


HOME, SCHOOL, WORK, OTHER = map(_table, ["home", "school", "work", "other"])
ADMITTED, FATALITY = _table("risks").T
DOSES, AT_WORK = _table("doses"), _table("mobility")[:, 0]
SUSCEPTIBILITY, SEVERITY = np.array([1, 0.3]), np.array([1, 0.25])
TIERS = [range(15, 16), range(13, 15), range(10, 13), range(4, 10)]
WEEKS, CLOSE, OPEN = 52, 1e-5, 0.5e-5
X0 = np.zeros((9, 16, 2, 5))
X0[0, :, 0], X0[4, :, 0] = _table("population"), [100, 10, 10, 10, 10]

AXES = {"parameters.beta": np.linspace(0.026, 0.036, 32), "inputs.doses.scale": np.linspace(0.5, 1.5, 16)}
ROWS = np.stack(np.meshgrid(*AXES.values(), indexing="ij"), axis=-1).reshape(-1, 2)
_SEVERE = ADMITTED[:, None, None] * SEVERITY[:, None]


def _slope(t: float, flat: Array, beta: float, week: int, doses: Array, is_open: Array) -> Array:
    S, E1, E2, E3, I1, I2, H, R, _ = x = flat.reshape(X0.shape)
    share = (I1 + I2).sum(axis=1) / x[:8].sum(axis=(0, 2))
    at_work = AT_WORK[week] + (AT_WORK[week + 1] - AT_WORK[week]) * (t / 7 - week)
    met = (HOME + OTHER + at_work * WORK) @ share + is_open * (SCHOOL @ share)
    infections = beta * SUSCEPTIBILITY[:, None] * met[:, None] * S
    leaving, fatality = 0.4 * I2, FATALITY[:, None, None]
    change = np.array(
        [
            -infections,
            infections - 0.75 * E1,
            0.75 * (E1 - E2),
            0.75 * (E2 - E3),
            0.75 * E3 - 0.4 * I1,
            0.4 * I1 - leaving,
            _SEVERE * leaving - 0.1 * H,
            (1 - _SEVERE) * leaving + 0.1 * (1 - fatality) * H,
            0.1 * fatality * H,
        ]
    )
    left = doses
    for tier in TIERS:
        waiting = (S[tier, 0] + R[tier, 0]).sum(axis=0)
        days = np.minimum(np.abs(waiting) / np.maximum(left, 1e-100), 2)  # of doses that those who wait would take
        given = np.sign(waiting) * left * (days - days**3 / 4 + days**4 / 16)
        left = left - given
        for compartment in (0, 7):
            moving = given / (waiting + 1e-300) * x[compartment, tier, 0]
            change[compartment, tier, 0] -= moving
            change[compartment, tier, 1] += moving
    return change.ravel()


def deaths_by_age(beta: float = 0.03, scale: float = 1.0, rtol: float = 1e-10, method: str = "DOP853") -> Array:
    x, is_open = X0, np.ones(5)
    for week in range(WEEKS):
        arguments = beta, week, scale * DOSES[week], is_open
        span = 7 * week, 7 * week + 7
        x = solve_ivp(_slope, span, x.ravel(), method, args=arguments, rtol=rtol, atol=rtol).y[:, -1].reshape(X0.shape)
        admissions = (_SEVERE * 0.4 * x[5]).sum(axis=(0, 1)) / x[:8].sum(axis=(0, 1, 2))
        is_open = 1.0 - (admissions > np.where(is_open, CLOSE, OPEN))
    return x[8].sum(axis=(1, 2))


def deaths(row: Array, rtol: float, method: str) -> list[float]:
    """In all, and in the oldest group."""
    by_age = deaths_by_age(*row, rtol, method)
    return [by_age.sum(), by_age[-1]]

"""The study `intensive-care` in CasADi, by multiple shooting with IPOPT."""

from collections.abc import Callable

import casadi
import numpy as np

WEEKS, BEDS = 52, 400
START = np.array([999_900, 0, 100, 0])
SIZES = np.array([1e6, 1e4, 1e4, BEDS])
"""S, E, I and U are solved for in these units."""


def _slope(x: casadi.SX, u: casadi.SX) -> casadi.SX:
    susceptible, exposed, infectious, critical = casadi.vertsplit(x * SIZES)
    infections = 0.5 * (1 - u) * susceptible * infectious / 1e6
    onsets, recoveries = exposed / 4, infectious / 5
    return (
        casadi.vertcat(-infections, infections - onsets, onsets - recoveries, 0.01 * recoveries - critical / 10) / SIZES
    )


def _week() -> casadi.Function:
    """Daily steps of RK4, with U after each."""
    start, u = casadi.SX.sym("x", 4), casadi.SX.sym("u")
    x, beds = start, []
    for _ in range(7):
        k1 = _slope(x, u)
        k2 = _slope(x + k1 / 2, u)
        k3 = _slope(x + k2 / 2, u)
        x = x + (k1 + 2 * k2 + 2 * k3 + _slope(x + k3, u)) / 6
        beds.append(x[3])
    return casadi.Function("week", [start, u], [x, casadi.vertcat(*beds)])


def control() -> Callable[[], float]:
    """Builds the problem once. Each call then solves it from u = 0.4, and gives the least cost."""
    week = _week()
    states, controls = casadi.SX.sym("x", 4, WEEKS), casadi.SX.sym("u", 1, WEEKS)
    ends, beds = week.map(WEEKS)(casadi.horzcat(START / SIZES, states[:, :-1]), controls)
    problem = {
        "x": casadi.veccat(controls, states),
        "f": casadi.sumsqr(controls) / WEEKS,
        "g": casadi.veccat(ends - states, beds),
    }
    solver = casadi.nlpsol("solver", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    first_run, _ = week.mapaccum(WEEKS)(START / SIZES, 0.4)
    arguments = {
        "x0": casadi.veccat(np.full(WEEKS, 0.4), first_run),
        "lbx": 0,
        "ubx": np.repeat([0.8, np.inf], [WEEKS, 4 * WEEKS]),
        "lbg": np.repeat([0, -np.inf], [4 * WEEKS, 7 * WEEKS]),
        "ubg": np.repeat([0, 1], [4 * WEEKS, 7 * WEEKS]),
    }
    return lambda: float(solver(**arguments)["f"])

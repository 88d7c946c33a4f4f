"""A sweep of scenario 1 over 4,096 pairs of transmission rates, which share nothing."""

from functools import partial

import numpy as np
from peers.scenario import RATE_AXES, RATE_ROWS

from .entrants import peer
from .race import race, report
from .sweep import ours
from .timing import apart

ENTRIES = {
    "hybridjax.sweep": partial(ours, RATE_AXES),
    "hybridjax.sweep, a model declared as text": partial(ours, RATE_AXES, declared=True),
    "hybridjax.sweep, float32": partial(ours, RATE_AXES, precision="float32"),
    "Diffrax, Tsit5 at 1e-6, in batches of 64": peer("with_diffrax", "sweep", RATE_ROWS, 1e-6),
    "Diffrax, Tsit5 at 1e-4, in batches of 64": peer("with_diffrax", "sweep", RATE_ROWS, 1e-4),
    "SciPy, odeint on all cores, from 62 runs": peer("with_scipy", "sweep", RATE_ROWS[::67]),
}
# RK4 with no check. One step a recorded time is hybridjax's first solve; four are the fewest that get every row right.
ENTRIES["C, 4 step(s)"] = peer("with_c", "sweep", RATE_ROWS, 4)
for _steps in (2, 1):
    ENTRIES[f"Numba prange, {_steps} step(s)"] = peer("with_numba", "sweep", RATE_ROWS, _steps)
    ENTRIES[f"Numba prange, vectorised by hand, {_steps} step(s)"] = peer("with_numba", "sweep", RATE_ROWS, _steps, 64)
    ENTRIES[f"C, {_steps} step(s)"] = peer("with_c", "sweep", RATE_ROWS, _steps)


def reference() -> np.ndarray:
    return np.asarray(peer("with_diffrax", "sweep", RATE_ROWS, 1e-10)()())


def main() -> None:
    report(race(__name__, list(ENTRIES)), apart(reference))

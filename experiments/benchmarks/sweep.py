"""A sweep of scenario 1 over 4,096 pairs of thresholds."""

from functools import partial

import numpy as np
from peers.scenario import AXES, ROWS

from .entrants import Work, loaded, peer
from .race import race, report
from .timing import apart


def ours(declared: bool = False, precision: str = "float64") -> Work:
    import hybridjax as hj

    study = loaded("scenario-1", declared)

    def work() -> np.ndarray:
        grid = hj.sweep(study, AXES, precision=precision, progress=False)
        return np.stack([grid[f"{name}_infected"].ravel() for name in ("final", "peak", "mean")], axis=1)

    return work


ENTRIES = {
    "hybridjax.sweep": ours,
    "hybridjax.sweep, a model declared as text": partial(ours, declared=True),
    "hybridjax.sweep, float32": partial(ours, precision="float32"),
    "Diffrax, vmap of Tsit5 at 1e-6": peer("with_diffrax", "sweep", ROWS, 1e-6),
    "Diffrax, vmap of Tsit5 at 1e-4": peer("with_diffrax", "sweep", ROWS, 1e-4),
    "SciPy, odeint on all cores, from 62 runs": peer("with_scipy", "sweep", ROWS[::67]),
}
# RK4 with no check. One step a recorded time is hybridjax's first solve; two are the fewest that get every row right.
for _steps in (2, 1):
    ENTRIES[f"Numba prange, {_steps} step(s)"] = peer("with_numba", "sweep", ROWS, _steps)
    ENTRIES[f"Numba prange, vectorised by hand, {_steps} step(s)"] = peer("with_numba", "sweep", ROWS, _steps, 64)
    ENTRIES[f"C, {_steps} step(s)"] = peer("with_c", "sweep", ROWS, _steps)


def reference() -> np.ndarray:
    return np.asarray(peer("with_diffrax", "sweep", ROWS, 1e-10)()())


def main() -> None:
    report(race(__name__, list(ENTRIES)), apart(reference))

"""A sweep of the study `distancing`, whose rule switches on crossing, over 1,024 pairs of thresholds."""

import numpy as np
from peers.distancing import AXES, ROWS, Run

from .entrants import Work, loaded, peer, swept
from .race import race, report


def ours() -> Work:
    return swept(loaded("distancing"), AXES, Run._fields[:3])


ENTRIES = {
    "hybridjax.sweep": ours,
    "SciPy, RK45 with events at 1e-5 on all cores, 32 runs": peer(
        "with_scipy", "each", "distancing.outcomes", ROWS[::32], 1e-5
    ),
    # RK4 with no check. Steps of a day are the longest that get every row right.
    "JAX by hand, steps of 1 day": peer("distancing_jax", "sweep", ROWS),
    "Numba prange, steps of 1 day": peer("distancing_numba", "sweep", ROWS, 1.0),
    "Numba prange, steps of 2 days": peer("distancing_numba", "sweep", ROWS, 2.0),
}


def main() -> None:
    exact = np.asarray(peer("distancing_numba", "sweep", ROWS, 1 / 64)()())
    report(race(__name__, list(ENTRIES)), exact)

"""A sweep of the study `vaccination`, 16 ages x 2 vaccination states x 5 regions, over 512 scenarios."""

from functools import partial

import numpy as np
from peers.campaign import AXES, ROWS

from .entrants import Work, loaded, peer, swept
from .race import race, report


def ours(precision: str = "float64") -> Work:
    return swept(loaded("vaccination"), AXES, ["deaths", "deaths_over_75"], precision)


ENTRIES = {
    "hybridjax.sweep": ours,
    "hybridjax.sweep, float32": partial(ours, "float32"),
    "SciPy, RK45 at 1e-3 on all cores, from 16 runs": peer("with_scipy", "each", "campaign.deaths", ROWS[::32], 1e-3),
    # RK4 with no check. Four steps a week are the fewest that get every row right.
    "JAX by hand, 4 steps a week": peer("campaign_jax", "sweep", ROWS),
    "Numba prange, vectorised by hand, 4 steps a week": peer("campaign_numba", "sweep", ROWS, 4),
}


def main() -> None:
    # The tests hold hybridjax to SciPy on this study. So many short steps are as exact, and far faster.
    exact = np.asarray(peer("campaign_numba", "sweep", ROWS, 112)()())
    report(race(__name__, list(ENTRIES)), exact)

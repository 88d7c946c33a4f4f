"""Sweeps of scenario 1 over pairs of thresholds, which share their histories: 64 × 64, and 1,000 × 1,000."""

from functools import partial
from typing import Any

import numpy as np
from peers.scenario import AXES, ROWS, threshold_grid

from .entrants import Work, loaded, peer, swept
from .race import race, report
from .timing import apart

NAMES = [f"{name}_infected" for name in ("final", "peak", "mean")]
_STRIDE = 251
"""Of the million rows that are compared. All are solved."""


def ours(axes: dict[str, Any], declared: bool = False, precision: str = "float64") -> Work:
    return swept(loaded("scenario-1", declared), axes, NAMES, precision)


def ours_large() -> Work:
    work = ours(threshold_grid(1000)[0])
    return lambda: work()[::_STRIDE]


def c_large() -> Work:
    work = peer("with_c", "sweep", threshold_grid(1000)[1], 2)()
    return lambda: work()[::_STRIDE]


def our_atlas() -> Work:
    import hybridjax as hj

    study, box = loaded("scenario-1"), {key: (values[0], values[-1]) for key, values in AXES.items()}

    def work() -> list[float]:
        found = hj.atlas(study, box, progress=False)
        return [len(found.cells), found.cost, max(found.edge_error.values())]

    return work


# The peers are RK4 with no check. Two steps a recorded time are the fewest that get all 4,096 rows right.
SMALL = {
    "hybridjax.sweep": partial(ours, AXES),
    "C": peer("with_c", "sweep", ROWS, 2),
    "Numba prange": peer("with_numba", "sweep", ROWS, 2),
    "Numba prange, vectorised by hand": peer("with_numba", "sweep", ROWS, 2, 64),
}
LARGE = {"hybridjax.sweep, 1,000 × 1,000": ours_large, "C, 1,000 × 1,000": c_large}
ENTRIES = SMALL | LARGE | {"hybridjax.atlas": our_atlas}


def reference(rows: np.ndarray) -> np.ndarray:
    return np.asarray(peer("with_diffrax", "sweep", rows, 1e-10)()())


def main() -> None:
    report(race(__name__, list(SMALL)), apart(reference, ROWS))
    entries = race(__name__, [*LARGE, "hybridjax.atlas"])
    atlas = entries.pop("hybridjax.atlas")
    report(entries, apart(reference, threshold_grid(1000)[1][::_STRIDE]))
    cells, cost, edge_error = atlas.values
    print(
        f"  hybridjax.atlas: cold {atlas.cold:.1f} s, warm {atlas.warm * 1e3:,.0f} ms, {atlas.gigabytes:.2f} GB; "
        f"{cells:,.0f} cells, least cost {cost:.6f}, edges to {edge_error:.0e}"
    )

"""`odeint`, an interval at a time."""

import numpy as np
from scipy.integrate import odeint

from . import EDGES, START, slope


def curve(values: np.ndarray, **tolerances: float) -> np.ndarray:
    rows = [START[None]]
    for first, last, row in zip(EDGES, EDGES[1:], values.reshape(9, 3).tolist(), strict=False):
        days = np.arange(first, last + 1.0)
        rows.append(odeint(lambda x, _, *p: slope(x.tolist(), *p), rows[-1][-1], days, tuple(row), **tolerances)[1:])
    return np.concatenate(rows)[:, 2]

"""The rows of a series as a linear function of its quantity along the grid.

It is applied outside the compiled model. So a backtest or a sliding window, whose rows differ from
one fit to the next, compiles once.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import gammaincinv

from .data.observations import Series
from .free import Free

_DELAYS = gammaincinv(4, (np.arange(24) + 0.5) / 24)
"""Equally likely reporting delays, from the gamma law whose sd is half of its mean."""


class Readout(NamedTuple):
    """rows = matrix @ track + offset"""

    matrix: scipy.sparse.csr_array
    offset: float

    @classmethod
    def of(cls, series: Series, grid: np.ndarray) -> "Readout":
        spec, count = series.spec, len(series.times)
        first_times, first_values = (published[:1] for published in series.published)
        ends, signs, offset = [series.times], [np.ones(count)], 0.0
        if series.starts is not None:
            # The first total of a compartment has none before it.
            has_start = bool(series.quantity.flows) | (series.starts >= first_times - 1e-9)
            ends, signs = [*ends, series.starts], [*signs, -1.0 * has_start]
        elif series.quantity.flows and count:  # the cases before the first total are as reported
            ends, signs = [*ends, first_times.repeat(count)], [*signs, -np.ones(count)]
            offset = float(first_values[0])
        delays = np.zeros(1) if spec.delay is None else spec.delay * _DELAYS / _DELAYS.mean()
        before, shares = places_on(grid, np.array(ends)[..., None] - delays)
        reported = 1.0 if isinstance(spec.reporting, Free) else spec.reporting
        sizes = np.array(signs) * reported * (1.0 if series.trials is None else series.trials)
        weights = sizes[..., None] * np.array([1 - shares, shares]) / len(delays)
        rows = np.broadcast_to(np.arange(count)[:, None], weights.shape)
        is_used = weights != 0  # a track may be NaN where no row reads it
        places = rows[is_used], np.array([before, before + 1])[is_used]
        return cls(scipy.sparse.csr_array((weights[is_used], places), (count, len(grid))), offset)


def places_on(grid: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position before each time, and the share of the way from there to the next."""
    places = np.interp(times, grid, np.arange(len(grid))).round(7)
    before = np.minimum(places.astype(int), len(grid) - 2)
    return before, places - before

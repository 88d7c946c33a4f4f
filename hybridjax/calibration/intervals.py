"""The intervals of what a fit reports: by the delta method, or as the quantiles of draws."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..analysis.reproduction import EffectiveReproduction
from ..parallel.threads import in_threads
from .correction import Link
from .draws import LaplaceDraws
from .objective import Objective
from .posterior import Band, Posterior
from .profiles import profiled
from .settings import Settings
from .strategies.histories import drawn_over_histories, with_ranges
from .tables import range_notes

_DIFFERENCE_STEP = 1e-6
_DRAWS_RUN = 400
"""About so many give a band. Under a quarter of that, its quantiles would be too rough."""
_WIDEST = 5.0
"""Of a margin on the log scale: a factor of 150."""


class Intervals(NamedTuple):
    curves: Band
    r: np.ndarray
    """The effective reproduction number on the grid: NaN, with a warning, if it has none."""
    r_band: Band
    coordinates: Band
    """In those of `point.flat`, with the breaks if they have intervals."""
    identified: np.ndarray
    """For each coordinate but the breaks, whether the data pin it down."""
    posterior: Posterior | None = None
    flats: Callable[[], np.ndarray] | None = None
    """Gives twice the number of draws, a row each, in the same coordinates."""
    notes: tuple[str, ...] = ()


def intervals_of(posterior: Posterior, settings: Settings) -> Intervals:
    objective, level = posterior.objective, settings.level
    forward, point = objective.forward, objective.point
    count, seed = 2 * settings.draws, int(forward.study.seed)
    # R is needed at many points near by. Its infections are inferred, and warned of, only here.
    run = forward.run(point)
    effective_r = EffectiveReproduction(run, by_region=len(objective.unknowns) > 1)
    r = effective_r(run)
    coordinates, identified = posterior.coordinates(level)
    if settings.uncertainty == "profile":
        coordinates = profiled(posterior, coordinates, level)

    def quantiles(flats: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> Band:
        found = in_threads(measure, flats[:: max(len(flats) // _DRAWS_RUN, 1)])
        return Band(*np.quantile(found, [(1 - level) / 2, (1 + level) / 2], axis=0))

    def curves_at(flat: np.ndarray) -> np.ndarray:
        tracks = forward.tracks(point.at(flat))
        return np.concatenate([forward.read(tracks, one.shown) for one in objective.series])

    def r_at(flat: np.ndarray) -> np.ndarray:
        return effective_r(forward.run(point.at(flat)))

    if settings.uncertainty == "nuts":
        from .nuts import sample

        flats, notes = sample(posterior, settings.draws, seed)
        coordinates = Band(*np.quantile(flats, [(1 - level) / 2, (1 + level) / 2], axis=0))
    elif objective.prior.held:
        flats = drawn_over_histories(objective, count, seed)
        coordinates, is_narrow, same = with_ranges(objective, coordinates, flats, level)
        identified, notes = identified & is_narrow, range_notes(objective, same)
    else:
        draws = LaplaceDraws(posterior, count, seed)
        is_linear = count < _DRAWS_RUN / 4 or draws.follow_the_band()
        curves = _curve_band(posterior, level) if is_linear else quantiles(draws.flats, curves_at)
        r_band = _reproduction_band(posterior, r_at, level)
        return Intervals(curves, r, r_band, coordinates, identified, posterior, lambda: draws.flats)
    bands = quantiles(flats, curves_at), r, quantiles(flats, r_at)
    return Intervals(*bands, coordinates, identified, posterior, lambda: flats, tuple(notes))


def _margin(spread: tuple[np.ndarray, np.ndarray], level: float) -> np.ndarray:
    sd, freedom = spread
    return np.minimum(sd * stdtrit(freedom, (1 + level) / 2), _WIDEST)


def _curve_band(posterior: Posterior, level: float) -> Band:
    objective, ends = posterior.objective, []
    for series in (one.shown for one in objective.series):
        fitted = objective.read(series)
        link = Link.of(fitted, series.loss.offset)
        rows = link.slope(fitted)[:, None] * objective.read_slopes(series)
        margin = _margin(posterior.spread(objective.block_of(series), rows), level)
        found = link.floor * np.sinh(link(fitted) + np.array([-margin, margin]))
        lowest = -np.inf if link.floor > np.abs(fitted).max() > 1e-4 else np.minimum(fitted, 0.0)
        ends.append(np.clip(found, lowest, series.trials))
    return Band(*np.hstack(ends))


def _reproduction_band(
    posterior: Posterior, r_at: Callable[[np.ndarray], np.ndarray], level: float
) -> Band:
    """R jumps at a break, so its band is for the breaks as they stand."""
    objective = posterior.objective
    prior, flat = objective.prior, objective.point.flat()
    values = r_at(flat)
    if np.isnan(values).all():
        return Band(values, values)
    moved = in_threads(r_at, flat + _DIFFERENCE_STEP * prior.directions[:, : len(flat)])
    log_slopes = (np.array(moved) - values) / (values + 1e-300) / _DIFFERENCE_STEP
    margins = []
    for block, slopes in enumerate(log_slopes.reshape(len(moved), len(values), -1).T):
        rows = prior.in_unknowns(slopes)
        spread = posterior.spread(block, rows, _within_steps(objective, block, rows))
        margins.append(_margin(spread, level))
    factor = np.exp(np.transpose(margins).reshape(values.shape))
    return Band(values / factor, values * factor)


def _within_steps(
    objective: Objective, block: int, log_slopes: np.ndarray
) -> dict[Hashable, np.ndarray]:
    """The variance of log R round its mean over a step, since a real rate drifts every day.

    At the share s of a step, Brownian motion differs from that mean with variance σ² (⅓ − s + s²).
    """
    prior, grid = objective.prior, objective.forward.grid
    variances = {}
    rows = np.flatnonzero(np.isfinite(prior.step_times))
    times = prior.step_times[rows]
    after = np.minimum(np.searchsorted(grid, times - 1e-9), len(grid) - 1)
    steps = np.linalg.inv(prior.rows)[:, rows] * prior.spreads[block, rows]
    jumps = np.nan_to_num(np.einsum("su,us->s", log_slopes[after], steps))
    for group in np.unique(prior.group_of[rows]):
        is_own = prior.group_of[rows] == group
        own, positions = np.unique(times[is_own], return_inverse=True)
        nearest = np.searchsorted((own[1:] + own[:-1]) / 2, grid)
        share = np.minimum(np.abs(grid - own[nearest]) / (objective.layout.every or 1.0), 1.0)
        squares = np.bincount(positions, jumps[is_own] ** 2)
        variances[group] = squares[nearest] * (1 / 3 - share + share**2)
    return variances

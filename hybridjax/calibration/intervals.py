"""The intervals of what a fit reports, from the Laplace approximation or from posterior draws."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..analysis.reproduction import EffectiveReproduction
from . import nuts
from .curves import Curves
from .draws import laplace_draws
from .histories import drawn_over_histories, with_ranges
from .search import BestFit
from .tables import range_notes
from .thresholds import Levels
from .uncertainty import Band, Laplace
from .unknowns import Point

if TYPE_CHECKING:
    import xarray as xr

_DIFFERENCE_STEP = 1e-5
_DRAWS_SOLVED = 400
"""About so many draws are run for the bands of the curves and of R."""


class Intervals(NamedTuple):
    curves: Band
    reproduction: Band
    coordinates: Band
    """In those of `point.flat`, with the breaks if they have intervals."""
    identified: np.ndarray
    """For each coordinate but the breaks, whether the data pin it down."""


class Sampling(NamedTuple):
    level: float
    draws: int
    seed: int


class Uncertainty(NamedTuple):
    intervals: Intervals
    flats: Callable[[], np.ndarray]
    """Gives twice the number of draws, a row each, in the fit's coordinates."""
    notes: list[str]
    posterior: "xr.Dataset | None" = None


def by_laplace(
    best: BestFit, laplace: Laplace, effective_r: EffectiveReproduction, sampling: Sampling
) -> Uncertainty:
    objective, point = best.objective, best.point
    curves = objective.curves
    level, draws, seed = sampling
    intervals = _laplace_intervals(laplace, curves, point, effective_r)
    if not objective.held:
        flats = partial(laplace_draws, curves, point, laplace, level, 2 * draws, seed)
        return Uncertainty(intervals, flats, [])
    drawn = drawn_over_histories(objective, point, Levels.of(curves), level, 2 * draws, seed)
    ranges = with_ranges(objective, point, intervals.coordinates, laplace.identified, drawn, level)
    intervals = intervals._replace(coordinates=ranges.coordinates, identified=ranges.identified)
    return Uncertainty(
        intervals, lambda: drawn, range_notes(curves.unknowns, point, ranges.same_decisions)
    )


def by_nuts(
    best: BestFit, laplace: Laplace, effective_r: EffectiveReproduction, sampling: Sampling
) -> Uncertainty:
    level, draws, seed = sampling
    flats, posterior, notes = nuts.sample(best.objective, best.point, draws, seed)
    intervals = _sampled_intervals(
        flats, best.objective.curves, best.point, effective_r, level, laplace.identified
    )
    # A fit takes alternate rows as its draws and its fresh draws, so each gets one chain.
    by_turns = np.stack(np.split(flats, nuts.CHAINS), axis=1).reshape(flats.shape)
    return Uncertainty(intervals, lambda: by_turns, notes, posterior)


def _laplace_intervals(
    laplace: Laplace, curves: Curves, point: Point, effective_r: EffectiveReproduction
) -> Intervals:
    flat = point.flat(curves.moving)
    identity = np.eye(len(flat))

    def reproduction_at(flat: np.ndarray) -> np.ndarray:
        _, run = curves.run(point.at(flat))
        return effective_r(run)

    reproduction = reproduction_at(flat)
    jacobian = np.zeros((len(reproduction), len(flat)))
    # R jumps at a break, so its band is for the breaks as they stand.
    for column in range(len(point.flat())):
        shifted = reproduction_at(flat + _DIFFERENCE_STEP * identity[column])
        jacobian[:, column] = (shifted - reproduction) / _DIFFERENCE_STEP

    curve = curves(point, curves.moving)
    margin = laplace.margin(identity)
    return Intervals(
        curves=laplace.band(curve.values, curve.jacobian),
        reproduction=laplace.band(reproduction, jacobian),
        coordinates=Band(flat - margin, flat + margin),
        identified=laplace.identified,
    )


def _sampled_intervals(
    flats: np.ndarray,
    curves: Curves,
    point: Point,
    effective_r: EffectiveReproduction,
    level: float,
    identified: np.ndarray,
) -> Intervals:
    """`flats` has a row for each draw."""

    def band(draws: np.ndarray | list[np.ndarray]) -> Band:
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return Band(lower, upper)

    fitted_draws = []
    reproduction_draws = []
    stride = max(len(flats) // _DRAWS_SOLVED, 1)
    for flat in flats[::stride]:
        fitted, run = curves.run(point.at(flat))
        fitted_draws.append(fitted)
        reproduction_draws.append(effective_r(run))
    return Intervals(band(fitted_draws), band(reproduction_draws), band(flats), identified)

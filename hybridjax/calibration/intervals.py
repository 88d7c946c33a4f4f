"""The intervals of what a fit reports, from the Laplace approximation or from posterior draws."""

from typing import NamedTuple

import numpy as np

from ..analysis.reproduction import EffectiveReproduction
from .curves import Curves
from .uncertainty import Band, Laplace
from .unknowns import Point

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


def laplace_intervals(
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


def sampled_intervals(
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

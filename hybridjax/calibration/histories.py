"""Draws and ranges for a fit with hard thresholds, where several histories of decisions may fit.

Each history that fits nearly as well as the best has a Gaussian in the smooth values, and a box in
the held ones. Points are drawn from these, and each is kept as far as its own run bears that out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..notes import warn
from .descent import Minimum
from .objective import Objective
from .thresholds import Levels, extent, is_valid, minima_near, moved, same_decisions
from .uncertainty import Band, Laplace, is_identified
from .unknowns import Point

_NOTABLE = 6.0
"""A history whose cost is so much higher is 400 times less likely, and is left out."""
_MOST_HISTORIES = 8
_WIDEST = 3.0
"""How far a range without an end is drawn from, in the fit's coordinates."""
_TRIALS_A_DRAW = 15


class _History(NamedTuple):
    point: Point
    cost: float
    lower: np.ndarray
    upper: np.ndarray
    """Of the held values: how far they can move before the cost rises notably."""

    def holds(self, other: Point, held: list[int]) -> bool:
        shifts = (other.constants - self.point.constants)[held]
        return bool(((self.lower <= shifts) & (shifts <= self.upper)).all())

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Wider, since its edges move with the other values."""
        lower, upper = np.maximum(self.lower, -_WIDEST), np.minimum(self.upper, _WIDEST)
        room = np.minimum((upper - lower) / 2, 0.1) + 0.02
        return lower - room, upper + room


def drawn_over_histories(
    objective: Objective, point: Point, levels: Levels, level: float, count: int, seed: int
) -> np.ndarray:
    """A row a draw, in the coordinates of `point.flat(curves.moving)`. Breaks stay as they are."""
    random = np.random.default_rng([seed, 1])
    histories = _histories(objective, point, levels, random)
    laplaces = [Laplace.at(objective, history.point, False, level) for history in histories]
    linearised = [objective(history.point) for history in histories]
    volumes = [np.prod(np.ptp(history.box, axis=0)) for history in histories]
    weights = np.exp([histories[0].cost - history.cost for history in histories]) * volumes
    kept = []
    for number in random.choice(len(histories), _TRIALS_A_DRAW * count, p=weights / weights.sum()):
        history, (residuals, jacobian) = histories[number], linearised[number]
        [shift] = laplaces[number].shifts(1, level, random)
        trial = history.point.at(history.point.flat() + shift)
        trial = moved(trial, levels.held, random.uniform(*history.box))
        surprise = objective.quick_cost(trial) - np.sum((residuals + jacobian @ shift) ** 2) / 2
        if surprise < random.exponential() and is_valid(objective.curves, trial):
            kept.append(trial.flat(objective.curves.moving))
            if len(kept) == count:
                return np.array(kept)
    warn(
        f"Only {len(kept)} of {count} draws kept to the data, so they are repeated, and the "
        "intervals of the rules' values are rough. Free fewer values."
    )
    return np.resize(
        kept or [point.flat(objective.curves.moving)],
        (count, len(point.flat(objective.curves.moving))),
    )


def _histories(
    objective: Objective, point: Point, levels: Levels, random: np.random.Generator
) -> list[_History]:
    """The best comes first."""
    minima = [Minimum(point, objective.cost(point), True)]
    for reach in (1.0, 0.25):
        minima += minima_near(objective, point, levels, reach, 4, random)
    minima.sort(key=lambda minimum: minimum.cost)
    found: list[_History] = []
    for place, cost, _ in minima:
        is_new = not any(other.holds(place, list(levels.held)) for other in found)
        if is_new and cost < minima[0].cost + _NOTABLE and len(found) < _MOST_HISTORIES:

            def fits(other: Point, cost: float = cost) -> bool:
                return objective.quick_cost(other) < cost + _NOTABLE / 2

            ends = np.transpose([extent(fits, place, position, 8) for position in levels.held])
            found.append(_History(place, cost, *ends))
    return found


class Ranges(NamedTuple):
    coordinates: Band
    identified: np.ndarray
    same_decisions: Band
    """Of all the coordinates; those that are not held have no width."""


def with_ranges(
    objective: Objective,
    point: Point,
    band: Band,
    identified: np.ndarray,
    flats: np.ndarray,
    level: float,
) -> Ranges:
    """The band, widened to hold the draws and every value that gives the same decisions."""
    flat = point.flat(objective.curves.moving)
    same = Band(flat.copy(), flat.copy())
    for position in objective.held:
        down, up = same_decisions(objective.curves, point, position)
        same.lower[position] += down
        same.upper[position] += up
    least, most = np.quantile(flats, [(1 - level) / 2, (1 + level) / 2], axis=0)
    lower = np.min([band.lower, least, same.lower], axis=0)
    upper = np.max([band.upper, most, same.upper], axis=0)
    spread = (upper - lower)[: len(identified)] / (2 * ndtri((1 + level) / 2))
    is_narrow = is_identified(spread, objective.curves.prior_sd.on(point.breaks).flat())
    return Ranges(Band(lower, upper), identified & is_narrow, same)

"""Draws and ranges for a fit with hard thresholds, where several histories of decisions may fit.

Each history that fits nearly as well as the best has a Gaussian in the smooth values, and a box in
the held ones. This mixture is the proposal of a rejection sampler.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...notes import warn
from ..objective import Objective
from ..posterior import Band, Posterior, is_identified
from .thresholds import Levels, extent, is_valid, minima_near, moved, same_decisions

_NOTABLE = 6.0
"""A history whose cost is so much higher is 400 times less likely, and is left out."""
_MOST_HISTORIES = 8
_WIDEST = 3.0
"""How far a range without an end is drawn from, in the fit's coordinates."""
_TRIALS_A_DRAW = 15


class _History(NamedTuple):
    objective: Objective
    lower: np.ndarray
    upper: np.ndarray
    """Of the held values: how far they can move before the cost rises notably."""

    def holds(self, other: Objective) -> bool:
        shifts = (other.unknowns - self.objective.unknowns)[0, list(other.prior.held)]
        return bool(((self.lower <= shifts) & (shifts <= self.upper)).all())

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Wider, since its edges move with the other values."""
        lower, upper = np.maximum(self.lower, -_WIDEST), np.minimum(self.upper, _WIDEST)
        room = np.minimum((upper - lower) / 2, 0.1) + 0.02
        return lower - room, upper + room


def drawn_over_histories(objective: Objective, count: int, seed: int) -> np.ndarray:
    """A row a draw, in the objective's flat coordinates. Breaks stay as they are."""
    random, moving = np.random.default_rng([seed, 1]), objective.prior.moving
    histories = _histories(objective.with_fixed_breaks(), random)
    costs = np.array([history.objective.cost for history in histories])
    weights = np.exp(costs[0] - costs) * [np.prod(np.ptp(one.box, axis=0)) for one in histories]
    trials = _TRIALS_A_DRAW * count
    shifts = [Posterior(history.objective).shifts(trials, random) for history in histories]
    linearised = [history.objective.stacked() for history in histories]
    kept = []
    for at, number in enumerate(random.choice(len(histories), trials, p=weights / weights.sum())):
        history, shift, (residuals, jacobian) = (
            histories[number],
            shifts[number][at],
            linearised[number],
        )
        trial = history.objective.moved(shift)
        trial = moved(trial, objective.prior.held, random.uniform(*history.box))
        surprise = trial.cost - np.sum((residuals + jacobian @ shift[0]) ** 2) / 2
        if surprise < random.exponential() and is_valid(trial):
            kept.append(trial.point.flat(moving))
            if len(kept) == count:
                return np.array(kept)
    warn(
        f"Only {len(kept)} of {count} draws kept to the data, so they are repeated, and the "
        "intervals of the rules' values are rough. Free fewer values."
    )
    best = objective.point.flat(moving)
    return np.resize(kept or [best], (count, len(best)))


def _histories(objective: Objective, random: np.random.Generator) -> list[_History]:
    """The best comes first."""
    levels, minima = Levels.of(objective.forward), [objective]
    for reach in (1.0, 0.25):
        minima += minima_near(objective, levels, reach, 4, random)
    minima.sort(key=lambda minimum: minimum.cost)
    found: list[_History] = []
    for minimum in minima:
        is_new = not any(other.holds(minimum) for other in found)
        if is_new and minimum.cost < minima[0].cost + _NOTABLE and len(found) < _MOST_HISTORIES:

            def fits(other: Objective, cost: float = minimum.cost) -> bool:
                return other.cost < cost + _NOTABLE / 2

            ends = np.transpose([extent(fits, minimum, position, 8) for position in levels.held])
            found.append(_History(minimum, *ends))
    return found


def with_ranges(
    objective: Objective, band: Band, flats: np.ndarray, level: float
) -> tuple[Band, np.ndarray, Band]:
    """The band, widened to hold the draws and every value that gives the same decisions.

    With it come which values it leaves identified, and the ranges of those same decisions.
    """
    point = objective.point
    same = Band(*np.tile(point.flat(objective.prior.moving), (2, 1)))
    for position in objective.prior.held:
        down, up = same_decisions(objective, position)
        same.lower[position] += down
        same.upper[position] += up
    least, most = np.quantile(flats, [(1 - level) / 2, (1 + level) / 2], axis=0)
    lower = np.min([band.lower, least, same.lower], axis=0)
    upper = np.max([band.upper, most, same.upper], axis=0)
    spread = (upper - lower)[: len(point.flat())] / (2 * ndtri((1 + level) / 2))
    is_narrow = is_identified(spread, objective.forward.prior_sd.on(point.breaks).flat())
    return Band(lower, upper), is_narrow, same

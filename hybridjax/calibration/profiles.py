"""Profile likelihoods: the best fit while one value is held, as that value moves from its estimate.

The statistic is the profile t of Bates & Watts 1988: z = ±√(2 × the rise in cost). Under a sandwich
it is scaled by the ratio of the two standard errors (Rotnitzky & Jewell 1990).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..notes import warn
from .constants import REACH
from .correction import Correction
from .objective import Objective, Pin
from .posterior import Band, Posterior
from .solve import by_scoring, trust_region

_MOST_POINTS = 25
_STIFFNESS = 30.0
"""The pin is so many times stronger than all else that is known of the value."""


class Profile(NamedTuple):
    """Its points are in order."""

    coordinates: np.ndarray
    z: np.ndarray
    log_likelihoods: np.ndarray
    interval: tuple[float, float]
    """An end is infinite if z never gets far enough."""


def log_likelihood(objective: Objective) -> float:
    pairs = zip(objective.noises, objective.fitted, strict=True)
    return sum(noise.log_likelihood(fitted) for noise, fitted in pairs)


def profile(posterior: Posterior, position: int, level: float) -> Profile:
    """Of one flat coordinate. The noise and the learnt spreads stay as they are."""
    best = posterior.objective
    block, rows = best.prior.blocks[position], best.prior.coordinates(np.array([position]))
    [sd], [freedom] = posterior.spread(block, rows)
    [plain_sd] = np.sqrt(best.gaussian.variances(block, rows))
    reach = stdtrit(freedom, (1 + level) / 2)
    points, ends = [(best.point.flat()[position], 0.0, log_likelihood(best))], []
    for sign in (-1, 1):
        current, step, side = best, sign * sd * reach / 4, [points[0]]
        while len(side) < _MOST_POINTS and abs(side[-1][1]) < 1.2 * reach:
            trial = _held(current, Pin(block, rows[0], step), _STIFFNESS / plain_sd)
            z = sign * np.sqrt(2 * max(trial.cost - best.cost, 0.0)) * plain_sd / sd
            gain = abs(z) - abs(side[-1][1])
            if gain > reach / 2:  # too far to interpolate, or beyond where the model is sane
                step /= 3
                if abs(step) > 1e-4 * sd:
                    continue
            offset = abs(rows[0] @ trial.unknowns[block])
            if not np.isfinite(z) or offset > 0.9 * REACH * max(sd, 1):
                break
            if trial.cost < best.cost - 0.5:
                warn("A profile met a better fit, so this is a local minimum. Take more starts.")
            current, step = trial, step * (2 if gain < reach / 8 else 1)
            side.append((trial.point.flat()[position], z, log_likelihood(trial)))
        values, sizes, _ = np.transpose(side)
        sizes = np.maximum.accumulate(np.abs(sizes))
        ends.append(float(np.interp(reach, sizes, values, right=sign * np.inf)))
        points += side[1:]
    return Profile(*np.transpose(sorted(points)), (ends[0], ends[1]))  # pyright: ignore[reportCallIssue]


def _held(start: Objective, move: Pin, weight: float) -> Objective:
    """The best fit in which the combination `move.row` has moved by `move.target`."""
    push = np.zeros_like(start.unknowns)
    push[move.block] = move.row
    shift = start.gaussian.solved(push)
    shift *= move.target / (move.row @ shift[move.block])
    target = move.row @ start.unknowns[move.block] + move.target
    pin = Pin(move.block, weight * move.row, weight * target)
    guesses = [start] if start.prior.moving else [Correction(start).by_chords(shift, 0.1), start]
    pinned = min((replace(one, pin=pin) for one in guesses), key=lambda one: one.cost)
    if start.prior.is_learnt:
        return replace(by_scoring(pinned, 30).objective, pin=None)
    gap = start.layout.gap if start.prior.moving else None
    return replace(trust_region(pinned, 60, 1e-7, gap).objective, pin=None)


def profiled(posterior: Posterior, band: Band, level: float) -> Band:
    """The band, with the profile's interval for each value that has a gradient."""
    lower, upper = band.lower.copy(), band.upper.copy()
    for position in range(len(posterior.objective.point.flat())):
        if position not in posterior.objective.prior.held:
            lower[position], upper[position] = profile(posterior, position, level).interval
    return Band(lower, upper)

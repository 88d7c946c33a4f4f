"""How a fit goes downhill: Adam from many starts at once, then Gauss–Newton from the best."""

from typing import NamedTuple

import numpy as np

from ..optimisers.adam import Points, adam
from ..optimisers.least_squares import least_squares
from .curves import Curves, Linearised
from .objective import Objective
from .unknowns import Point

_ADAM_STEPS = 80
_FIRST_LEARNING_RATE = 0.15
_LAST_SHARE_OF_RATE = 0.1
_REACH = 16.0
"""How far a coordinate may go from its start: a factor of nine million in a rate."""
_MOST_REWEIGHTINGS = 6


class Minimum(NamedTuple):
    point: Point
    cost: float
    converged: bool


def multistart_adam(objective: Objective, start: Point, starts: int, seed: int) -> list[Point]:
    """Run Adam from `start` and from random points round it. Each run's best point, best first."""

    def costs_and_gradients(_: int, flats: Points) -> tuple[np.ndarray, Points]:
        points = [start.at(flat) for flat in flats]
        costs = np.zeros(len(flats))
        gradients = np.zeros_like(flats)
        for run, curve in enumerate(objective.curves.batch(points)):
            residuals, jacobian = objective(points[run], curve=curve)
            with np.errstate(all="ignore"):
                costs[run] = residuals @ residuals
                # That of the cost's logarithm, since the cost falls a thousandfold on the way.
                gradients[run] = residuals @ jacobian / (costs[run] + 1)
        return costs, gradients

    flats = _starting_points(objective.curves, start, starts, seed)
    best, costs = adam(costs_and_gradients, flats, _cosine_decay()).best()
    return [start.at(best[run]) for run in np.argsort(costs)]


def _starting_points(curves: Curves, start: Point, count: int, seed: int) -> Points:
    random = np.random.default_rng(seed)
    sd = curves.prior_sd.on(start.breaks)
    flats = [start.flat()]
    for _ in range(count - 1):
        constants = sd.constants * random.normal(size=len(sd.constants))
        pieces = sd.pieces * random.normal(size=sd.pieces.shape[1])  # every interval moves alike
        shift = Point(constants, pieces, start.breaks)
        flats.append(start.flat() + 0.25 * shift.flat())
    return np.array(flats)


def _cosine_decay() -> np.ndarray:
    """Adam's learning rate at each step."""
    falling = (1 + np.cos(np.pi * np.arange(_ADAM_STEPS) / _ADAM_STEPS)) / 2
    return _FIRST_LEARNING_RATE * ((1 - _LAST_SHARE_OF_RATE) * falling + _LAST_SHARE_OF_RATE)


class _Box(NamedTuple):
    """The bounds of each coordinate, and the size of a fair first step in it."""

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray


def gauss_newton(
    objective: Objective,
    point: Point,
    *,
    steps: int,
    tolerance: float = 1e-3,
    gap: float | None = None,
) -> Minimum:
    """Trust-region Gauss–Newton, for at most `steps` evaluations.

    With a `gap`, the breaks move too, and stay that far apart. Each has room up to half way to its
    neighbours, and the search goes on from there if one of them gets so far.
    """
    if len(point.breaks) == 0:
        gap = None
    moving = gap is not None
    template = point

    def residuals(flat: np.ndarray) -> Linearised:
        return objective(template.at(flat), moving)

    cost = objective.cost(point)
    converged = False
    while steps > 0 and np.isfinite(cost) and not converged:
        box = _box(objective.curves, point, gap)
        found = least_squares(
            residuals,
            point.flat(moving),
            most_evaluations=steps,
            tolerance=tolerance,
            bounds=(box.lower, box.upper),
            scale=box.scale,
        )
        if found is None:
            break
        is_still_falling = cost - found.cost > 10 * tolerance * found.cost
        point = template.at(found.point)
        cost = found.cost
        steps -= found.evaluations
        needs_more_room = is_still_falling and _has_break_at_bound(point, box, gap)
        converged = found.converged and not needs_more_room
    return Minimum(point, cost, converged)


def _box(curves: Curves, point: Point, gap: float | None) -> _Box:
    centre = curves.centre.on(point.breaks).flat()
    scale = np.maximum(curves.prior_sd.on(point.breaks).flat() / 3, 1.0)
    lower = centre - _REACH * scale
    upper = centre + _REACH * scale
    if gap is None:
        return _Box(lower, upper, scale)

    breaks = point.breaks
    middles = (breaks[1:] + breaks[:-1]) / 2
    earliest = np.append(curves.start + gap, middles + gap / 2)
    latest = np.append(middles - gap / 2, curves.end - gap)
    # Breaks that are already closer than the gap must still lie inside their bounds.
    earliest = np.minimum(earliest, breaks - 1e-6 * gap)
    latest = np.maximum(latest, breaks + 1e-6 * gap)
    return _Box(
        lower=np.append(lower, earliest),
        upper=np.append(upper, latest),
        scale=np.append(scale, np.full(len(breaks), 5 * gap)),
    )


def _has_break_at_bound(point: Point, box: _Box, gap: float | None) -> bool:
    if gap is None:
        return False
    earliest = point.at(box.lower).breaks
    latest = point.at(box.upper).breaks
    room = np.minimum(point.breaks - earliest, latest - point.breaks)
    return bool((room < 0.05 * gap).any())


def iteratively_reweighted(
    objective: Objective, point: Point, *, steps: int, gap: float | None = None
) -> tuple[Objective, Minimum]:
    """Minimise and estimate the noise in turn, until the weights hold still."""
    found = Minimum(point, np.inf, converged=False)
    for _ in range(_MOST_REWEIGHTINGS):
        found = gauss_newton(objective, found.point, steps=steps, tolerance=1e-5, gap=gap)
        before = objective
        objective = objective.reweighted(found.point)
        if before.has_weights_of(objective):
            break
    return objective, found

"""How a fit goes downhill by Gauss–Newton, and learns its noise and its prior on the way.

A fixed prior makes one block, for SciPy's trust region. A learnt one may make many, and takes the
block-arrow step of Fisher scoring. `descent.py` has Optax in the place of either.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..optimisers.least_squares import least_squares
from .arrow import ByBlock
from .constants import REACH, SETTLED, SOLVER_ERROR
from .correction import Correction
from .objective import Objective

_MOST_ROUNDS = 10
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)


class Minimum(NamedTuple):
    objective: Objective
    converged: bool
    criteria: Mapping[int, float] = {}
    """The information criterion of each number of intervals, if several were tried."""


def trust_region(
    objective: Objective, steps: int, tolerance: float = 1e-3, gap: float | None = None
) -> Minimum:
    """For at most `steps` evaluations, until one gains less than `tolerance` of the cost.

    With a `gap`, the breaks move too, and stay that far apart. Each has room up to half way to its
    neighbours, and the search goes on from there if one of them gets so far.
    """
    count = len(objective.point.breaks) if gap else 0
    size = objective.unknowns.size + count * (not objective.prior.moving)
    is_free = ~np.isin(np.arange(size), objective.prior.held)
    converged = not is_free.any()
    while steps > 0 and not converged:
        start: Objective = objective.at(objective.point, moving=count > 0)
        lower, upper, scale = (side[is_free] for side in _box(start, gap))

        def at(values: np.ndarray, start: Objective = start) -> Objective:
            unknowns = start.unknowns.copy()
            unknowns[0, is_free] = values
            return replace(start, unknowns=unknowns)

        def residuals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, jacobian = at(values).stacked()
            return found, jacobian[:, is_free]

        cost = np.sum(start.stacked()[0] ** 2) / 2 if count else 0.0
        found = least_squares(
            residuals,
            start.unknowns[0, is_free],
            most_evaluations=steps,
            tolerance=tolerance,
            bounds=(lower, upper),
            scale=scale,
        )
        if found is None:
            break
        objective = objective.at(at(found.point).point, objective.prior.moving)
        steps -= found.evaluations
        room = np.minimum(found.point - lower, upper - found.point)[len(lower) - count :]
        is_still_falling = cost - found.cost > 10 * tolerance * found.cost
        converged = found.converged and not (is_still_falling and any(room < 0.05 * (gap or 0)))
    return Minimum(objective, converged)


def _box(objective: Objective, gap: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bounds of each unknown, and the size of a fair first step in it."""
    prior, breaks = objective.prior, objective.point.breaks
    scale = prior.scales
    lower, upper = -REACH * scale, REACH * scale
    if prior.moving and gap:
        own, middles = slice(-len(breaks), None), (breaks[1:] + breaks[:-1]) / 2
        earliest = np.append(objective.forward.start + gap, middles + gap / 2)
        latest = np.append(middles - gap / 2, objective.forward.end - gap)
        # Breaks that are already closer than the gap must still lie inside their bounds.
        lower[own] = np.minimum(earliest - breaks, -1e-6 * gap)
        upper[own] = np.maximum(latest - breaks, 1e-6 * gap)
        scale[own] = 5 * gap
    return lower, upper, scale


def reweighted(objective: Objective, minimise: Callable[[Objective], Minimum]) -> Minimum:
    """Iteratively reweighted least squares: minimise and estimate the noise in turn."""
    converged = False
    for _ in range(_MOST_ROUNDS):
        before, converged, _ = minimise(objective)
        if not np.isfinite(before.cost):
            return Minimum(before, False)
        objective = before.relearnt()
        by_series = zip(before.noises, objective.noises, before.fitted, strict=True)
        if all(old.is_close_to(new, fitted) for old, new, fitted in by_series):
            break
    return Minimum(objective, converged)


def scoring_step(objective: Objective) -> Objective:
    """A step of Fisher scoring, corrected for curvature and shortened until the cost falls."""
    whole, _ = objective.newton_step()
    own = -objective.gaussian.solved_apart(objective.gradient)
    # Where little is known, a Newton step may leave the range in which the model is sane. Each
    # block's part is shortened by itself, or the worst region would hold up all the others.
    parts = own, whole - own
    by_block, shared = (np.abs(objective.prior.mixing @ one.T).max(axis=0) for one in parts)
    shift = own / np.maximum(by_block, 1.0)[:, None] + (whole - own) / max(shared.max(), 1.0)
    correction = Correction(objective)
    for length in _LENGTHS:
        trial = _cheapest([one for one, _ in correction.chords(length * shift, SETTLED / 3)])
        if trial.cost < objective.cost:
            return trial
    return objective


def _cheapest(trials: list[Objective]) -> Objective:
    """Blocks that were corrected apart share all else, so each can take its own best."""
    if not trials[0].prior.own:
        return min(trials, key=lambda trial: trial.cost)
    choices = np.argmin([trial.block_costs for trial in trials], axis=0)
    unknowns = [trials[choice].unknowns[block] for block, choice in enumerate(choices)]
    return replace(trials[0], unknowns=np.array(unknowns))


def by_scoring(
    objective: Objective,
    steps: int,
    settled: float = SETTLED,
    follows_volume: bool = False,
    learns: bool = False,
    step: Callable[[Objective], Objective] = scoring_step,
) -> Minimum:
    """Until a Newton step is shorter than `settled`. With `learns`, noise and prior follow each."""
    for count in range(steps):
        if follows_volume and count % 3 == 1:  # not at each step, as it takes a Jacobian a rate
            objective = objective.with_volume_slope(volume_slope(objective))
        _, distance = objective.newton_step()
        moved = step(objective)
        has_settled = distance < settled * (3 if moved is objective else 1)  # rounding may stop it
        if not learns and count and (has_settled or moved is objective):
            return Minimum(moved, has_settled)
        if learns and has_settled and count > 2:
            moved, coarse = moved.refined(SOLVER_ERROR["learnt"]), moved
            if moved is coarse:
                return Minimum(moved, True)
        # The first step only catches up with the new rows.
        objective = moved.relearnt(objective) if learns and count else moved
    return Minimum(objective, False)


def volume_slope(objective: Objective) -> ByBlock:
    """The gradient of ½ log det(precision) in the constant rates, by finite differences.

    At the posterior's peak, recovery would be as fast as can be, since small steps in transmission
    then suffice to follow any curve. But such a peak is narrow. With this term the rates maximise
    the Laplace marginal likelihood, in which the walk is integrated out (Tierney & Kadane 1986).
    """
    rates, gaussian = objective.prior.rates, objective.gaussian
    slope = np.zeros_like(objective.unknowns)
    if not objective.prior.walks or not len(rates):
        return slope
    shifts, gains = [], []
    for rate in rates:
        push = np.zeros_like(slope)
        push[0, rate] = 1.0
        shift = gaussian.solved(push)  # the other unknowns follow the rate
        shift *= 1e-3 / np.sqrt(shift[0, rate])
        shifts.append(shift[0, rates])
        gains.append(objective.moved(shift).gaussian.log_volume() - gaussian.log_volume())
    slope[0, rates] = -np.linalg.solve(shifts, gains)
    return slope

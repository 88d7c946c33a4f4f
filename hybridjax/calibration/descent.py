"""The two optimisers of a fit: Optax from many starts at once, then a Gauss–Newton polish."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from scipy.optimize import least_squares

from .free import Point
from .objective import Objective

_ADAM_STEPS = 80
_ADAM = optax.adam(optax.cosine_decay_schedule(0.15, _ADAM_STEPS, 0.1))
_REACH = 16.0
"""How far a coordinate may go from its start: a factor of nine million in a rate."""


class Polished(NamedTuple):
    point: Point
    cost: float
    converged: bool


@jax.jit
def _adam_update(gradient: Any, state: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its integer counter with floats
        return _ADAM.update(gradient, state)


def explore(objective: Objective, start: Point, starts: int, seed: int) -> list[Point]:
    """Run Adam from `start` and from random points around it, as one batch. Each run's best point, best first."""
    curves, centre = objective.curves, start.flat(False)
    spread = curves.prior_sd.on(start.breaks)
    random = np.random.default_rng(seed)

    def jittered() -> np.ndarray:  # still flat: every interval moves alike
        constants, row = (random.normal(size=part.shape[-1]) for part in spread[:2])
        return centre + 0.25 * Point(spread.constants * constants, spread.pieces * row, None).flat(
            False
        )

    batch = np.array([centre, *(jittered() for _ in range(starts - 1))])
    best, lowest, state = batch.copy(), np.full(starts, np.inf), jax.jit(_ADAM.init)(batch)
    for _ in range(_ADAM_STEPS):
        points, gradient = [start.at(flat) for flat in batch], np.zeros_like(batch)
        for run, (point, curve) in enumerate(zip(points, curves.batch(points), strict=True)):
            residuals, jacobian = objective(point, curve=curve)
            with np.errstate(all="ignore"):
                cost = residuals @ residuals
                # The gradient of the cost's logarithm, since the cost falls a thousandfold on the way.
                gradient[run] = np.nan_to_num(residuals @ jacobian / (cost + 1), posinf=0, neginf=0)
            if cost < lowest[run]:
                best[run], lowest[run] = batch[run], cost
        updates, state = _adam_update(gradient, state)
        batch = batch + np.asarray(updates)
    return [start.at(best[rank]) for rank in np.argsort(lowest)]


def polish(
    objective: Objective, point: Point, gap: float | None, steps: int, tolerance: float
) -> Polished:
    """Trust-region Gauss–Newton, for at most `steps` evaluations.

    With a `gap`, the breaks move too, and stay that far apart. Each has room up to half way to its
    neighbours, and the search goes on from there if one of them gets so far.
    """
    moving = gap is not None and len(point.breaks) > 0
    cost, converged = objective.cost(point), False
    centre = objective.curves.centre.on(point.breaks).flat(False)
    reach = _REACH * np.maximum(objective.curves.prior_sd.on(point.breaks).flat(False) / 3, 1.0)
    while steps > 0 and np.isfinite(cost) and not converged:
        lower, upper, scale = centre - reach, centre + reach, reach / _REACH
        if gap is not None and moving:
            first, last = _room(objective, point.breaks, gap)
            lower, upper = np.append(lower, first), np.append(upper, last)
            scale = np.append(scale, np.full(len(first), 5 * gap))
        found = _least_squares(objective, point, moving, (lower, upper), scale, steps, tolerance)
        if found is None:
            break
        point, gain, cost, steps = (
            point.at(found.x),
            cost - found.cost,
            found.cost,
            steps - found.nfev,
        )
        cramped = (
            moving
            and (
                np.minimum(found.x - lower, upper - found.x)[len(centre) :] < 0.05 * (gap or 0)
            ).any()
        )
        converged = found.status > 0 and not (cramped and gain > 10 * tolerance * cost)
    return Polished(point, cost, converged)


def _room(objective: Objective, breaks: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    middles = (breaks[1:] + breaks[:-1]) / 2
    first = np.append(objective.curves.start + gap, middles + gap / 2)
    last = np.append(middles - gap / 2, objective.curves.end - gap)
    return np.minimum(first, breaks - 1e-6 * gap), np.maximum(last, breaks + 1e-6 * gap)


def _least_squares(
    objective: Objective,
    point: Point,
    moving: bool,
    bounds: Any,
    scale: np.ndarray,
    steps: int,
    tolerance: float,
) -> Any:
    origin = np.clip(point.flat(moving), *bounds)
    latest: dict[str, np.ndarray] = {}

    def residuals(shift: np.ndarray) -> np.ndarray:
        values, latest["jacobian"] = objective(point.at(origin + (shift - unit) * scale), moving)
        usable = np.abs(values).max() < 1e100 and np.abs(latest["jacobian"]).max() < 1e100
        return values if usable else np.full_like(values, np.inf)

    # SciPy sizes its first trust region by the norm of the start, so the start is put at norm 1.
    unit = np.full(len(origin), len(origin) ** -0.5)
    if not np.isfinite(residuals(unit)).all():
        return None
    found = least_squares(
        residuals,
        unit,
        lambda _: latest["jacobian"] * scale,  # pyright: ignore[reportArgumentType]
        bounds=tuple(unit + (bound - origin) / scale for bound in bounds),
        ftol=tolerance,
        max_nfev=steps,
    )
    found.x = origin + (found.x - unit) * scale
    return found


def settle(
    objective: Objective, point: Point, gap: float | None, steps: int
) -> tuple[Objective, Polished]:
    """Polish and estimate the noise in turn, until the weights hold still."""
    found = Polished(point, np.inf, False)
    for _ in range(6):
        found = polish(objective, found.point, gap, steps, 1e-5)
        before, objective = objective, objective.reweighted(found.point)
        pairs = zip(before.noise, objective.noise, strict=True)
        if all(
            abs(a.weight / b.weight - 1) < 0.03 and abs(a.loss.size / b.loss.size - 1) < 0.2
            for a, b in pairs
        ):
            break
    return objective, found

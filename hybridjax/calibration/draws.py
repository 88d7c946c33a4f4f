"""Joint draws from the Laplace approximation that give the fit's own band when they are run.

Where the data identify only a combination of values, such as β(1 − p), the points that fit lie on a
curved ridge, and a Gaussian draw leaves it. Its linearised curve is still a fair draw of the curve.
So such a draw is repaired: it is moved as little as will make the model give that curve.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..config import one_blas_thread
from ..notes import warn
from ..parallel.threads import in_threads
from .curves import Curves
from .free import REPORTING
from .known_schedules import FITTED
from .uncertainty import Laplace
from .unknowns import Point

_CHECKED = 24
_NEAR = 0.25
"""A draw whose curve is within so many of the band's standard deviations needs no more repair."""
_FAIR = 0.6
_FAR = 1.0
_MOST_STEPS = 18
_WEIGHT = 10.0
"""A curve that is one standard deviation off is as bad as so many of the prior's in the values."""


class _Ridge(NamedTuple):
    """The fit's curves on the log scale, where a draw's miss is measured in the band's width."""

    curves: Curves
    point: Point
    floor: np.ndarray
    centre: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray
    """Of each point of the curves, such that a sum of squares is a mean in standard deviations."""
    scales: np.ndarray
    """Of the coordinates."""
    reach: np.ndarray
    """How far each coordinate may go from the fit."""

    @classmethod
    def of(cls, curves: Curves, point: Point, laplace: Laplace) -> "_Ridge":
        values, jacobian = curves(point, curves.moving)
        sizes = np.abs(values)
        floor = np.concatenate(
            [np.full_like(sizes[rows], 1e-6 * sizes[rows].max()) for rows in curves.slices]
        )
        slopes = jacobian / (sizes + floor + 1e-300)[:, None]
        spread = laplace.margin(slopes) / laplace.quantile
        spread = np.maximum(spread, 0.1 * np.median(spread) + 1e-9)
        scales = curves.prior_sd.on(point.breaks).flat()
        reach = 5 * np.maximum(scales, 3.0)
        if curves.moving:  # the breaks must stay in their order
            gaps = np.diff(curves.edges(point))
            room = 0.499 * np.minimum(gaps[1:], gaps[:-1])
            scales, reach = np.append(scales, room), np.append(reach, room)
        weights = 1 / (spread * np.sqrt(len(spread)))
        return cls(
            curves,
            point,
            floor + 1e-300,
            np.log(sizes + floor + 1e-300),
            slopes,
            weights,
            scales,
            reach,
        )

    def at(self, shift: np.ndarray) -> Point:
        return self.point.at(self.point.flat(self.curves.moving) + shift)

    def misses(self, values: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Of these curves from the linearised ones of a draw."""
        with np.errstate(all="ignore"):
            found = self.weights * (
                np.log(np.abs(values) + self.floor) - self.centre - self.slopes @ drawn
            )
        return np.nan_to_num(found, nan=1e50, posinf=1e50)

    def miss(self, drawn: np.ndarray) -> float:
        values, _ = self.curves.run(self.at(np.clip(drawn, -self.reach, self.reach)))
        return float(np.linalg.norm(self.misses(values, drawn)))

    def repaired(self, drawn: np.ndarray) -> tuple[np.ndarray, float]:
        """By Levenberg and Marquardt's method. Returns the new step from the fit, and its miss."""
        trial = shift = np.clip(drawn, -self.reach, self.reach)
        least, miss, damping = np.inf, np.inf, 10.0
        normal, gradient = np.eye(len(shift)), np.zeros(len(shift))
        for _ in range(_MOST_STEPS):
            values, jacobian = self.curves.uncached(self.at(trial))
            misses = self.misses(values, drawn)
            away = (trial - drawn) / self.scales / _WEIGHT
            cost = misses @ misses + away @ away
            # The model may be unable to give quite that curve.
            has_stalled = cost > 0.8 * least and miss < _FAIR
            if cost < least and np.isfinite(jacobian).all():
                shift, least, miss = trial, cost, float(np.linalg.norm(misses))
                slopes = (
                    (self.weights / (np.abs(values) + self.floor))[:, None] * jacobian * self.scales
                )
                normal = slopes.T @ slopes + np.eye(len(shift)) / _WEIGHT**2
                gradient = slopes.T @ misses + away / _WEIGHT
                damping /= 5
            else:
                damping *= 6
            if miss < _NEAR or has_stalled or not np.isfinite(least):
                break
            step = np.linalg.solve(normal + damping * miss * np.eye(len(shift)), gradient)
            trial = np.clip(shift - step * self.scales, -self.reach, self.reach)
        return shift, miss


@one_blas_thread
def laplace_draws(
    curves: Curves, point: Point, laplace: Laplace, level: float, count: int, seed: int
) -> np.ndarray:
    """A row a draw, in the coordinates of `point.flat(curves.moving)`."""
    random = np.random.default_rng([seed, 1])
    ridge = _Ridge.of(curves, point, laplace)
    flat = point.flat(curves.moving)
    drawn = laplace.shifts(count, level, random)
    if max(map(ridge.miss, drawn[:_CHECKED])) < _NEAR:
        return flat + np.clip(drawn, -ridge.reach, ridge.reach)

    found = in_threads(ridge.repaired, drawn)
    failed = sum(miss > _FAR for _, miss in found)
    found += in_threads(ridge.repaired, laplace.shifts(2 * failed, level, random))
    found.sort(key=lambda pair: max(pair[1], _FAR))  # the good ones keep their order
    if failed > 0.2 * count:
        warn(
            f"{failed / count:.0%} of the draws could not be made to follow the fit's band, so the "
            "draws may be too narrow or too wide. Free fewer values, or narrow their priors."
        )
    return flat + np.array([shift for shift, _ in found[:count]])


def draws_table(curves: Curves, point: Point, flats: np.ndarray) -> pd.DataFrame:
    """A column for each key of the fitted study. A reporting share has none, and is left out."""
    columns: dict[str, np.ndarray] = {}
    size = len(point.flat())
    for unknown, positions in curves.unknowns.split(point.at(np.arange(size))):
        positions = np.reshape(positions, (-1, len(unknown.labels)))
        for (interval, entry), position in np.ndenumerate(positions):
            key = f"policy.{FITTED}.{unknown.name}.{interval}" if unknown.piecewise else unknown.key
            label = unknown.labels[entry]
            columns[f"{key}.{label}" if label else key] = unknown.value(flats[:, position])
    if np.ptp(flats[:, size:], axis=0).any():
        columns |= {f"policy.{FITTED}.times.{at}": own for at, own in enumerate(flats.T[size:], 1)}
    return pd.DataFrame({key: own for key, own in columns.items() if not key.startswith(REPORTING)})

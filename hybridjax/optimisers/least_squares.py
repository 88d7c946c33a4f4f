"""Nonlinear least squares within bounds, by SciPy's trust-region method.

Optimistix has Gauss–Newton and Levenberg–Marquardt too, but neither takes bounds, and both need
residuals that JAX can trace. A fit's are NumPy code round one compiled Jacobian, so that a change
of weights compiles nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

Vector = Float[np.ndarray, " coordinate"]
Jacobian = Float[np.ndarray, "residual coordinate"]
Residuals = Callable[[Vector], tuple[Float[np.ndarray, " residual"], Jacobian]]

_HUGE = 1e100
"""SciPy squares the residuals and the Jacobian, so larger ones would overflow."""
_LARGE_GAIN = 0.05
"""A share of the cost that is far above any tolerance at which a fit stops."""
_SMALL_STEP = 1e-4
"""An exact fit can lose most of its tiny cost by a step that is shorter, and of no matter."""


class Solution(NamedTuple):
    point: Vector
    cost: float
    """Half the sum of the squared residuals."""
    evaluations: int
    converged: bool


def least_squares(
    residuals: Residuals,
    start: Vector,
    *,
    most_evaluations: int,
    tolerance: float,
    bounds: tuple[Vector, Vector],
    scale: Vector,
) -> Solution | None:
    """The nearest minimum, or `None` if the residuals are not finite at the start.

    Args:
        tolerance: Stop when a step lowers the cost by less than this share.
        scale: The size of a fair first step in each coordinate.
    """
    lower, upper = bounds
    start = np.clip(start, lower, upper)
    # SciPy sizes its first trust region by the norm of its start, which a scale makes 1.
    first = np.full(len(start), len(start) ** -0.5)
    latest_jacobian = np.zeros(0)

    def point_at(scaled: Vector) -> Vector:
        return start + (scaled - first) * scale

    def values_at(scaled: Vector) -> np.ndarray:
        nonlocal latest_jacobian
        values, latest_jacobian = residuals(point_at(scaled))
        is_usable = np.abs(values).max() < _HUGE and np.abs(latest_jacobian).max() < _HUGE
        return values if is_usable else np.full_like(values, np.inf)

    def jacobian_at(_: Vector) -> Jacobian:
        """SciPy asks for it only at the point whose values it has just had."""
        return latest_jacobian * scale

    if not np.isfinite(values_at(first)).all():
        return None
    limits = first + (lower - start) / scale, first + (upper - start) / scale
    found = scipy.optimize.least_squares(
        values_at,
        first,
        jacobian_at,  # pyright: ignore[reportArgumentType]
        bounds=limits,
        ftol=tolerance,
        max_nfev=most_evaluations,
    )
    converged = found.status > 0 and not _has_stalled(found, *limits)
    return Solution(point_at(found.x), found.cost, found.nfev, converged)


def _has_stalled(found: scipy.optimize.OptimizeResult, lower: Vector, upper: Vector) -> bool:
    """Whether a Gauss–Newton step in one coordinate still promises much, within the bounds.

    SciPy also reports success when its steps have shrunk to nothing on a slope, as they do before a
    jump, or before values for which the model cannot be solved.
    """
    curvatures = np.square(found.jac).sum(axis=0)
    steps = -found.grad / np.where(curvatures > 0, curvatures, 1.0)
    steps = np.clip(steps, np.maximum(lower - found.x, -1), np.minimum(upper - found.x, 1))
    gains = -steps * (found.grad + curvatures * steps / 2)
    return bool(np.any((gains > _LARGE_GAIN * found.cost) & (np.abs(steps) > _SMALL_STEP)))

"""A smooth problem, by SciPy's sequential quadratic programming with JAX's derivatives."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from ..optimisers.derivatives import prefers_forward_mode
from .box import Point
from .goal import Scores, Weights
from .optimality import Conditions
from .scores import Scorer, concatenated
from .trials import Trials

MARGIN = 1e-6
"""By which share each constraint is held short of its limit, so that rounding cannot break it."""
_TOLERANCE = 1e-7
_FIRST_MOVE = 0.3
"""In the unit cube. SLSQP's first step is as long as the gradient, so the cost is scaled to it."""
_FAILED = 1e3
"""The scaled cost and gaps of a point that cannot be solved."""
_MOST_RUNS = 3


class Solved(NamedTuple):
    point: Point
    is_stationary: bool
    has_true_slopes: bool
    tried: list[tuple[Point, Scores]]

    @property
    def has_converged(self) -> bool:
        return self.is_stationary and self.has_true_slopes


def _stacked_outputs(scorer: Scorer, weights: Weights, point: Array) -> tuple[Array, Scores]:
    """The cost, then the gaps. Far beyond a limit an epidemic is more nearly linear in its log."""
    scores, gaps = scorer.with_gaps(point, None, weights)
    return jnp.append(scores.cost, jnp.arcsinh(gaps)), scores


@eqx.filter_jit
def outputs(scorer: Scorer, weights: Weights, point: Point) -> tuple[Array, Scores]:
    return _stacked_outputs(scorer, weights, jnp.asarray(point))


@eqx.filter_jit
def jacobian(scorer: Scorer, weights: Weights, point: Point) -> Float[Array, "output key"]:
    def values(point: Array) -> Array:
        found, _ = _stacked_outputs(scorer, weights, point)
        return found

    return (jax.jacrev if needs_reverse_mode(scorer) else jax.jacfwd)(values)(point)


def needs_reverse_mode(scorer: Scorer) -> bool:
    """It pays for many keys and few outputs. A cap along the path has an output for each stop."""
    goal = scorer.goal
    has_path = goal.peak_cap is not None or any(limit.along for limit in goal.limits)
    return (
        scorer.has_reverse_mode and not has_path and not prefers_forward_mode(len(scorer.box.keys))
    )


class _Evaluations:
    """The outputs of one solve, each of which is computed once."""

    def __init__(self, scorer: Scorer, weights: Weights) -> None:
        self._scorer = scorer
        self._weights = weights
        self._values: dict[bytes, np.ndarray] = {}
        self._slopes: dict[bytes, np.ndarray] = {}
        self.tried: list[tuple[Point, Scores]] = []

    def values(self, point: Point) -> np.ndarray:
        point = np.clip(point, 0, 1)
        if point.tobytes() not in self._values:
            found, scores = jax.device_get(outputs(self._scorer, self._weights, point))
            self._values[point.tobytes()] = np.asarray(found, float)
            self.tried.append((point, scores))
        return self._values[point.tobytes()]

    def slopes(self, point: Point) -> np.ndarray:
        """Only the latest is kept, as it is large."""
        point = np.clip(point, 0, 1)
        if point.tobytes() not in self._slopes:
            found = np.asarray(jacobian(self._scorer, self._weights, point), float)
            self._slopes = {point.tobytes(): np.nan_to_num(found, posinf=0.0, neginf=0.0)}
        return self._slopes[point.tobytes()]


def solved_from(
    scorer: Scorer, weights: Weights, start: Point, most_steps: int, margin: float, spread: float
) -> Solved:
    """SLSQP starts afresh wherever it stops short of a stationary point, while it gets further.

    Args:
        spread: How much the cost varies over the box.
    """
    at = _Evaluations(scorer, weights)
    conditions = Conditions(at.values, at.slopes, margin, spread)
    point, is_stationary = start, False
    for _ in range(_MOST_RUNS):
        before = point
        point, steps = _slsqp(at, before, most_steps, margin, spread)
        most_steps -= steps
        is_stationary = conditions.hold_at(point)
        if is_stationary or most_steps <= 0 or np.abs(point - before).max() < _TOLERANCE:
            break
    tried = list(at.tried)  # without the points of the last check
    return Solved(point, is_stationary, conditions.has_true_slopes(point), tried)


def _slsqp(
    at: _Evaluations, start: Point, most_steps: int, margin: float, spread: float
) -> tuple[Point, int]:
    """Where it ends, and after how many steps."""
    first_cost, *gaps = at.values(start)
    steepest = np.abs(at.slopes(start)[0]).max()
    size = max(steepest / _FIRST_MOVE, min(abs(first_cost), spread) / len(start)) or 1.0
    limits = {
        "type": "ineq",
        "fun": lambda point: -np.nan_to_num(at.values(point)[1:], nan=_FAILED) - margin,
        "jac": lambda point: -at.slopes(point)[1:],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = scipy.optimize.minimize(
            lambda point: np.nan_to_num((at.values(point)[0] - first_cost) / size, nan=_FAILED),
            start,
            jac=lambda point: at.slopes(point)[0] / size,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=[limits] if gaps else [],
            options={"maxiter": most_steps, "ftol": _TOLERANCE},
        )
    return np.clip(found.x, 0, 1), found.nit


def as_trials(solves: Sequence[Solved]) -> Trials:
    points = np.array([point for solve in solves for point, _ in solve.tried])
    hard = concatenated([scores for solve in solves for _, scores in solve.tried])
    counts = [len(solve.tried) for solve in solves]
    steps = np.concatenate([np.arange(count) for count in counts])
    starts = np.repeat(np.arange(len(counts)), counts)
    return Trials(starts, steps, points, np.zeros(len(points)), hard.cost, hard)

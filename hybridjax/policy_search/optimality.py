"""Whether a search has ended at a stationary point, whatever its solver says.

SLSQP reports success as soon as a step no longer changes the cost. That also happens at a jump, and
where the gradient is wrong because the ODE's fixed steps are unstable.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .box import Point

_REACH = 0.01
_LEAST_GAIN = 1e-4
"""At a stationary point, no move by `_REACH` of each range promises this share of the cost. SLSQP's
own tolerance leaves gradients that are some ten times smaller."""
_NEAR = 1e-4
"""Gradients are sampled this far away, which is about how closely SLSQP places a minimum."""
_MOST_SAMPLES = 8
_DIFFERENCE_STEP = 1e-3
"""It is long enough that the error of an adaptive solver does not swamp a difference."""


class Conditions(NamedTuple):
    """The first-order conditions of Karush, Kuhn and Tucker, in the unit cube.

    Attributes:
        values: The cost at a point, and then each gap, which must be at most `-margin`.
        slopes: Their Jacobian.
        spread: How much the cost varies over the cube.
    """

    values: Callable[[Point], np.ndarray]
    slopes: Callable[[Point], np.ndarray]
    margin: float
    spread: float

    def hold_at(self, point: Point) -> bool:
        """Whether the point is feasible, and no feasible direction leads down from it.

        At a kink no single gradient vanishes. So a direction must also lead down by the gradients
        just beside the point, as in gradient sampling (Burke, Lewis and Overton 2005).
        """
        values = self.values(point)
        if not np.isfinite(values).all() or (values[1:] > 0).any():
            return False
        room = np.maximum(-values[1:] - self.margin, 0.0)
        least_gain = _LEAST_GAIN * self._size(values[0])
        sampled = [self.slopes(point)]
        for _ in range(_MOST_SAMPLES):
            gain, direction = _steepest_descent(point, np.array(sampled), room)
            if gain <= least_gain:
                return True
            beside = point + _NEAR * direction
            sampled.append(self.slopes(beside))
            # A kink bends the cost, but cannot change it by more than its slopes allow.
            steepest = np.abs(np.array(sampled)[:, 0]).sum(axis=1).max()
            change = abs(self.values(beside)[0] - values[0])
            if not change <= 2 * _NEAR * steepest + least_gain:
                break
        return False

    def has_true_slopes(self, point: Point) -> bool:
        """Whether the gradients agree with central differences, a little way into the cube."""
        # Unequal shares keep the keys' effects from cancelling.
        shares = np.random.default_rng(0).uniform(0.5, 1.0, len(point))
        step = _DIFFERENCE_STEP * shares * np.where(point < 0.5, 1.0, -1.0)
        before, middle, after = (self.values(point + count * step) for count in (1, 2, 3))
        sizes = np.append(self._size(middle[0]), np.ones(len(middle) - 1))
        slack = _LEAST_GAIN * sizes * _DIFFERENCE_STEP / _REACH
        expected = self.slopes(point + 2 * step) @ step
        is_wrong = np.abs((after - before) / 2 - expected) > np.abs(expected) / 2 + slack
        tightest = 1 + np.argsort(middle[1:])[-1:]
        return not is_wrong[[0, *tightest[middle[tightest] > -_REACH]]].any()

    def _size(self, cost: float) -> float:
        """A large constant in the cost must not make every gain look small."""
        return min(abs(cost), self.spread)


def _steepest_descent(
    point: Point, jacobians: np.ndarray, room: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest gain that all the Jacobians promise within reach, and its direction.

    This is the criticality measure of Conn, Gould and Toint (Trust-Region Methods, 2000). It is a
    linear program in the direction and the change in cost.
    """
    steepest = np.abs(jacobians[:, 0]).max() or 1.0
    is_cost = np.arange(jacobians.shape[1]) == 0
    rows = jacobians / np.where(is_cost, steepest, 1.0)[:, None]
    change = np.tile(-1.0 * is_cost, len(rows))
    lower, upper = np.maximum(-point / _REACH, -1), np.minimum((1 - point) / _REACH, 1)
    found = scipy.optimize.linprog(
        np.append(np.zeros(len(point)), 1.0),
        A_ub=np.column_stack([np.concatenate(rows), change]),
        b_ub=np.tile(np.append(0.0, room / _REACH), len(rows)),
        bounds=[*zip(lower, upper, strict=True), (None, None)],
    )
    if not found.success:
        return np.inf, np.zeros(len(point))
    return -found.fun * steepest * _REACH, found.x[:-1]

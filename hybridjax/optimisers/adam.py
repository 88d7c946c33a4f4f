"""Optax's Adam, from many starting points at once."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from ..aliases import NumbersLike

Points = Float[np.ndarray, "start coordinate"]
Objective = Callable[[int, Points], tuple[Float[np.ndarray, " start"], Points]]
"""From the step's number and the points to each point's value and gradient."""


class Decay(NamedTuple):
    """How much of its averages Adam keeps at each step: of the gradient, and of its square."""

    mean: float
    square: float


USUAL = Decay(0.9, 0.999)
SHORT_MEMORY = Decay(0.7, 0.9)
"""For a search of a few dozen steps, on an objective that may change along the way."""


class Descent(NamedTuple):
    """Every point that was visited, and its value."""

    points: Float[np.ndarray, "step start coordinate"]
    values: Float[np.ndarray, "step start"]

    def best(self) -> tuple[Points, Float[np.ndarray, " start"]]:
        """The lowest point of each start, and its value, which is infinite if none was finite."""
        values = np.where(np.isnan(self.values), np.inf, self.values)
        steps = values.argmin(axis=0)
        starts = np.arange(len(steps))
        return self.points[steps, starts], values[steps, starts]


def adam(
    objective: Objective,
    points: Points,
    learning_rates: Iterable[float],
    decay: Decay = USUAL,
    lower: NumbersLike = -np.inf,
    upper: NumbersLike = np.inf,
) -> Descent:
    """Take one step for each learning rate, and clip the points to the bounds after each.

    The loop is in Python, so that the objective may be NumPy code round a compiled solve.
    """
    zeros = np.zeros_like(points)
    state = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)  # pyright: ignore[reportArgumentType]
    visited, values = [], []
    for step, learning_rate in enumerate(learning_rates):
        value, gradient = objective(step, points)
        visited.append(points)
        values.append(value)
        # Where the model cannot be solved there is no gradient. That must not spoil the averages.
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        direction, state = _direction(decay, gradient, state)
        points = np.clip(points - learning_rate * np.asarray(direction), lower, upper)
    return Descent(np.stack(visited), np.stack(values))


@partial(jax.jit, static_argnums=0)
def _direction(
    decay: Decay, gradient: Points, state: optax.OptState
) -> tuple[optax.Updates, optax.OptState]:
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its integer counter with floats
        return optax.scale_by_adam(*decay).update(gradient, state)

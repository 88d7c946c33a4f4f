"""A measure's gradient in the network's weights or in its mobility, and descent along it."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..decisions.switches import Sigmoid
from ..optimisers.adam import SHORT_MEMORY, Points, adam
from ..optimisers.derivatives import prefers_forward_mode, value_and_gradient
from ..simulation.error_control import search_stepper
from ..simulation.simulate import bare, solve
from ..simulation.solvers.stepper import AbstractStepper
from ..study.study import Study
from .scorer import WEIGHTS_KEY, network_measures

_ADAM_STEPS = 30
_FIRST_LEARNING_RATE = 0.2
_SIGMOID_WIDTH = 0.05

PointValues = Float[np.ndarray, " point"]
Objective = Callable[[Points], tuple[PointValues, Points]]
"""From points to the value and the gradient at each."""


def smoothed_objective(
    study: Study, keys: tuple[str, ...], measure: str, stiffest: Study | None = None
) -> Objective:
    """The measure as a function of the keys' values, with any rules smoothed.

    The solver's steps are chosen for `stiffest`, which is the study itself unless given.
    """
    smooth = bare(study.replace(policy=study.policy._annealed(Sigmoid(_SIGMOID_WIDTH))))
    inputs = np.size(study.get(WEIGHTS_KEY)) if keys == (WEIGHTS_KEY,) else len(keys)
    stepper = search_stepper([stiffest or study], adjoint=_adjoint_for(inputs))

    def objective(points: Points) -> tuple[PointValues, Points]:
        # One at a time, so that any number of points shares one compilation.
        found = [_value_and_gradient(smooth, keys, point, measure, stepper) for point in points]
        values, gradients = zip(*jax.device_get(found), strict=True)
        return np.array(values), np.nan_to_num(np.array(gradients), posinf=0, neginf=0)

    return objective


def _adjoint_for(inputs: int) -> diffrax.AbstractAdjoint:
    """For an adaptive solver. Each of these allows only the mode that suits this many inputs."""
    if prefers_forward_mode(inputs):
        return diffrax.ForwardMode()
    return diffrax.RecursiveCheckpointAdjoint()


@eqx.filter_jit
def _value_and_gradient(
    study: Study, keys: tuple[str, ...], point: Numbers, measure: str, stepper: AbstractStepper
) -> tuple[Array, Array]:
    def measured(point: Array) -> Array:
        if keys == (WEIGHTS_KEY,):
            values = {WEIGHTS_KEY: point}
        else:
            values = dict(zip(keys, point, strict=True))
        result = solve(study.set(values), None, stepper)
        return network_measures(result)[measure]

    return value_and_gradient(measured, point)


def descend(objective: Objective, starts: Points, lower: NumbersLike) -> tuple[Points, PointValues]:
    """Projected Adam between `lower` and 1. Each start's best point, and its value."""

    def normalised(_step: int, points: Points) -> tuple[PointValues, Points]:
        values, gradients = objective(points)
        return values, scaled_to_one(gradients)

    learning_rates = np.geomspace(_FIRST_LEARNING_RATE, _FIRST_LEARNING_RATE / 4, _ADAM_STEPS)
    return adam(normalised, starts, learning_rates, SHORT_MEMORY, lower, upper=1.0).best()


def scaled_to_one(gradients: np.ndarray) -> np.ndarray:
    """Each gradient over its largest entry. One that is zero stays so."""
    return gradients / (np.abs(gradients).max(axis=-1, keepdims=True) + 1e-300)


def best_mobility(study: Study, measure: str, most: float) -> dict[str, float]:
    """The mobility of each living compartment, from 0 to `most`, that makes the measure lowest."""
    living = study.model.living
    keys = tuple(f"network.mobility.{name}" for name in living)
    most_mobile = study.set(dict.fromkeys(keys, most))
    objective = smoothed_objective(study, keys, measure, stiffest=most_mobile)
    own = np.array([study._mobility().get(name, 0.0) for name in living])
    # The descent is in shares of `most`.
    starts = np.array([own / most, np.full(len(keys), 0.5), np.zeros(len(keys))])
    points, values = descend(lambda shares: objective(shares * most), starts, lower=0.0)
    best = most * points[np.argmin(values)]
    return dict(zip(living, best.tolist(), strict=True))

"""How a fit goes downhill by Optax, with gradients by reverse-mode autodiff through the solver."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..errors import InputError, brief
from .constants import SETTLED
from .density import LogDensity
from .objective import Objective
from .solve import Minimum

_STEPS_AT_ONCE = 25
"""They run as one compiled loop, and count as one of a fit's `max_steps`."""
_FIRST_STEPS = 12
_ADAM = optax.adam(optax.cosine_decay_schedule(0.1, _FIRST_STEPS * _STEPS_AT_ONCE, alpha=0.02))
_LBFGS = optax.lbfgs(memory_size=30)


class Optax(NamedTuple):
    """An optimiser for the first approach, on log residuals, and one to finish with."""

    first: optax.GradientTransformation
    last: optax.GradientTransformation

    @classmethod
    def of(cls, given: object) -> "Optax":
        if isinstance(given, optax.GradientTransformation):
            return cls(given, given)
        if isinstance(given, str):
            return cls(_ADAM, _LBFGS)
        raise InputError(
            'optimizer must be "gauss-newton", "optax", or one of Optax\'s such as '
            f"optax.adam(0.05); got {brief(given)}."
        )

    def approach(self, objective: Objective) -> Minimum:
        return _descended(objective, self.first, _FIRST_STEPS)

    def finish(self, objective: Objective, steps: int) -> Minimum:
        return _descended(objective, self.last, steps)


def _descended(
    objective: Objective, optimiser: optax.GradientTransformation, steps: int
) -> Minimum:
    """It has converged when Newton's method would move it no further, as for any other solver.

    A walk's steps are so strongly correlated that the optimiser gets whitened coordinates for them.
    """
    density = LogDensity._around(objective, whitens=objective.prior.is_learnt)
    best, converged = objective, False
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its integer counter with floats
        position = density.start
        # Strongly typed, as it is after a step, so that the loop compiles once.
        state = jax.tree.map(np.asarray, optimiser.init(position))
        for _ in range(steps):
            before = position
            position, state = _some_steps(density, optimiser, position, state)
            if not np.isfinite(position).all():
                break
            trial = replace(objective, unknowns=np.asarray(density._unknowns(position), float))
            best = trial if trial.cost < best.cost else best
            converged = best.newton_step()[1] < SETTLED / 10
            if converged or np.array_equal(before, position):
                break
    return Minimum(best, converged or best.newton_step()[1] < SETTLED)


@eqx.filter_jit
def _some_steps(
    density: LogDensity, optimiser: optax.GradientTransformation, position: Array, state: Any
) -> tuple[Array, Any]:
    update = optax.with_extra_args_support(optimiser).update

    def cost(position: Array) -> Array:
        """About its logarithm, since it falls a thousandfold on the way."""
        return jnp.arcsinh(density._surface(position, is_marginal=False)[1])

    def step(_: Array, carried: tuple[Array, Any]) -> tuple[Any, Any]:
        position, state = carried
        value, gradient = jax.value_and_grad(cost)(position)
        gradient = jnp.nan_to_num(gradient, posinf=0, neginf=0)
        change, state = update(gradient, state, position, value=value, grad=gradient, value_fn=cost)
        return optax.apply_updates(position, change), state

    return jax.lax.fori_loop(0, _STEPS_AT_ONCE, step, (position, state))

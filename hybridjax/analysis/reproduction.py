"""Reproduction numbers by the next-generation matrix (van den Driessche & Watmough 2002), for any model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..models.infection import transmission
from ..models.views import Parameters
from ..simulation.problem import Problem
from ..simulation.result import Result

Matrix = Float[Array, "carrier carrier"]


def generation_matrices(problem: Problem, t: Any, state: dict[str, Array], changed: Any) -> tuple[Matrix, Matrix]:
    """F, the new infections that each carrier causes, and V, the rates at which carriers move on."""
    field, parameters = problem.field, problem.parameters | changed
    shape = state[field.model.compartments[0]].shape
    flows, carriers = transmission(field.model, shape)
    if not flows:
        raise InputError('The model has no flow of new infections that hybridjax can find: name one "infection".')

    def rates(people: Array) -> tuple[Array, Array]:
        moved = state | dict(zip(carriers, people.reshape(-1, *shape), strict=True))
        x = field.view(t, moved)
        x.N = field.view(t, state).N  # one more case is not one more resident
        change = field.change(x, parameters)
        new = {name: jnp.zeros(shape) for name in carriers}
        for flow in flows:
            if flow.target in new:
                new[flow.target] += flow.rate(x, Parameters(parameters))
        gains = jnp.stack([new[name] for name in carriers]).ravel()
        return gains, gains - jnp.stack([change[name] for name in carriers]).ravel()

    return jax.jacfwd(rates)(jnp.stack([state[name] for name in carriers]).ravel())


def spectral_radius(new: Any, moving: Any) -> np.ndarray:
    """The largest eigenvalue of F V⁻¹, over any leading axes. NaN where a carrier never recovers."""
    new, moving = np.asarray(new, float), np.asarray(moving, float)
    valid = np.isfinite(new + moving).all(axis=(-2, -1))
    valid &= np.linalg.slogdet(np.nan_to_num(moving)).sign != 0
    keep = valid[..., None, None]
    ratio = np.linalg.solve(np.where(keep, moving, np.eye(moving.shape[-1])), np.where(keep, new, 0.0))
    radius = ratio[..., 0, 0] if ratio.shape[-1] == 1 else np.abs(np.linalg.eigvals(ratio)).max(axis=-1)
    return np.where(valid, np.abs(radius), np.nan)


@eqx.filter_jit
def _matrices_along(result: Result) -> tuple[Array, Array]:
    problem, changed = Problem(result.study), result._in_force(result.times)
    return jax.vmap(lambda *now: generation_matrices(problem, *now))(result.times, result.states, changed)


def effective_reproduction(result: Result) -> np.ndarray:
    """R at each recorded time: the cases that one case would cause if all stayed as it then is."""
    return spectral_radius(*_matrices_along(result))

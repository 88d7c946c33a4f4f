"""Chains of NUTS: plain ones, and ones along a curved ridge, with its curvature as their metric.

Where the data fix only a combination of values, a straight step soon leaves the narrow ridge of
good fits, whatever one matrix it is whitened by. So a point is placed by its weighted log curves
and its prior's residuals. On that surface the posterior is nearly a unit ball, and each step is
bent to stay on it (RATTLE; Au, Graham & Thiery 2023). NumPyro builds the trajectories.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float
from numpyro.infer import MCMC, NUTS, hmc_util

_FIRST_STEP = 0.1
_ACCEPTANCE = 0.93
_MOST_DOUBLINGS = 6
_MOST_CORRECTIONS = 60
_CLOSE = 1e-3
"""How near a step must come to its aim, in the posterior's standard deviations."""

Surface = Callable[[Array], tuple[Array, Array]]
"""From the fit's coordinates to the place on the surface, and minus the log posterior."""


class _Geometry(NamedTuple):
    """At one point. `root` is the Cholesky factor of the metric."""

    place: Float[Array, " axis"]
    tangents: Float[Array, "axis coordinate"]
    root: Float[Array, "coordinate coordinate"]
    force: Float[Array, " axis"]

    def shift_for(self, move: Array) -> Array:
        """The change in the coordinates that comes nearest to this move."""
        return cho_solve((self.root, True), self.tangents.T @ move)

    def along(self, move: Array) -> Array:
        return self.tangents @ self.shift_for(move)


def _state(surface: Surface, flat: Array) -> hmc_util.IntegratorState:
    """With no momentum yet."""

    def energy(flat: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        (place, potential), linear = jax.linearize(surface, flat)
        tangents, _ = jax.vmap(linear, out_axes=(1, 0))(jnp.eye(len(flat)))
        root = jnp.linalg.cholesky(tangents.T @ tangents)
        # The surface has more area where it is stretched, and the density there must be less.
        return potential + jnp.log(jnp.diag(root)).sum(), (place, tangents, root)

    (value, (place, tangents, root)), gradient = jax.value_and_grad(energy, has_aux=True)(flat)
    force = -tangents @ cho_solve((root, True), gradient)
    return hmc_util.IntegratorState(flat, None, value, _Geometry(place, tangents, root, force))


class _Landing(NamedTuple):
    """A trial point, and its miss and Broyden's inverse Jacobian in whitened coordinates."""

    flat: Array
    miss: Array
    inverse: Array
    corrections: Array


def _landed(surface: Surface, flat: Array, here: _Geometry, move: Array) -> tuple[Array, Array]:
    """The point of the surface above this move along its tangents, and whether it was found."""

    def miss_at(trial: Array) -> Array:
        place, _ = surface(trial)
        return here.root.T @ here.shift_for(here.place + move - place)

    def corrected(old: _Landing) -> _Landing:
        step = old.inverse @ old.miss
        trial = old.flat + solve_triangular(here.root.T, step)
        miss = miss_at(trial)
        foreseen = old.inverse @ (old.miss - miss)
        update = jnp.outer(step - foreseen, step @ old.inverse) / (step @ foreseen)
        return _Landing(trial, miss, old.inverse + update, old.corrections + 1)

    def is_unsettled(landing: _Landing) -> Array:
        return (jnp.linalg.norm(landing.miss) > _CLOSE) & (landing.corrections < _MOST_CORRECTIONS)

    straight = flat + here.shift_for(move)
    start = _Landing(straight, miss_at(straight), jnp.eye(len(flat)), jnp.array(0))
    found = jax.lax.while_loop(is_unsettled, corrected, start)
    return found.flat, jnp.linalg.norm(found.miss) <= _CLOSE


def _leapfrog(
    surface: Surface, step: Array, state: hmc_util.IntegratorState
) -> hmc_util.IntegratorState:
    """A step that finds no landing counts as divergent."""
    flat, momentum, _, here = state
    landed, is_found = _landed(surface, flat, here, step * (momentum + step / 2 * here.force))
    _, _, energy, there = _state(surface, landed)
    momentum = there.along((there.place - here.place) / step) + step / 2 * there.force
    return hmc_util.IntegratorState(landed, momentum, jnp.where(is_found, energy, jnp.inf), there)


def geodesic_chain(
    surface: Surface, warm_up: int, draws: int
) -> Callable[[tuple[Array, Array]], tuple[list[Array], int]]:
    """From a start and a random key to a chain, and how many of its trajectories diverged."""

    @jax.jit
    def transition(flat: Array, step: Array, key: Array) -> tuple[Array, Array, Array]:
        for_momentum, for_tree = jax.random.split(key)
        state = _state(surface, flat)
        here = state.z_grad
        momentum = here.along(jax.random.normal(for_momentum, here.place.shape))
        tree = hmc_util.build_tree(
            lambda step, _, state: _leapfrog(surface, step, state),
            hmc_util.euclidean_kinetic_energy,
            state._replace(r=momentum),
            jnp.ones_like(momentum),
            step,
            for_tree,
            max_tree_depth=_MOST_DOUBLINGS,
        )
        return tree.z_proposal, tree.sum_accept_probs / tree.num_proposals, tree.diverging

    def chain(start: tuple[Array, Array]) -> tuple[list[Array], int]:
        flat, key = start
        begin, update = hmc_util.dual_averaging()
        flats, divergent = [], 0
        with jax.numpy_dtype_promotion("standard"):
            tuning, step = begin(np.log(_FIRST_STEP)), _FIRST_STEP
            for count, own_key in enumerate(jax.random.split(key, warm_up + draws), 1):
                flat, acceptance, has_diverged = transition(jnp.asarray(flat), step, own_key)
                if count <= warm_up:
                    tuning = update(_ACCEPTANCE - acceptance, tuning)
                    latest, mean, *_ = tuning
                    step = float(np.exp(latest if count < warm_up else mean))
                else:
                    flats.append(flat)
                    divergent += int(has_diverged)
        return flats, divergent

    return chain


def straight_chains(
    potential: Callable[[Array], Array], starts: np.ndarray, draws: int, seed: int
) -> tuple[Float[np.ndarray, "chain draw coordinate"], int]:
    """For a posterior that is about a unit ball. With them comes how many trajectories diverged."""
    kernel = NUTS(
        potential_fn=potential,
        max_tree_depth=8,
        target_accept_prob=0.9,
        adapt_mass_matrix=False,
    )
    sampler = MCMC(
        kernel,
        num_warmup=draws,
        num_samples=draws,
        num_chains=len(starts),
        chain_method="vectorized",
        progress_bar=False,
    )
    with jax.numpy_dtype_promotion("standard"):
        sampler.run(jax.random.key(seed), init_params=jnp.asarray(starts))
    divergent = int(np.sum(sampler.get_extra_fields()["diverging"]))
    return np.asarray(sampler.get_samples(group_by_chain=True)), divergent

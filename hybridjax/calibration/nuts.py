"""Posterior draws by NumPyro's No-U-Turn sampler."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..notes import warn
from .curves import Curves
from .objective import Objective
from .uncertainty import Matrix, precision_at
from .unknowns import Point

if TYPE_CHECKING:
    import xarray as xr

CHAINS = 2

Chains = Float[np.ndarray, "chain draw coordinate"]


class Draws(NamedTuple):
    flats: Float[np.ndarray, "draw coordinate"]
    """Those of all the chains, in the coordinates of `point.flat()`."""
    dataset: "xr.Dataset"
    notes: list[str]


def sample(objective: Objective, point: Point, draws: int, seed: int) -> Draws:
    """Sample the fitted values. The breakpoints and the noise stay at their estimates."""
    from numpyro.infer import MCMC, NUTS

    mode = point.flat()
    root = np.linalg.cholesky(precision_at(objective, point).covariance())
    kernel = NUTS(
        potential_fn=_potential(objective, point, root),
        max_tree_depth=8,
        target_accept_prob=0.9,
        adapt_mass_matrix=False,
    )
    sampler = MCMC(
        kernel,
        num_warmup=draws,
        num_samples=draws,
        num_chains=CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    starts = 0.1 * np.random.default_rng(seed).normal(size=(CHAINS, len(mode)))
    with jax.numpy_dtype_promotion("standard"):
        sampler.run(jax.random.key(seed), init_params=jnp.asarray(starts))
    chains = mode + np.asarray(sampler.get_samples(group_by_chain=True)) @ root.T
    divergent = int(np.sum(sampler.get_extra_fields()["diverging"]))
    notes = _diagnostics(chains, divergent)
    flats = chains.reshape(-1, len(mode))
    return Draws(flats, _dataset(objective.curves, point, flats), notes)


def _potential(objective: Objective, point: Point, root: Matrix) -> Callable[[Array], Array]:
    """Minus the log posterior, in coordinates where the Laplace approximation is a unit ball."""
    curves = objective.curves
    mode = point.flat()
    prior = objective.prior_residuals(point)

    def potential(whitened: Array) -> Array:
        shift = root @ whitened
        fitted, _ = curves.predictor(point.at(mode + shift), curves.substeps)
        total = jnp.sum((prior.values + prior.jacobian @ shift) ** 2)
        for term in objective.terms:
            deviance = term.noise.loss.deviance(fitted[term.rows], term.observed, jnp)
            total += term.noise.weight**2 * deviance.sum()
        return total / 2

    return potential


def _diagnostics(chains: Chains, divergent: int) -> list[str]:
    """Notes for the fit, and a warning if the chains have not mixed."""
    from numpyro.diagnostics import split_gelman_rubin

    draws = chains.shape[1]
    r_hat = float(np.max(split_gelman_rubin(chains)))
    summary = (
        f"NUTS: {CHAINS} chains of {draws} draws, largest R-hat {r_hat:.3f}, {divergent} divergent."
    )
    if r_hat < 1.05 and divergent <= 0.01 * CHAINS * draws:
        return [summary]
    problem = (
        "NUTS has not mixed, so its intervals are unreliable. "
        "Take more draws, or free fewer values."
    )
    warn(problem)
    return [summary, problem]


def _dataset(curves: Curves, point: Point, flats: np.ndarray) -> "xr.Dataset":
    """The draws on the study's own scale, as ArviZ reads them."""
    import xarray as xr

    draws = len(flats) // CHAINS
    values = [curves.unknowns.values(point.at(flat)) for flat in flats]
    coordinates = {"chain": np.arange(CHAINS), "draw": np.arange(draws)}
    variables = {}
    for unknown in curves.unknowns.all:
        sizes = {"chain": CHAINS, "draw": draws}
        if unknown.piecewise:
            sizes["interval"] = len(point.pieces)
        if unknown.shape:
            axis = "region" if unknown.labels == curves.study.regions else "stratum"
            sizes[axis] = len(unknown.labels)
            coordinates[axis] = np.array(unknown.labels)
        drawn = np.reshape([draw[unknown.key] for draw in values], list(sizes.values()))
        variables[unknown.name] = (list(sizes), drawn)
    return xr.Dataset(variables, coordinates)

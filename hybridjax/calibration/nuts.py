"""Posterior draws by NumPyro's No-U-Turn sampler."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..notes import warn
from .free import Point
from .objective import Objective
from .uncertainty import information

CHAINS = 2


class Draws(NamedTuple):
    flats: np.ndarray
    """All draws, in the coordinates of `point.flat(False)`."""
    dataset: Any
    notes: list[str]


def sample(objective: Objective, point: Point, draws: int, seed: int) -> Draws:
    """Sample the fitted values. The breakpoints and the noise stay at their estimates."""
    import xarray as xr
    from numpyro.diagnostics import split_gelman_rubin
    from numpyro.infer import MCMC, NUTS

    curves, mode = objective.curves, point.flat(False)
    root = np.linalg.cholesky(np.linalg.inv(sum(information(objective, point, moving=False))))
    prior_residuals, prior_matrix = objective.prior_terms(point)

    def potential(whitened: Array) -> Array:
        shift = root @ whitened  # the sampler starts where the Laplace approximation is a unit ball
        fitted = curves.predictor(point.at(mode + shift), curves.substeps)[0]
        total = jnp.sum((prior_residuals + prior_matrix @ shift) ** 2)
        for noise, rows, observed in zip(
            objective.noise, objective.rows(), objective.observed, strict=True
        ):
            total += noise.weight**2 * noise.loss.deviance(fitted[rows], observed, jnp).sum()
        return total / 2

    kernel = NUTS(
        potential_fn=potential, max_tree_depth=8, target_accept_prob=0.9, adapt_mass_matrix=False
    )
    run = MCMC(
        kernel,
        num_warmup=draws,
        num_samples=draws,
        num_chains=CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    first = 0.1 * np.random.default_rng(seed).normal(size=(CHAINS, len(mode)))
    with jax.numpy_dtype_promotion("standard"):
        run.run(jax.random.key(seed), init_params=jnp.asarray(first))
    chains = mode + np.asarray(run.get_samples(group_by_chain=True)) @ root.T
    diverged = int(np.sum(run.get_extra_fields()["diverging"]))
    r_hat = float(np.max(split_gelman_rubin(chains)))
    notes = [
        f"NUTS: {CHAINS} chains of {draws} draws, largest R-hat {r_hat:.3f}, {diverged} divergent."
    ]
    if not r_hat < 1.05 or diverged > 0.01 * CHAINS * draws:
        notes.append(
            "NUTS has not mixed, so its intervals are unreliable. Take more draws, or free fewer values."
        )
        warn(notes[-1])

    flats = chains.reshape(-1, len(mode))
    values = [curves.unknowns.values(point.at(flat)) for flat in flats]
    variables, coords = {}, {"chain": np.arange(CHAINS), "draw": np.arange(draws)}
    for unknown in curves.unknowns.constant + curves.unknowns.piecewise:
        sizes = {"chain": CHAINS, "draw": draws} | (
            {"interval": len(point.pieces)} if unknown.piecewise else {}
        )
        if unknown.shape:
            axis = "region" if unknown.labels == curves.study.regions else "stratum"
            sizes[axis], coords[axis] = len(unknown.labels), np.array(unknown.labels)
        variables[unknown.name] = (
            list(sizes),
            np.reshape([v[unknown.key] for v in values], list(sizes.values())),
        )
    return Draws(flats, xr.Dataset(variables, coords), notes)

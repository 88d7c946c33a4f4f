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
_PROBES = 9
_TUNING = 100
"""Along a ridge only the step's length is tuned, which takes few draws."""

Chains = Float[np.ndarray, "chain draw coordinate"]


class Draws(NamedTuple):
    flats: Float[np.ndarray, "draw coordinate"]
    """Those of all the chains, in the coordinates of `point.flat()`."""
    dataset: "xr.Dataset"
    notes: list[str]


def sample(objective: Objective, point: Point, draws: int, seed: int) -> Draws:
    """Sample the fitted values. The breakpoints and the noise stay at their estimates."""
    from .geodesic import geodesic_chains

    mode = point.flat()
    root = np.linalg.cholesky(precision_at(objective, point).covariance())
    random = np.random.default_rng(seed)
    surface = _surface(objective, point)
    whitened_starts = 0.1 * random.normal(size=(CHAINS, len(mode)))
    if _is_curved(objective, point, root, random):
        starts = mode + 0.1 * whitened_starts @ root.T
        chains, divergent = geodesic_chains(surface, starts, min(draws, _TUNING), draws, seed)
    else:
        whitened, divergent = _straight_chains(
            lambda whitened: surface(jnp.asarray(mode + root @ whitened))[1],
            whitened_starts,
            draws,
            seed,
        )
        chains = mode + whitened @ root.T
    notes = _diagnostics(chains, divergent)
    flats = chains.reshape(-1, len(mode))
    return Draws(flats, _dataset(objective.curves, point, flats), notes)


def _is_curved(
    objective: Objective, point: Point, root: Matrix, random: np.random.Generator
) -> bool:
    """Whether draws from the Laplace approximation fit far worse than it says that they do."""
    whitened = random.normal(size=(_PROBES, len(root)))
    costs = [objective.quick_cost(point.at(point.flat() + root @ one)) for one in whitened]
    return bool(np.median(costs) - objective.cost(point) > 3 * len(root))


def _straight_chains(
    potential: Callable[[Array], Array], starts: np.ndarray, draws: int, seed: int
) -> tuple[Chains, int]:
    """In coordinates where the Laplace approximation is a unit ball."""
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(
        potential_fn=potential, max_tree_depth=8, target_accept_prob=0.9, adapt_mass_matrix=False
    )
    sampler = MCMC(
        kernel,
        num_warmup=draws,
        num_samples=draws,
        num_chains=CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    with jax.numpy_dtype_promotion("standard"):
        sampler.run(jax.random.key(seed), init_params=jnp.asarray(starts))
    divergent = int(np.sum(sampler.get_extra_fields()["diverging"]))
    return np.asarray(sampler.get_samples(group_by_chain=True)), divergent


def _surface(objective: Objective, point: Point) -> Callable[[Array], tuple[Array, Array]]:
    """From coordinates to the weighted log curves with the prior's residuals, and the potential."""
    curves = objective.curves
    mode = point.flat()
    prior = objective.prior_residuals(point)
    best = curves(point).values
    floors, weights = np.zeros((2, len(best)))
    for term in objective.terms:
        sizes = np.abs(best[term.rows])
        _, slopes = term.noise.loss.working_residuals(best[term.rows], term.observed)
        floors[term.rows] = 1e-6 * sizes.max() + 1e-300
        weights[term.rows] = term.noise.weight * slopes * (sizes + floors[term.rows])

    def surface(flat: Array) -> tuple[Array, Array]:
        fitted, _ = curves.predictor(point.at(flat), curves.substeps)
        residuals = prior.values + prior.jacobian @ (flat - mode)
        total = jnp.sum(residuals**2)
        for term in objective.terms:
            deviance = term.noise.loss.deviance(fitted[term.rows], term.observed, jnp)
            total += term.noise.weight**2 * deviance.sum()
        return jnp.append(weights * jnp.log(jnp.abs(fitted) + floors), residuals), total / 2

    return surface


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

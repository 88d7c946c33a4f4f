"""Posterior draws by NumPyro's No-U-Turn sampler (Hoffman & Gelman 2014)."""

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from ..notes import warn
from ..optimisers.samplers import geodesic_chain, straight_chains
from ..parallel.threads import in_threads
from .density import LogDensity
from .posterior import Posterior

_CHAINS = 2
_PROBES = 9
_TUNING = 100
"""Along a ridge only the step's length is tuned, which takes few draws."""
_MOST_CURVED = 100
"""Each step along a ridge differentiates a Jacobian, which takes too long with more unknowns."""


def sample(posterior: Posterior, draws: int, seed: int) -> tuple[np.ndarray, list[str]]:
    """A row a draw, in the coordinates of `point.flat()`, from each chain in turn; and notes."""
    objective = posterior.objective.with_fixed_breaks()
    density = LogDensity._around(objective)
    random, size = np.random.default_rng(seed), len(density.start)
    starts = 0.1 * random.normal(size=(_CHAINS, size))
    # On a curved ridge, draws from the Laplace approximation fit far worse than it says.
    probes = np.asarray(jax.vmap(density._unknowns)(random.normal(size=(_PROBES, size))))
    costs = [objective.moved(one - objective.unknowns).cost for one in probes]
    if np.median(costs) - objective.cost > 3 * size and size <= _MOST_CURVED:
        chain = geodesic_chain(density._surface, min(draws, _TUNING), draws)
        keys = jax.random.split(jax.random.key(seed), _CHAINS)
        found = in_threads(chain, zip(0.1 * starts, keys, strict=True))
        chains, divergent = np.array([own for own, _ in found]), sum(count for _, count in found)
    else:
        chains, divergent = straight_chains(lambda at: -density(at), starts, draws, seed)

    r_hat = float(np.max(split_gelman_rubin(chains)))
    summary = f"{_CHAINS} chains of {draws} draws, largest R-hat {r_hat:.3f}, {divergent} divergent"
    problems = []
    if not (r_hat < 1.05 and divergent <= 0.01 * _CHAINS * draws):
        problems.append(
            "NUTS has not mixed, so its intervals are unreliable. "
            "Take more draws, or free fewer values."
        )
    if posterior.findings:
        problems.append(
            "The residuals speak against the loss, and NUTS takes no sandwich estimate, so its "
            "intervals may be too narrow. Choose another loss, or leave `uncertainty` as it is."
        )
    for problem in problems:
        warn(problem)
    unknowns = np.asarray(jax.vmap(density._unknowns)(chains.swapaxes(0, 1).reshape(-1, size)))
    flats = np.array([objective.prior.point(one).flat() for one in unknowns])
    return flats, [f"NUTS: {summary}.", *problems]

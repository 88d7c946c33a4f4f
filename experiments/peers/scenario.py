"""Scenario 1 as plain numbers, for peers that do not read study files."""

from typing import Any

import numpy as np

END, STEPS, PARTS = 50.0, 60, 4
BETA = np.array([2, 2, 2, 0.1, 0.1])
BIRTHS = np.array([1000.0, 1000, 1000, 1, 1])
P0, U0 = np.array([0.1, 0.1, 0.1, 0.5, 0.5]), np.full(5, 0.2)
X0 = np.array(
    [[297.24, 140.39, 358.32, 151.39, 443.33], [13.33, 6.66, 6.66, 13.33, 6.66], [2, 1, 1, 2, 1], [0] * 5, [0] * 5]
)
_LINKS = 0.1 * np.array([[0, 1, 0, 0, 0], [1, 0, 1, 1, 0], [0, 1, 0, 1, 0], [0, 1, 1, 0, 1], [0, 0, 0, 1, 0]])
L = _LINKS - np.diag(_LINKS.sum(axis=0))
RATES = np.ones((6, 5))
"""θ, φ, ω, μ, ν and δ by region. Peers read them at run time, as hybridjax does."""
SIGMA, D1, D2, T3, DEGREE = 0.1, 0.1, 0.01, 0.3, 10.0


def threshold_grid(size: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Its axes, and its scenarios. A scenario is T1, T2 and a β for each region."""
    axes = {
        "policy.protection.threshold": np.linspace(0.005, 0.06, size),
        "policy.confinement.threshold": np.linspace(0.01, 0.08, size),
    }
    return axes, np.hstack([_pairs(axes), np.tile(BETA, (size * size, 1))])


def _pairs(axes: dict[str, np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, 2)


AXES, ROWS = threshold_grid(64)
ROW = np.append([0.02, 0.03], BETA)
RATE_AXES = {"parameters.beta.1": np.linspace(1.5, 2.5, 64), "parameters.beta.3": np.linspace(1.5, 2.5, 64)}
RATE_ROWS = np.tile(ROW, (64 * 64, 1))
RATE_ROWS[:, [2, 4]] = _pairs(RATE_AXES)


def differences(sweep: Any, step: float = 1e-6) -> np.ndarray:
    """The gradient of the mean infected in each β, for a peer that cannot differentiate."""
    means = sweep(ROW + step * np.eye(7)[1:] * (np.arange(7) > 1))[:, 2]
    return (means[1:] - means[0]) / step


def slope(xp: Any, x: Any, p: Any, u: Any, sigma: Any, beta: Any = BETA) -> Any:
    """The vector field, for NumPy or JAX."""
    (S, A, I, R, P), (theta, phi, omega, mu, nu, delta) = x, RATES
    protected = p * (1 - u)

    def travel(people: Any) -> Any:  # XLA fuses a written-out sum, and not a small matrix product
        return sigma * (L @ people if xp is np else sum(L[:, k] * people[k] for k in range(5)))

    infections, sheltering = beta * (1 - protected) * (theta * A + I) / (S + A + I + R + P) * S, phi * protected * S
    return xp.stack(
        [
            BIRTHS - infections - sheltering + omega * P - mu * S + travel(S),
            infections - (nu + mu) * A + travel(A),
            nu * A - (delta + mu) * I,
            delta * I - mu * R,
            sheltering - (omega + mu) * P,
        ]
    )


def decide(xp: Any, x: Any, p: Any, u: Any, pair: Any) -> Any:
    """The new p, u and σ."""
    prevalence, neighbours = x[2] / x.sum(axis=0), DEGREE * xp.floor(x[2]) / xp.maximum(xp.floor(x).sum(axis=0), 1)
    return (
        xp.minimum(xp.where(prevalence > pair[0], p * (1 + D1), p), 1.0),
        xp.minimum(xp.where(neighbours > T3, u * (1 + D2), u * (1 - D2)), 1.0),
        xp.where((prevalence > pair[1]).any(), 0.0, SIGMA),
    )

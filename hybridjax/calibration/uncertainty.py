"""The Laplace approximation, corrected for residuals that are correlated or of uneven size."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .free import Point
from .noise import Scatter
from .objective import Objective

NO_PRIOR = 1 / 25
"""With the prior off, this share of its precision stays, so that what the data leave open is wide, not NaN."""
IDENTIFIED = 1 / 4
"""A value is identified if the data narrow it to this share of the prior's standard deviation."""


def information(objective: Objective, point: Point, moving: bool) -> tuple[np.ndarray, np.ndarray]:
    """The precision that the data give, and that the prior gives."""
    parts = zip(objective.noise, objective.by_series(point, moving), strict=True)
    jacobian = np.concatenate([noise.weighted(rows) for noise, (_, rows) in parts])
    prior = objective.prior_terms(point, moving)[1]
    precision = prior.T @ prior * (1.0 if objective.prior else NO_PRIOR)
    if moving:  # a break lies between its neighbours, as if uniformly
        edges = np.concatenate([[objective.curves.start], point.breaks, [objective.curves.end]])
        breaks = np.arange(len(prior), len(precision))
        precision[breaks, breaks] = 12 / (edges[2:] - edges[:-2]) ** 2
    return jacobian.T @ jacobian, precision


@dataclass(frozen=True, eq=False)
class Laplace:
    """A Gaussian around the fit, in `point.flat(moving)`.

    Attributes:
        covariance: The sandwich H⁻¹ (Jᵀ Σ J + prior) H⁻¹, with Σ from each series' `Scatter`. If the
            residuals are as the loss assumes, it is the plain H⁻¹.
        quantile: How many standard deviations an interval reaches, by Student's t.
        identified: For each value, whether the data pin it down.
        identified_directions: In how many independent combinations of the values they outweigh the prior.
    """

    covariance: np.ndarray
    quantile: float
    identified: np.ndarray
    identified_directions: int

    @classmethod
    def at(cls, objective: Objective, point: Point, moving: bool, level: float) -> "Laplace":
        data, prior = information(objective, point, moving)
        inverse = np.linalg.inv(data + prior)
        fitted, middle, freedom = objective.curves(point)[0], prior.copy(), 0.0
        parts = zip(
            objective.noise, objective.rows(), objective.by_series(point, moving), strict=True
        )
        for noise, rows, (residuals, jacobian) in parts:
            used = noise.weight**2 * float(np.sum(jacobian @ inverse * jacobian))
            scatter = Scatter.estimate(residuals, fitted[rows], used)
            middle += noise.weight**4 * scatter.through(jacobian, fitted[rows])
            freedom += (len(residuals) - used) / noise.inflation
        covariance = inverse @ middle @ inverse
        scale = objective.curves.prior_sd.on(point.breaks).flat(False)
        values = slice(len(scale))
        strengths = np.linalg.eigvalsh(data[values, values] * scale * scale[:, None])
        return cls(
            covariance,
            float(stdtrit(max(freedom, 2.0), (1 + level) / 2)),
            np.sqrt(np.diag(covariance)[values]) < IDENTIFIED * scale,
            int(np.sum(strengths > 1)),
        )

    def margin(self, jacobian: np.ndarray) -> np.ndarray:
        """Half the interval of each quantity with this Jacobian."""
        return self.quantile * np.sqrt(
            np.maximum(np.sum(jacobian @ self.covariance * jacobian, axis=1), 0.0)
        )

    def band(self, values: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An interval for positive quantities, symmetric on the log scale."""
        factor = np.exp(np.minimum(self.margin(jacobian) / (np.abs(values) + 1e-300), 5.0))
        return np.minimum(values / factor, values * factor), np.maximum(
            values / factor, values * factor
        )

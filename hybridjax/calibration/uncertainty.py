"""The Laplace approximation, corrected for residuals that are correlated or of uneven size."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from .free import USUAL_PRIOR_SD
from .noise import ResidualModel
from .objective import Objective
from .unknowns import Point

Matrix = Float[np.ndarray, "coordinate coordinate"]

NO_PRIOR = 1 / 25
"""With the prior off, this share of its precision stays, so what is left open is wide, not NaN."""
_FIXED = 1e12
"""The precision of a value that is held. Its range is found in another way."""


def is_identified(sd: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
    """Whether a value is known to a quarter of a weak prior. A narrow prior asks for no more."""
    return sd < np.maximum(prior_sd, USUAL_PRIOR_SD) / 4


class Band(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Precision(NamedTuple):
    """That which the data give, and that which the prior gives."""

    data: Matrix
    prior: Matrix

    @property
    def total(self) -> Matrix:
        return self.data + self.prior

    def covariance(self) -> Matrix:
        return np.linalg.inv(self.total)


def precision_at(objective: Objective, point: Point, moving: bool = False) -> Precision:
    curve = objective.curves(point, moving)
    jacobian = np.concatenate(
        [term.noise.weighted(term.working_residuals(curve).jacobian) for term in objective.terms]
    )
    prior_jacobian = objective.prior_residuals(point, moving).jacobian
    prior = prior_jacobian.T @ prior_jacobian
    if not objective.prior:
        prior *= NO_PRIOR
    prior[objective.held, objective.held] = _FIXED
    if moving:  # a break lies between its neighbours, as if uniformly
        edges = objective.curves.edges(point)
        breaks = len(point.flat()) + np.arange(len(point.breaks))
        prior[breaks, breaks] = 12 / (edges[2:] - edges[:-2]) ** 2
    return Precision(jacobian.T @ jacobian, prior)


def variances_through(jacobian: np.ndarray, covariance: Matrix) -> np.ndarray:
    """The diagonal of `jacobian @ covariance @ jacobian.T`."""
    return np.sum(jacobian @ covariance * jacobian, axis=1)


@dataclass(frozen=True, eq=False)
class Laplace:
    """A Gaussian around the fit, in `point.flat(moving)`.

    Attributes:
        covariance: The sandwich H⁻¹ (Jᵀ Σ J + prior) H⁻¹, with Σ from each series'
            `ResidualModel`. If the residuals are as the loss assumes, it is the plain H⁻¹.
        quantile: How many standard deviations an interval reaches, by Student's t.
        identified: For each value, whether the data pin it down.
        identified_directions: In how many independent combinations of the values they outweigh the
            prior.
    """

    covariance: Matrix
    quantile: float
    identified: np.ndarray
    identified_directions: int

    @classmethod
    def at(cls, objective: Objective, point: Point, moving: bool, level: float) -> "Laplace":
        precision = precision_at(objective, point, moving)
        inverse = precision.covariance()
        curve = objective.curves(point, moving)
        score_covariance = precision.prior.copy()
        degrees_of_freedom = 0.0
        for term in objective.terms:
            weight = term.noise.weight
            fitted = curve.values[term.rows]
            residuals, jacobian = term.working_residuals(curve)
            used = weight**2 * float(variances_through(jacobian, inverse).sum())
            model = ResidualModel.estimate(residuals, fitted, used)
            score_covariance += weight**4 * model.covariance_through(jacobian, fitted)
            degrees_of_freedom += (len(residuals) - used) / term.noise.inflation
        covariance = inverse @ score_covariance @ inverse

        prior_sd = objective.curves.prior_sd.on(point.breaks).flat()
        values = slice(len(prior_sd))  # without the breaks
        data_over_prior = precision.data[values, values] * prior_sd * prior_sd[:, None]
        return cls(
            covariance=covariance,
            quantile=float(stdtrit(max(degrees_of_freedom, 2.0), (1 + level) / 2)),
            identified=is_identified(np.sqrt(np.diag(covariance)[values]), prior_sd),
            identified_directions=int(np.sum(np.linalg.eigvalsh(data_over_prior) > 1)),
        )

    def shifts(self, count: int, level: float, random: np.random.Generator) -> np.ndarray:
        """Steps from the fit, a row each. They reach as far as Student's t does at `level`."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0.0))
        widening = self.quantile / ndtri((1 + level) / 2)
        return widening * random.normal(size=(count, len(root))) @ root.T

    def margin(self, jacobian: np.ndarray) -> np.ndarray:
        """Half the interval of each quantity with this Jacobian."""
        variances = np.maximum(variances_through(jacobian, self.covariance), 0.0)
        return self.quantile * np.sqrt(variances)

    def band(self, values: np.ndarray, jacobian: np.ndarray) -> Band:
        """An interval for positive quantities, symmetric on the log scale."""
        return positive_band(values, self.margin(jacobian) / (np.abs(values) + 1e-300))


def positive_band(values: np.ndarray, log_margins: np.ndarray) -> Band:
    factor = np.exp(np.minimum(log_margins, 5.0))
    shrunk = values / factor
    grown = values * factor
    return Band(np.minimum(shrunk, grown), np.maximum(shrunk, grown))

"""Losses as residuals whose squares add up to the deviance, so that Gauss–Newton serves for all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

LOSSES = ("squared", "log", "poisson", "negative-binomial")


@dataclass(frozen=True)
class Loss:
    """How far fitted values are from observed ones.

    Attributes:
        name: One of `LOSSES`.
        offset: Added inside logarithms, so that zeros count: one case, or less for a series of shares.
        size: The negative binomial's k, in variance = mean + mean² / k.
    """

    name: str
    offset: float
    size: float = 10.0

    @classmethod
    def of(cls, name: str, observed: np.ndarray) -> "Loss":
        return cls(name, min(1.0, 0.01 * float(observed.max())))

    def _mean(self, fitted: Any, xp: Any) -> Any:
        return xp.maximum(fitted, 0.0) + self.offset * (1.0 if self.name == "log" else 1e-6)

    def deviance(self, fitted: Any, observed: np.ndarray, xp: Any = np) -> Any:
        if self.name == "squared":
            return (fitted - observed) ** 2
        mean, count = self._mean(fitted, xp), np.maximum(observed, 0.0)
        if self.name == "log":
            return xp.log(mean / (count + self.offset)) ** 2
        own = count * xp.log(np.where(count > 0, count, 1.0) / mean)
        if self.name == "poisson":
            return 2 * (own + mean - count)
        return 2 * (own - (count + self.size) * xp.log1p((count - mean) / (mean + self.size)))

    def spread(self, fitted: np.ndarray) -> np.ndarray:
        """The standard deviation that the loss assumes of an observation, up to one factor."""
        mean = self._mean(fitted, np)
        if self.name in {"squared", "log"}:
            return mean if self.name == "log" else np.ones_like(mean)
        return np.sqrt(mean if self.name == "poisson" else mean + mean**2 / self.size)

    def residuals(self, fitted: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives in the fitted values."""
        with np.errstate(all="ignore"):
            gap = (
                fitted - observed
                if self.name == "squared"
                else np.maximum(fitted, 0) - np.maximum(observed, 0)
            )
            residuals = np.sign(gap) * np.sqrt(np.maximum(self.deviance(fitted, observed), 0.0))
            slope = 1 / self.spread(fitted)
            if self.name not in {"squared", "log"}:
                slope = np.where(np.abs(residuals) > 1e-3, gap * slope**2 / residuals, slope)
        return residuals, slope

    def with_best_size(self, fitted: np.ndarray, observed: np.ndarray) -> "Loss":
        """For the negative binomial, the loss at the most likely k."""
        if self.name != "negative-binomial":
            return self
        from scipy.special import gammaln

        k = np.geomspace(0.1, 1e5, 140)[:, None]
        mean, count = self._mean(fitted, np), np.maximum(observed, 0.0)
        likelihood = (
            gammaln(count + k)
            - gammaln(k)
            - k * np.log1p(mean / k)
            + count * np.log(mean / (mean + k))
        )
        return Loss(self.name, self.offset, float(k[np.argmax(likelihood.sum(axis=1)), 0]))

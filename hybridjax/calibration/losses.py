"""Likelihoods in the form that Gauss–Newton needs: residuals whose squares add up to the deviance.

The deviances and variance functions are those of McCullagh & Nelder 1989, in NumPy or in JAX.
`derived_loss.py` puts a user's `AbstractLikelihood` in the same form.
"""

import abc
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Float
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlogy

from ..aliases import ArrayLibrary, Numbers
from .constants import ROBUST_SIZE

Values = Float[np.ndarray, " time"]
"""A number for each time of a series."""

LEAST_MEAN = 1e-6
"""The least mean of a count, as a share of the loss's offset. It keeps the logarithm finite."""


class Residuals(NamedTuple):
    values: Values
    slopes: Values
    """The derivative of each in its fitted value."""


def offset_for(observed: Values) -> float:
    """One case, or less for a series of shares."""
    return min(1.0, 0.01 * float(np.abs(observed).max(initial=0.0))) or 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class AbstractLoss(abc.ABC):
    """How far fitted values are from observed ones.

    Attributes:
        name: What `Observation(loss=...)` and `Fit.losses` call it.
        offset: Added inside logarithms, so that zeros count.
        trials: Each row's denominator, if it has one.
    """

    name: str
    offset: float = 1.0
    trials: Numbers = None

    reads_negatives_as_zero: ClassVar[bool] = False
    has_scale: ClassVar[bool] = False
    """Whether it leaves the size of the noise open, as a Gaussian does."""

    @abc.abstractmethod
    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        """Twice the log likelihood that each value loses, beside a perfect fit."""

    @abc.abstractmethod
    def spread(self, fitted: Values) -> Values:
        """One over the root of Fisher's information: the standard deviation at a scale of 1."""

    @abc.abstractmethod
    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        """With their constants."""

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        """The signed square roots of the deviance."""
        with np.errstate(all="ignore"):
            error = np.maximum(fitted, 0) - np.maximum(observed, 0)
            values = np.sign(error) * np.sqrt(np.maximum(self.deviance(fitted, observed), 0.0))
            # The slope is 0 / 0 at a perfect fit, so its limit serves near one.
            limit = 1 / self.spread(fitted)
            return Residuals(values, np.where(abs(values) > 1e-3, error * limit**2 / values, limit))

    def estimated(self, fitted: Values, observed: Values, leverages: Numbers = 0.0) -> Self:
        """The loss with the nuisance values that suit these rows."""
        return self

    def _mean(self, fitted: Numbers, xp: ArrayLibrary = np) -> Numbers:
        return xp.maximum(fitted, 0.0) + self.offset * LEAST_MEAN


@register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SquaredLoss(AbstractLoss):
    """Gaussian noise of one size."""

    name: str = "squared"

    has_scale = True

    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        return (fitted - observed) ** 2

    def spread(self, fitted: Values) -> Values:
        return np.ones_like(fitted)

    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        return _gaussian(fitted - observed, scale)

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        return Residuals(fitted - observed, np.ones_like(fitted))


@register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class LogLoss(AbstractLoss):
    """Gaussian noise in the logarithms."""

    name: str = "log"

    reads_negatives_as_zero = True
    has_scale = True

    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        return self._log_ratio(fitted, observed, xp) ** 2

    def spread(self, fitted: Values) -> Values:
        return np.maximum(fitted, 0.0) + self.offset

    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        """Of the observations, and not of their logarithms, so that losses can be compared."""
        of_logs = _gaussian(self._log_ratio(fitted, observed, np), scale)
        return of_logs - np.log(self.spread(observed))

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        with np.errstate(all="ignore"):
            return Residuals(self._log_ratio(fitted, observed, np), 1 / self.spread(fitted))

    def _log_ratio(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary) -> Numbers:
        mean = xp.maximum(fitted, 0.0) + self.offset
        return xp.log(mean / (xp.maximum(observed, 0.0) + self.offset))


@register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonLoss(AbstractLoss):
    name: str = "poisson"

    reads_negatives_as_zero = True

    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        mean, count = self._mean(fitted, xp), xp.maximum(observed, 0.0)
        return 2 * (_count_log_ratio(count, mean, xp) + mean - count)

    def spread(self, fitted: Values) -> Values:
        return np.sqrt(self._mean(fitted))

    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        mean, count = self._mean(fitted), np.maximum(observed, 0.0)
        return count * np.log(mean) - mean - gammaln(count + 1)


@register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class NegativeBinomialLoss(AbstractLoss):
    name: str = "negative-binomial"
    size: float = ROBUST_SIZE
    """The k in variance = mean + mean² / k."""

    reads_negatives_as_zero = True

    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        mean, count = self._mean(fitted, xp), xp.maximum(observed, 0.0)
        shifted = (count + self.size) * xp.log1p((count - mean) / (mean + self.size))
        return 2 * (_count_log_ratio(count, mean, xp) - shifted)

    def spread(self, fitted: Values) -> Values:
        mean = self._mean(fitted)
        return np.sqrt(mean + mean**2 / self.size)

    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        mean, count, k = self._mean(fitted), np.maximum(observed, 0.0), self.size
        ways = gammaln(count + k) - gammaln(k) - gammaln(count + 1)
        return ways - k * np.log1p(mean / k) - count * np.log1p(k / mean)

    def estimated(self, fitted: Values, observed: Values, leverages: Numbers = 0.0) -> Self:
        """By the adjusted profile likelihood of Cox & Reid 1987: l(k) + Σ leverage × log sd(k).

        The second term restores the noise that the fit has absorbed.
        """

        def cost(log_size: float) -> float:
            loss = replace(self, size=np.exp(log_size))
            absorbed = leverages * np.log(loss.spread(fitted))
            return -np.sum(loss.log_densities(fitted, observed) + absorbed)

        found = minimize_scalar(cost, bounds=np.log([0.05, 1e7]), options={"xatol": 3e-3})
        return replace(self, size=float(np.exp(found.x)))  # pyright: ignore[reportAttributeAccessIssue]


@register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class BinomialLoss(AbstractLoss):
    """The fitted value is the expected count: the trials times the model's share."""

    name: str = "binomial"

    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        hits = _count_log_ratio(observed, self._mean(fitted, xp), xp)
        misses = _count_log_ratio(self.trials - observed, self._mean(self.trials - fitted, xp), xp)
        # Past a share of 1 this keeps rising, which leads a search back.
        return 2 * (hits + misses + xp.maximum(fitted - self.trials, 0.0))

    def spread(self, fitted: Values) -> Values:
        return np.sqrt(self._mean(fitted) * self._mean(self.trials - fitted) / self.trials)

    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        trials, misses = self.trials, self.trials - observed
        ways = -np.log1p(trials) - betaln(observed + 1, misses + 1)
        highest = ways + xlogy(observed, observed / trials) + xlogy(misses, misses / trials)
        return highest - self.deviance(fitted, observed) / 2


def _gaussian(errors: Values, scale: Numbers) -> Values:
    return -((errors / scale) ** 2) / 2 - np.log(scale * np.sqrt(2 * np.pi))


def _count_log_ratio(count: Numbers, mean: Numbers, xp: ArrayLibrary) -> Numbers:
    """`count * log(count / mean)`, which is 0 for a count of 0."""
    return count * xp.log(xp.where(count > 0, count, 1.0) / mean)


LOSSES: dict[str, AbstractLoss] = {
    loss.name: loss
    for loss in (SquaredLoss(), LogLoss(), PoissonLoss(), NegativeBinomialLoss(), BinomialLoss())
}

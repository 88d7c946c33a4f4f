"""Likelihoods in the form that Gauss–Newton needs: residuals whose squares add up to the deviance.

The built-in ones have closed forms in NumPy. They are plain dataclasses, as every step of a fit
calls them, and a call to a method of an Equinox module costs more than their arithmetic.
`derived_loss.py` puts a user's `AbstractLikelihood` in the same form.
"""

import abc
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, final

import numpy as np
from jaxtyping import Float

from ..aliases import ArrayLibrary, Numbers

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
    return min(1.0, 0.01 * float(observed.max()))


@dataclass(frozen=True, eq=False, kw_only=True)
class AbstractLoss(abc.ABC):
    """How far fitted values are from observed ones.

    Attributes:
        name: What `Observation(loss=...)` and `Fit.losses` call it.
        offset: Added inside logarithms, so that zeros count.
    """

    name: str
    offset: float = 1.0

    reads_negatives_as_zero: ClassVar[bool] = False
    can_be_whitened: ClassVar[bool] = True
    """Whether a forecast may treat its residuals as an AR(1) process."""
    least_scale: ClassVar[float] = 0.0
    """The least standard deviation to assume of its residuals when no fit has measured it."""

    @abc.abstractmethod
    def deviance(self, fitted: Numbers, observed: Values, xp: ArrayLibrary = np) -> Numbers:
        """Twice the log likelihood that each value loses, beside a perfect fit. NUTS traces it."""

    @abc.abstractmethod
    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        """The signed square roots of the deviance."""

    @abc.abstractmethod
    def spread(self, fitted: Values) -> Values:
        """The standard deviation that the loss assumes of an observation, up to one factor."""

    def working_residuals(self, fitted: Values, observed: Values) -> Residuals:
        """Those that measure the noise, and so set a series' weight and the intervals."""
        return self.residuals(fitted, observed)

    def for_series(self, observed: Values) -> Self:
        return replace(self, offset=offset_for(observed))

    def for_forecasts(self) -> "AbstractLoss":
        return self

    def estimated(self, fitted: Values, observed: Values) -> Self:
        """The loss with the nuisance values that suit these residuals."""
        return self

    def is_close_to(self, other: "AbstractLoss") -> bool:
        """Whether the nuisance values differ too little to be worth another round of fitting."""
        return True


@final
@dataclass(frozen=True, eq=False, kw_only=True)
class SquaredLoss(AbstractLoss):
    """Gaussian noise of one size."""

    name: str = "squared"

    def deviance(self, fitted: Numbers, observed: Values, xp: ArrayLibrary = np) -> Numbers:
        return (fitted - observed) ** 2

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        return Residuals(fitted - observed, np.ones_like(fitted))

    def spread(self, fitted: Values) -> Values:
        return np.ones_like(fitted)

    def for_forecasts(self) -> AbstractLoss:
        """Errors grow with the counts, so a squared loss would let old peaks decide the present."""
        return LogLoss(offset=self.offset)


@final
@dataclass(frozen=True, eq=False, kw_only=True)
class LogLoss(AbstractLoss):
    """Gaussian noise in the logarithms."""

    name: str = "log"

    reads_negatives_as_zero = True

    def deviance(self, fitted: Numbers, observed: Values, xp: ArrayLibrary = np) -> Numbers:
        return self._log_ratio(fitted, observed, xp) ** 2

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        with np.errstate(all="ignore"):
            return Residuals(self._log_ratio(fitted, observed, np), 1 / self.spread(fitted))

    def spread(self, fitted: Values) -> Values:
        return np.maximum(fitted, 0.0) + self.offset

    def _log_ratio(self, fitted: Numbers, observed: Values, xp: ArrayLibrary) -> Numbers:
        mean = xp.maximum(fitted, 0.0) + self.offset
        count = np.maximum(observed, 0.0) + self.offset
        return xp.log(mean / count)


class AbstractCountLoss(AbstractLoss):
    """A law for counts whose mean is the fitted value, and whose variance is `spread` squared."""

    reads_negatives_as_zero = True
    # Counts are at least as noisy as Poisson's law, however smooth a running total looks.
    least_scale = 1.0

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        with np.errstate(all="ignore"):
            error = np.maximum(fitted, 0) - np.maximum(observed, 0)
            deviance = np.maximum(self.deviance(fitted, observed), 0.0)
            values = np.sign(error) * np.sqrt(deviance)
            # The slope is 0 / 0 at a perfect fit, so its limit serves near one.
            limit = 1 / self.spread(fitted)
            slopes = np.where(np.abs(values) > 1e-3, error * limit**2 / values, limit)
        return Residuals(values, slopes)

    def _mean(self, fitted: Numbers, xp: ArrayLibrary = np) -> Numbers:
        return xp.maximum(fitted, 0.0) + self.offset * LEAST_MEAN


def _count_log_ratio(count: Values, mean: Numbers, xp: ArrayLibrary) -> Numbers:
    """`count * log(count / mean)`, which is 0 for a count of 0."""
    return count * xp.log(np.where(count > 0, count, 1.0) / mean)


@final
@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonLoss(AbstractCountLoss):
    name: str = "poisson"

    def deviance(self, fitted: Numbers, observed: Values, xp: ArrayLibrary = np) -> Numbers:
        mean = self._mean(fitted, xp)
        count = np.maximum(observed, 0.0)
        return 2 * (_count_log_ratio(count, mean, xp) + mean - count)

    def spread(self, fitted: Values) -> Values:
        return np.sqrt(self._mean(fitted))


@final
@dataclass(frozen=True, eq=False, kw_only=True)
class NegativeBinomialLoss(AbstractCountLoss):
    name: str = "negative-binomial"
    size: float = 10.0
    """The k in variance = mean + mean² / k."""

    def deviance(self, fitted: Numbers, observed: Values, xp: ArrayLibrary = np) -> Numbers:
        mean = self._mean(fitted, xp)
        count = np.maximum(observed, 0.0)
        shifted = (count + self.size) * xp.log1p((count - mean) / (mean + self.size))
        return 2 * (_count_log_ratio(count, mean, xp) - shifted)

    def spread(self, fitted: Values) -> Values:
        mean = self._mean(fitted)
        return np.sqrt(mean + mean**2 / self.size)

    def estimated(self, fitted: Values, observed: Values) -> Self:
        """The loss at the most likely k on a grid."""
        from scipy.special import gammaln

        sizes = np.geomspace(0.1, 1e5, 140)
        k = sizes[:, None]
        mean = self._mean(fitted)
        count = np.maximum(observed, 0.0)
        log_densities = (
            gammaln(count + k)
            - gammaln(k)
            - k * np.log1p(mean / k)
            + count * np.log(mean / (mean + k))
        )
        best = np.argmax(log_densities.sum(axis=1))
        return replace(self, size=float(sizes[best]))

    def is_close_to(self, other: AbstractLoss) -> bool:
        return isinstance(other, NegativeBinomialLoss) and abs(self.size / other.size - 1) < 0.2


LOSSES: dict[str, AbstractLoss] = {
    loss.name: loss for loss in (SquaredLoss(), LogLoss(), PoissonLoss(), NegativeBinomialLoss())
}

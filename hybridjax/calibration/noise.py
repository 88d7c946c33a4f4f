"""What residuals say of the noise: its size, its growth with the signal and its autocorrelation."""

from dataclasses import dataclass

import numpy as np

from .losses import AbstractLoss, Values

_HIGHEST_CORRELATION = 0.995
_FEWEST_EFFECTIVE_VALUES = 40
_TINY = 1e-300


@dataclass(frozen=True)
class Noise:
    """The weight of one series in a fit.

    Attributes:
        loss: Turns errors into residuals.
        scale: The residuals' standard deviation.
        inflation: How many residuals are worth one independent one.
        autocorrelation: The share of the previous residual that is taken off each, in place of
            `inflation`.
    """

    loss: AbstractLoss
    scale: float
    inflation: float = 1.0
    autocorrelation: float = 0.0

    @classmethod
    def estimate(
        cls, loss: AbstractLoss, fitted: Values, observed: Values, whiten: bool = False
    ) -> "Noise":
        loss = loss.estimated(fitted, observed)
        residuals, slopes = loss.working_residuals(fitted, observed)
        # Data without noise must not weigh infinitely.
        least_scale = 1e-6 * float(np.abs(observed * slopes).max())
        correlation = lag_correlation(residuals)
        if whiten and loss.can_be_whitened:
            scale = max(rms(whitened(residuals, correlation)), least_scale)
            return cls(loss, scale, autocorrelation=correlation)
        # Capped so that, while a fit is still poor, the prior cannot outweigh the data.
        most_inflation = max(len(observed) / _FEWEST_EFFECTIVE_VALUES, 1.0)
        inflation = min((1 + correlation) / (1 - correlation), most_inflation)
        return cls(loss, max(rms(residuals), least_scale), inflation)

    @property
    def weight(self) -> float:
        return 1 / (self.scale * self.inflation**0.5)

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Residuals, or the rows of their Jacobian, as they count in the fit."""
        with np.errstate(all="ignore"):
            if self.autocorrelation:
                rows = whitened(rows, self.autocorrelation)
            return self.weight * rows

    def is_close_to(self, other: "Noise") -> bool:
        """Whether the two differ too little to be worth another round of fitting."""
        return abs(self.weight / other.weight - 1) < 0.03 and self.loss.is_close_to(other.loss)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def whitened(rows: np.ndarray, correlation: float) -> np.ndarray:
    """The innovations of an AR(1) process."""
    first = rows[:1] * (1 - correlation**2) ** 0.5
    later = rows[1:] - correlation * rows[:-1]
    return np.concatenate([first, later])


def lag_correlation(residuals: Values) -> float:
    """The correlation of successive residuals, between 0 and nearly 1."""
    total = float(residuals @ residuals)
    if not total > 0:
        return 0.0
    correlation = residuals[1:] @ residuals[:-1] / total
    return float(np.clip(correlation, 0, _HIGHEST_CORRELATION))


@dataclass(frozen=True)
class ResidualModel:
    """AR(1) residuals, with the standard deviation `factor * (|fitted| + floor) ** power`.

    A loss assumes independent residuals of one size. Intervals use this model instead, so they stay
    honest when the loss is wrong about either.
    """

    factor: float
    power: float
    correlation: float
    floor: float

    @classmethod
    def estimate(cls, residuals: Values, fitted: Values, used: float) -> "ResidualModel":
        """`used` is the number of degrees of freedom that the fit spent on this series."""
        count = len(residuals)
        floor = 0.01 * float(np.abs(fitted).max()) + _TINY
        log_levels = np.log(np.abs(fitted) + floor)
        power, variance = _likeliest_power(residuals, log_levels)
        correlation = lag_correlation(residuals / np.exp(power * log_levels))

        # A fit soaks up slow noise first, which hides some of the variance and of the correlation.
        correlation += correlation * (1 - correlation) * used / count
        correlation = min(correlation, _HIGHEST_CORRELATION)
        most_lost = max(0.75 * count, min(used, count - 1))
        lost = min(used * (1 + correlation) / (1 - correlation), most_lost)
        factor = float(np.sqrt(variance * count / (count - lost)))
        return cls(factor, power, correlation, floor)

    def sd(self, fitted: Values) -> Values:
        return self.factor * (np.abs(fitted) + self.floor) ** self.power

    def covariance_through(self, jacobian: np.ndarray, fitted: Values) -> np.ndarray:
        """The covariance of `jacobian.T @ residuals`."""
        scaled = jacobian * self.sd(fitted)[:, None]
        # The sum of the rows before each, weighted by their correlation with it.
        earlier = np.zeros_like(scaled)
        for row in range(1, len(scaled)):
            earlier[row] = self.correlation * (earlier[row - 1] + scaled[row - 1])
        cross = scaled.T @ earlier
        return scaled.T @ scaled + cross + cross.T


def _likeliest_power(residuals: Values, log_levels: Values) -> tuple[float, float]:
    """The power of the level that the residuals' size follows, and their variance without it."""
    has_enough = len(residuals) >= 30
    powers = np.linspace(-1, 1, 21) if has_enough else np.zeros(1)
    variances = np.mean(residuals**2 / np.exp(2 * powers[:, None] * log_levels), axis=1) + _TINY
    minus_log_likelihoods = np.log(variances) / 2 + powers * log_levels.mean()
    best = np.argmin(minus_log_likelihoods)
    return float(powers[best]), float(variances[best])

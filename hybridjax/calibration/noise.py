"""What the residuals say about the noise: its size, how it grows with the signal, and its memory."""

from dataclasses import dataclass

import numpy as np

from .losses import Loss

_HIGHEST_CORRELATION = 0.995


@dataclass(frozen=True)
class Noise:
    """The weight of one series in a fit.

    Attributes:
        loss: Turns errors into residuals.
        scale: The residuals' standard deviation.
        inflation: How many residuals are worth one independent one.
        memory: The share of the previous residual that is taken off each, in place of `inflation`.
    """

    loss: Loss
    scale: float
    inflation: float = 1.0
    memory: float = 0.0

    @property
    def weight(self) -> float:
        return 1 / (self.scale * self.inflation**0.5)

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.weight * (whitened(rows, self.memory) if self.memory else rows)

    @classmethod
    def estimate(
        cls, loss: Loss, fitted: np.ndarray, observed: np.ndarray, whiten: bool = False
    ) -> "Noise":
        loss = loss.with_best_size(fitted, observed)
        residuals, slope = loss.residuals(fitted, observed)
        least = 1e-6 * float(
            np.abs(observed * slope).max()
        )  # data without noise must not weigh infinitely
        correlation = lag_correlation(residuals)
        if whiten:
            return cls(loss, max(rms(whitened(residuals, correlation)), least), memory=correlation)
        # Capped so that, while a fit is still poor, the prior cannot outweigh the data.
        inflation = min((1 + correlation) / (1 - correlation), max(len(observed) / 40, 1.0))
        return cls(loss, max(rms(residuals), least), inflation)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def whitened(rows: np.ndarray, correlation: float) -> np.ndarray:
    """The innovations of an AR(1) process."""
    return np.concatenate(
        [rows[:1] * (1 - correlation**2) ** 0.5, rows[1:] - correlation * rows[:-1]]
    )


def lag_correlation(residuals: np.ndarray) -> float:
    """The correlation of successive residuals, between 0 and nearly 1."""
    total = float(residuals @ residuals)
    return (
        float(np.clip(residuals[1:] @ residuals[:-1] / total, 0, _HIGHEST_CORRELATION))
        if total > 0
        else 0.0
    )


@dataclass(frozen=True)
class Scatter:
    """A model of the residuals themselves: standard deviation `factor * level ** power`, and AR(1) memory.

    A loss assumes independent residuals of one size. Intervals use this model instead, so they stay
    honest when the loss is wrong about either.
    """

    factor: float
    power: float
    correlation: float
    floor: float

    @classmethod
    def estimate(cls, residuals: np.ndarray, fitted: np.ndarray, used: float) -> "Scatter":
        """`used` is the number of degrees of freedom that the fit spent on this series."""
        count, floor = len(residuals), 0.01 * float(np.abs(fitted).max()) + 1e-300
        levels = np.log(np.abs(fitted) + floor)
        powers = np.linspace(-1, 1, 21) if count >= 30 else np.zeros(1)
        variances = np.mean(residuals**2 / np.exp(2 * powers[:, None] * levels), axis=1) + 1e-300
        best = int(np.argmin(np.log(variances) / 2 + powers * levels.mean()))
        correlation = lag_correlation(residuals / np.exp(powers[best] * levels))
        # A fit soaks up slow noise first, which hides some of both the variance and the correlation.
        correlation = min(
            correlation + correlation * (1 - correlation) * used / count, _HIGHEST_CORRELATION
        )
        lost = min(
            used * (1 + correlation) / (1 - correlation), max(0.75 * count, min(used, count - 1))
        )
        return cls(
            float(np.sqrt(variances[best] * count / (count - lost))),
            float(powers[best]),
            correlation,
            floor,
        )

    def sd(self, fitted: np.ndarray) -> np.ndarray:
        return self.factor * (np.abs(fitted) + self.floor) ** self.power

    def through(self, sensitivity: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """The covariance of `sensitivity.T @ residuals`."""
        scaled = sensitivity * self.sd(fitted)[:, None]
        earlier = np.zeros_like(scaled)
        for row in range(1, len(scaled)):
            earlier[row] = self.correlation * (earlier[row - 1] + scaled[row - 1])
        cross = scaled.T @ earlier
        return scaled.T @ scaled + cross + cross.T

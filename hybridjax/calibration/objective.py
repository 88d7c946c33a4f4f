"""The least-squares problem of a fit: weighted residuals of every series, then those of the prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .curves import Curves
from .free import Point
from .losses import Loss
from .noise import Noise

_WARM_UP_ERROR = 0.05
_ANCHOR_SD = 0.05


@dataclass(frozen=True, eq=False)
class Objective:
    """Half the sum of the squared residuals is the cost.

    Attributes:
        observed: For each series, the values in use: its first ones, or all.
        prior: Whether the prior counts.
        walk: For forecasts. Each piecewise value's prior is then a random walk with steps of this standard
            deviation, and the residuals are whitened.
        anchor: With a walk, where the constants are held. Left free, they would drift to wherever the walk's
            steps come out smallest, such as a fast recovery that small changes in β suffice to offset.
    """

    curves: Curves
    observed: tuple[np.ndarray, ...]
    noise: tuple[Noise, ...]
    prior: bool
    walk: float | None = None
    anchor: np.ndarray | None = None

    @classmethod
    def warm_up(cls, curves: Curves, observed: Sequence[np.ndarray]) -> "Objective":
        """Log residuals, on which exponential growth is linear, so that a poor start is no trap."""
        losses = [Loss("log", 1e-3 * float(values.max())) for values in observed]
        return cls(
            curves, tuple(observed), tuple(Noise(loss, _WARM_UP_ERROR) for loss in losses), True
        )

    def rows(self) -> list[slice]:
        """Where the values in use lie among the curves."""
        pairs = zip(self.curves.slices, self.observed, strict=True)
        return [slice(rows.start, rows.start + len(values)) for rows, values in pairs]

    def reweighted(self, point: Point, losses: Sequence[Loss] | None = None) -> "Objective":
        """With the noise that the residuals at `point` suggest."""
        fitted = self.curves(point)[0]
        parts = zip(
            losses or [noise.loss for noise in self.noise], self.rows(), self.observed, strict=True
        )
        whiten = self.walk is not None
        return replace(
            self,
            noise=tuple(Noise.estimate(loss, fitted[at], seen, whiten) for loss, at, seen in parts),
        )

    def by_series(
        self, point: Point, moving: bool = False, curve: Any = None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each series' unweighted residuals, and their Jacobian."""
        fitted, jacobian = curve or self.curves(point, moving)
        found = []
        for noise, rows, observed in zip(self.noise, self.rows(), self.observed, strict=True):
            residuals, slope = noise.loss.residuals(fitted[rows], observed)
            with np.errstate(all="ignore"):
                found.append((residuals, slope[:, None] * jacobian[rows]))
        return found

    def prior_terms(self, point: Point, moving: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The prior as residuals, and their Jacobian. Breaks have no prior."""
        centre, sd = (
            row.on(point.breaks).flat(False) for row in (self.curves.centre, self.curves.prior_sd)
        )
        if self.anchor is not None:
            centre[: len(self.anchor)], sd[: len(self.anchor)] = self.anchor, _ANCHOR_SD
        matrix = np.diag(1 / sd)
        if self.walk is not None:
            width = point.pieces.shape[1]
            later = np.arange(len(point.constants) + width, len(sd))
            matrix[later, later], matrix[later, later - width] = 1 / self.walk, -1 / self.walk
        residuals = matrix @ (point.flat(False) - centre)
        return residuals, np.pad(matrix, ((0, 0), (0, len(point.breaks) * moving)))

    def __call__(
        self, point: Point, moving: bool = False, curve: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """All residuals, and their Jacobian. Pass `curve` if the curves at `point` are already known."""
        parts = zip(self.noise, self.by_series(point, moving, curve), strict=True)
        terms = [
            (noise.weighted(residuals), noise.weighted(jacobian))
            for noise, (residuals, jacobian) in parts
        ]
        terms += [self.prior_terms(point, moving)] if self.prior else []
        return np.concatenate([r for r, _ in terms]), np.concatenate([j for _, j in terms])

    def cost(self, point: Point) -> float:
        residuals = self(point)[0]
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(residuals @ residuals / 2, nan=np.inf, posinf=np.inf))

"""Minus the log posterior at one value of the unknowns, with its derivatives.

    cost = ½ Σ (weighted deviance residuals)² + ½ Σ (the prior's rows)²

This is NumPy round the compiled model, so new weights compile nothing. `density.py` has the same
sum in JAX, for Optax and for samplers.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..errors import ComputationError
from .arrow import ByBlock, Gaussian
from .data.observations import Series, last_time
from .forward import Forward, Slopes, Tracks
from .layout import Layout
from .losses import Residuals, Values
from .noise import Noise
from .prior import Prior
from .unknowns import Point

T = TypeVar("T")


class _once(Generic[T]):
    """As `cached_property`, whose lock in Python 3.11 would make threads wait for each other."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function = function

    def __get__(self, instance: object, _: object = None) -> T:
        value = vars(instance)[self.function.__name__] = self.function(instance)
        return value


class Pin(NamedTuple):
    """One more row, `row @ unknowns[block] − target`, which holds a value for its profile."""

    block: int
    row: np.ndarray
    target: float


@dataclass(frozen=True, eq=False)
class Objective:
    """Each list has an entry for each series. All is computed when it is first asked for.

    Attributes:
        volume_slope: A linear term of the cost. See `solve.volume_slope`.
    """

    forward: Forward
    layout: Layout
    prior: Prior
    unknowns: ByBlock
    noises: Sequence[Noise] = ()
    volume_slope: ByBlock | float = 0.0
    pin: Pin | None = None

    @classmethod
    def at_start(cls, forward: Forward, layout: Layout) -> "Objective":
        prior = Prior.of(forward, layout)
        start = forward.unknowns.row_of(lambda unknown: unknown.coordinate(unknown.start))
        return cls(forward, layout, prior, prior.unknowns_at(start.on(layout.breaks)))

    def at(self, point: Point, moving: bool = False) -> "Objective":
        """At another point, whose breaks may differ if the prior is not learnt."""
        moving = moving and len(point.breaks) > 0
        prior, layout = self.prior, replace(self.layout, breaks=point.breaks)
        if moving != prior.moving or not np.array_equal(point.breaks, prior.centre.breaks):
            fresh = Prior.of(self.forward, layout, moving)
            prior = replace(fresh, strength=prior.strength, held=prior.held)
        return replace(self, layout=layout, prior=prior, unknowns=prior.unknowns_at(point))

    def refined(self, rtol: float) -> "Objective":
        """Itself if the solver's steps are short enough, and else with nothing that they gave."""
        return replace(self) if self.forward.refine(self.point, self.series, rtol) else self

    def with_fixed_breaks(self) -> "Objective":
        return self.at(self.point) if self.prior.moving else self

    def moved(self, shift: ByBlock) -> "Objective":
        return replace(self, unknowns=self.unknowns + shift)

    def with_prior(self, **changes: Any) -> "Objective":
        return replace(self, prior=replace(self.prior, **changes))

    def with_volume_slope(self, slope: ByBlock) -> "Objective":
        """It keeps all that has been computed, none of which depends on the slope."""
        changed = copy.copy(self)
        vars(changed).update(volume_slope=slope)
        return changed

    def relearnt(self, near: "Objective | None" = None) -> "Objective":
        """With the noise and the spreads that suit this point. `near` lends its curvature."""
        near = near or self
        by_series = zip(self.noises, self.fitted, near.leverages, strict=True)
        noises = [noise.estimated(fitted, leverages) for noise, fitted, leverages in by_series]
        return replace(self, noises=noises, prior=self.prior.learnt(self.unknowns, near.gaussian))

    @property
    def series(self) -> list[Series]:
        return [noise.series for noise in self.noises]

    def block_of(self, series: Series) -> int:
        return series.region or 0 if len(self.unknowns) > 1 else 0

    def read(self, series: Series) -> Values:
        return self.forward.read(self.tracks, series)

    def read_slopes(self, series: Series) -> np.ndarray:
        """The derivatives of its rows in its block's unknowns."""
        return self.prior.in_unknowns(self.forward.read(self.slopes, series))

    @_once
    def point(self) -> Point:
        return self.prior.point(self.unknowns)

    @_once
    def tracks(self) -> Tracks:
        return self.forward.tracks(self.point)

    @_once
    def slopes(self) -> Slopes:
        return self.forward.slopes(self.point, self.prior.directions)

    @_once
    def fitted(self) -> list[Values]:
        """The model's own values, without weekday effects."""
        return [self.read(series) for series in self.series]

    @_once
    def fitted_slopes(self) -> list[np.ndarray]:
        return [self.read_slopes(series) for series in self.series]

    @_once
    def _unweighted(self) -> list[Residuals]:
        pairs = zip(self.noises, self.fitted, strict=True)
        return [one.loss.residuals(one.effects * own, one.series.values) for one, own in pairs]

    @_once
    def residuals(self) -> list[Values]:
        pairs = zip(self.noises, self._unweighted, strict=True)
        with np.errstate(all="ignore"):
            return [noise.weighted(own.values) for noise, own in pairs]

    def jacobians(self) -> list[np.ndarray]:
        """Of the residuals."""
        if all(noise.has_outliers or noise.loss.has_scale for noise in self.noises):
            return self.information
        all_slopes = self.fitted_slopes  # first, since the fitted values come with them
        by_series = zip(self.noises, self._unweighted, all_slopes, strict=True)
        with np.errstate(all="ignore"):
            return [n.weighted((n.effects * r.slopes)[:, None] * rows) for n, r, rows in by_series]

    @_once
    def information(self) -> list[np.ndarray]:
        """Rows J, such that JᵀJ is Fisher's information."""
        by_series = zip(self.noises, self.fitted_slopes, self.fitted, strict=True)
        with np.errstate(all="ignore"):
            return [one.weighted(one.information(f)[:, None] * rows) for one, rows, f in by_series]

    @_once
    def prior_residuals(self) -> ByBlock:
        return self.unknowns @ self.prior.rows.T * self.prior.weights(in_cost=True)

    def _pin_residual(self) -> float:
        return self.pin.row @ self.unknowns[self.pin.block] - self.pin.target if self.pin else 0.0

    @property
    def block_costs(self) -> np.ndarray:
        """One is infinite where the model cannot be solved."""
        with np.errstate(all="ignore"):
            squares = np.sum(self.prior_residuals**2, axis=1)
            for series, own in zip(self.series, self.residuals, strict=True):
                squares[self.block_of(series)] += own @ own
            if self.pin:
                squares[self.pin.block] += self._pin_residual() ** 2
            costs = squares / 2 + np.sum(self.volume_slope * self.unknowns, axis=1)
        return np.where(np.isfinite(costs), costs, np.inf)

    @property
    def cost(self) -> float:
        return float(self.block_costs.sum())

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """All the residuals of a problem of one block, and their Jacobian."""
        rows = [*self.jacobians(), self.prior.rows * self.prior.weights(in_cost=True).T]
        rows.append(self.pin.row if self.pin else np.zeros(len(self.prior.rows)))
        residuals = [*self.residuals, self.prior_residuals[0], self._pin_residual()]
        return np.hstack(residuals), np.vstack(rows)

    @_once
    def gradient(self) -> ByBlock:
        found = self.prior_residuals * self.prior.weights(in_cost=True) @ self.prior.rows
        if self.pin:
            found[self.pin.block] += self._pin_residual() * self.pin.row
        return found + self.summed(self.jacobians(), self.residuals)

    def summed(self, jacobians: Sequence[np.ndarray], residuals: Sequence[Values]) -> ByBlock:
        """Jᵀr for each block."""
        found = np.zeros_like(self.unknowns)
        for series, jacobian, own in zip(self.series, jacobians, residuals, strict=True):
            found[self.block_of(series)] += own @ jacobian
        return found

    def gaussian_of(self, jacobians: Sequence[np.ndarray], prior_share: float = 1.0) -> Gaussian:
        if not all(np.isfinite(jacobian).all() for jacobian in jacobians):
            raise ComputationError(
                f"The model cannot be fitted to the data up to time {last_time(self.series):g}: "
                "its state is not finite. Check the starting values, or set tighter bounds."
            )
        weights = self.prior.weights(in_cost=False) * prior_share**0.5
        by_block = [[self.prior.rows * own[:, None]] for own in weights]
        for series, jacobian in zip(self.series, jacobians, strict=True):
            by_block[self.block_of(series)].append(jacobian)
        if self.pin:
            by_block[self.pin.block].append(self.pin.row)
        return Gaussian.of([np.vstack(rows) for rows in by_block], self.prior.own)

    @_once
    def gaussian(self) -> Gaussian:
        """Its precision is Fisher's information plus the prior's."""
        return self.gaussian_of(self.information)

    @_once
    def leverages(self) -> list[Values]:
        """The diagonal of the hat matrix: how far the fit follows each row, from 0 to 1."""
        pairs = zip(self.series, self.information, strict=True)
        return [self.gaussian.variances(self.block_of(series), rows) for series, rows in pairs]

    def newton_step(self) -> tuple[ByBlock, float]:
        """The step, and its length in standard deviations for each unknown."""
        gaussian, gradient = self.gaussian, self.gradient + self.volume_slope
        shift = -gaussian.solved(gradient)
        return shift, float(np.sqrt(abs(np.sum(shift * gradient)) / self.prior.counts.sum()))

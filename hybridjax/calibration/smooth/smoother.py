"""The search of a smooth fit: Gauss–Newton, with the spreads and the noise learnt between steps.

A small change in early growth moves every later count, so the search takes in the data a stretch at
a time, and bends each step until the curves follow their own linear forecast.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError, InputError
from ..curves import MOST_SUBSTEPS, Curves
from ..observations import Series, last_time
from .arrow import ByBlock, Posterior
from .reporting import Reporting
from .spreads import Spreads
from .structure import Structure
from .tracks import Slopes, Totals, Tracks

_MOST_DIRECTIONS = 5000
_MOST_STRETCHES = 30
_STEPS_A_STRETCH = 5
"""How many of a walk's steps the first search takes in at once."""
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)
_BENDS = 3
_STEPS_A_TILT = 3
_MOST_TILTED = 12
_PROBE = 1e-3
_NARROW = 0.6
"""A prior that is narrower holds a constant well enough while the data are first taken in."""
_SETTLED = 0.03
"""The search ends when a step moves the unknowns by so many standard deviations, on average."""


class _Linear(NamedTuple):
    """The problem at the present unknowns. Each list has an entry for each series."""

    fitted: list[np.ndarray]
    weights: list[np.ndarray]
    """The slope of each residual in the logarithm of its fitted value."""
    log_slopes: list[np.ndarray]
    jacobians: list[np.ndarray]
    """Of the weighted residuals."""
    posterior: Posterior


class Smoother:
    """Attributes:
    reportings: For each series, its rows so far, and how they are weighted.
    tilt: A slope that is added to the cost. See `_tilted`.
    totals: The tracks at `unknowns`, and `slopes` their derivatives when they were last taken.
    """

    def __init__(
        self, curves: Curves, breaks: np.ndarray, every: float | None, prior: bool = True
    ) -> None:
        self.curves = curves
        self.every = every
        self.tracks = Tracks(curves, curves.centre.on(breaks))
        self.by_region = self.tracks.keeps_regions_apart()
        self.structure = Structure.of(curves, breaks, every, self.by_region, prior)
        if len(self.structure.directions) > _MOST_DIRECTIONS:
            raise InputError(
                f"The fit has {len(self.structure.directions):,} free values that act together; "
                f"the limit is {_MOST_DIRECTIONS:,}. Use longer steps, or regions with no travel "
                "between them and a series each."
            )
        blocks = len(curves.study.regions) if self.by_region else 1
        self.block_of = [region or 0 if self.by_region else 0 for region in self.tracks.region_of]
        self.spreads = Spreads(self.structure, blocks)
        self.unknowns: ByBlock = np.zeros((blocks, len(self.structure.prior)))
        self.tilt = np.zeros_like(self.unknowns)
        self.reportings: list[Reporting] = []
        self.reached = curves.start
        self.converged = False
        self.totals: Totals = self.tracks.totals(self.flat)
        self.slopes: Slopes
        self.linear: _Linear

    @property
    def flat(self) -> np.ndarray:
        return self.structure.flat(self.unknowns)

    def fit(self, series: Sequence[Series], for_forecasts: bool, most_steps: int) -> None:
        """From the last fit, which saw only earlier rows."""
        end = last_time(series)
        self.totals = self.tracks.totals(self.flat)
        stretch = max(
            _STEPS_A_STRETCH * (self.every or np.inf), (end - self.reached) / _MOST_STRETCHES
        )
        self.spreads.loosen(self.reached - 2 * (self.every or 0.0), end)
        if not self.reportings or end - self.reached > stretch:
            self._approach(series, min(stretch, end - self.reached))
        fitted = [self.read(self.totals, number, one) for number, one in enumerate(series)]
        self.reportings = [
            Reporting.first(one, own, for_forecasts).trusting(self.reached)
            for one, own in zip(series, fitted, strict=True)
        ]
        self.reached = end
        self.converged = False
        for count in range(most_steps):
            moved = self._step(tilts=count % _STEPS_A_TILT == 1)
            if moved < _SETTLED and count > 2 and not self._refine(1e-3):
                self.converged = self.tracks.substeps < MOST_SUBSTEPS
                return
            if count > 0:  # the first step only catches up with the new rows
                self._learn()

    def _approach(self, series: Sequence[Series], stretch: float) -> None:
        may_drift = bool((np.diag(self.structure.prior)[self.structure.rates] < 1 / _NARROW).any())
        first = max(self.reached, min(one.times[0] for one in series))
        end = last_time(series)
        for self.reached in np.append(np.arange(first + stretch, end, stretch), end):
            self.reportings = [Reporting.rough(one.until(self.reached)) for one in series]
            self._refine(0.05)
            for count in range(30):
                if self._step(may_drift and count % _STEPS_A_TILT == 1) < 0.3 and count:
                    break

    def _refine(self, rtol: float) -> bool:
        has_risen = self.tracks.refine(self.flat, self.reached, rtol)
        self.totals = self.tracks.totals(self.flat) if has_risen else self.totals
        return has_risen

    def read(self, tracks: np.ndarray, number: int, series: Series) -> np.ndarray:
        """The rows of a series from the totals, or their derivatives from the slopes."""
        own, at_times = self.tracks.of_series(tracks, number), self.tracks.at_times
        now = at_times(own, series.times)
        if series.starts is not None:
            return now - at_times(own, series.starts)
        if series.flows:  # the cases before the first report are taken as reported
            times, values = series.published
            return now - at_times(own, times[:1]) + (values[0] if now.ndim == 1 else 0.0)
        return now

    def _fitted(self, totals: Totals) -> list[np.ndarray]:
        """Above zero, so that they have logarithms."""
        return [
            np.maximum(self.read(totals, number, one.series), 0) + 1e-4 * one.loss.offset
            for number, one in enumerate(self.reportings)
        ]

    def _linearised(self, totals: Totals, all_slopes: Slopes) -> _Linear:
        fitted = self._fitted(totals)
        weights, log_slopes, jacobians = [], [], []
        by_block = [[self.structure.prior * row[:, None]] for row in self.spreads.weights]
        for number, (one, own) in enumerate(zip(self.reportings, fitted, strict=True)):
            slopes = self.structure.in_unknowns(self.read(all_slopes, number, one.series))
            weights.append(one.residuals(own).jacobian * own)
            log_slopes.append(slopes / own[:, None])
            jacobians.append(one.weighted(weights[-1][:, None] * log_slopes[-1]))
            by_block[self.block_of[number]].append(jacobians[-1])
        if not all(np.isfinite(jacobian).all() for jacobian in jacobians):
            raise ComputationError(
                f"The model cannot be fitted to the data up to time {self.reached:g}: its state is "
                "not finite. Check the starting values, or set tighter bounds."
            )
        posterior = Posterior.of([np.concatenate(rows) for rows in by_block], self.structure.own)
        return _Linear(fitted, weights, log_slopes, jacobians, posterior)

    def _residuals(self, unknowns: ByBlock, totals: Totals) -> tuple[list[np.ndarray], ByBlock]:
        """Those of each series, and those of the prior."""
        pairs = zip(self.reportings, self._fitted(totals), strict=True)
        with np.errstate(all="ignore"):
            of_series = [one.weighted(one.residuals(own).values) for one, own in pairs]
        return of_series, unknowns @ self.structure.prior.T * self.spreads.weights

    def _cost(self, unknowns: ByBlock, totals: Totals) -> float:
        of_series, of_prior = self._residuals(unknowns, totals)
        squares = sum(own @ own for own in of_series) + np.square(of_prior).sum()
        return squares / 2 + np.sum(self.tilt * unknowns)

    def _tilted(self) -> ByBlock:
        """The slope that keeps the constants from favouring the walk.

        At the posterior's peak, recovery would be as fast as can be, since small steps in
        transmission then suffice to follow any curve. But such a peak is narrow. So the constants
        are placed by the peak's whole mass: its height times its volume.
        """
        structure, posterior = self.structure, self.linear.posterior
        tilt = np.zeros_like(self.unknowns)
        if self.every is None or not 0 < len(structure.rates) <= _MOST_TILTED:
            return tilt
        shifts, gains = [], []
        for rate in structure.rates:
            push = np.zeros_like(tilt)
            push[0, rate] = 1.0
            shift = posterior.solved(push)
            shift *= _PROBE / np.sqrt(shift[0, rate])
            flat = structure.flat(self.unknowns + shift)
            slopes = self.tracks.slopes(flat, structure.directions)
            moved = self._linearised(self.tracks.totals(flat), slopes).posterior
            shifts.append(shift[0, structure.rates])
            gains.append(moved.log_volume() - posterior.log_volume())
        tilt[0, structure.rates] = -np.linalg.solve(shifts, gains)
        return tilt

    def _gradients(self, residuals: list[np.ndarray]) -> ByBlock:
        gradients = np.zeros_like(self.unknowns)
        for block, own, jacobian in zip(
            self.block_of, residuals, self.linear.jacobians, strict=True
        ):
            gradients[block] += own @ jacobian
        return gradients

    def _step(self, tilts: bool) -> float:
        """Returns how far it went, in standard deviations an unknown."""
        self.slopes = self.tracks.slopes(self.flat, self.structure.directions)
        self.linear = self._linearised(self.totals, self.slopes)
        self.tilt = self._tilted() if tilts else self.tilt
        of_series, of_prior = self._residuals(self.unknowns, self.totals)
        gradients = (
            self._gradients(of_series) + of_prior * self.spreads.weights @ self.structure.prior
        )
        gradients += self.tilt
        shift = -self.linear.posterior.solved(gradients)
        distance = np.sqrt(abs(np.sum(shift * gradients)) / self.spreads.counts.sum())
        # Where little is known, a Newton step may leave the range in which the model is sane.
        shift /= max(np.abs(self.structure.mixing @ shift.T).max(), 1.0)
        cost = self._cost(self.unknowns, self.totals)
        for length in _LENGTHS:
            unknowns, totals = self.bent(length * shift)
            if self._cost(unknowns, totals) < cost:
                self.unknowns, self.totals = unknowns, totals
                return distance
        return 0.0 if distance <= 3 * _SETTLED else distance  # a NaN has not settled

    def bent(self, shift: ByBlock, tolerance: float = _SETTLED / 3) -> tuple[ByBlock, Totals]:
        """The unknowns near this shift at which the curves are as its linear forecast says."""
        linear = self.linear
        aims = [
            np.log(fitted) + slopes @ shift[block]
            for fitted, slopes, block in zip(
                linear.fitted, linear.log_slopes, self.block_of, strict=True
            )
        ]
        unknowns = self.unknowns + shift
        best, least = (unknowns, self.totals * np.nan), np.inf
        for _ in range(_BENDS + 1):
            totals = self.tracks.totals(self.structure.flat(unknowns))
            misses = [
                one.weighted(weights * (np.log(fitted) - aim))
                for one, weights, fitted, aim in zip(
                    self.reportings, linear.weights, self._fitted(totals), aims, strict=True
                )
            ]
            gradients = self._gradients(misses)
            correction = linear.posterior.solved(gradients)
            miss = np.sum(correction * gradients)
            if not miss < least:
                break
            best, least = (unknowns, totals), miss
            if miss < tolerance**2 * self.spreads.counts.sum():
                break
            unknowns = unknowns - correction
        return best

    def _learn(self) -> None:
        posterior = self.linear.posterior
        self.spreads.learn(self.unknowns, posterior)
        self.reportings = [
            one.estimated(fitted, posterior.variances(block, jacobian))
            for one, fitted, block, jacobian in zip(
                self.reportings,
                self._fitted(self.totals),
                self.block_of,
                self.linear.jacobians,
                strict=True,
            )
        ]

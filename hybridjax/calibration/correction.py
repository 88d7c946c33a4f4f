"""A second-order correction, by which a step or a draw follows a curved ridge.

Where the data fix only a combination of values, such as β(1 − p), the points that fit lie on a
curved ridge, and a straight shift leaves it. Its linearised curves are still good ones. So it is
moved as little as will make the model give them: the idea of geodesic acceleration (Transtrum &
Sethna 2012), and of randomise-then-optimise (Bardsley et al. 2014).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrow import ByBlock
from .losses import Values
from .objective import Objective

_CHORD_STEPS = 4
_DAMPED_STEPS = 18


class Link(NamedTuple):
    """The scale on which curves are linearised: arcsinh(value / floor).

    That is the logarithm for a positive series, and nearly linear for one that changes sign.
    """

    floor: float

    @classmethod
    def of(cls, fitted: Values, one_case: float) -> "Link":
        largest = float(np.abs(fitted).max(initial=0.0))
        is_signed = fitted.min(initial=0.0) < -1e-6 * largest
        return cls(10 * largest if is_signed else 1e-4 * one_case)

    def __call__(self, values: Values) -> Values:
        return np.arcsinh(np.clip(values, -1e200, 1e200) / self.floor)

    def slope(self, values: Values) -> Values:
        return 1 / np.hypot(values, self.floor)


class Correction:
    """For shifts from one objective. Each list has an entry for each series."""

    def __init__(self, origin: Objective) -> None:
        self.origin = origin
        pairs = zip(origin.fitted, origin.series, strict=True)
        self.links = [Link.of(fitted, series.loss.offset) for fitted, series in pairs]
        self.linked = [link(f) for link, f in zip(self.links, origin.fitted, strict=True)]
        self.slopes = [link.slope(f) for link, f in zip(self.links, origin.fitted, strict=True)]
        by_series = zip(origin.noises, origin.fitted, self.slopes, strict=True)
        self.gains = [noise.information(fitted) / slope for noise, fitted, slope in by_series]

    def aims(self, shift: ByBlock) -> list[Values]:
        """The linearised curves, on the links' scales."""
        origin = self.origin
        by_series = zip(origin.series, self.linked, self.slopes, origin.fitted_slopes, strict=True)
        return [at + slope * (rows @ shift[origin.block_of(s)]) for s, at, slope, rows in by_series]

    def misses(self, trial: Objective, aims: Sequence[Values]) -> list[Values]:
        return [link(f) - aim for link, f, aim in zip(self.links, trial.fitted, aims, strict=True)]

    def chords(self, shift: ByBlock, tolerance: float) -> Iterator[tuple[Objective, float]]:
        """The iterates of the chord method, which keeps the origin's derivatives, and their misses.

        They end when the next move is under `tolerance` of an sd. Blocks with unknowns of their own
        are corrected apart, so that one that goes astray takes no other with it.
        """
        origin, aims, gaussian = self.origin, self.aims(shift), self.origin.gaussian
        solved = gaussian.solved_apart if gaussian.own else gaussian.solved
        trial = origin.moved(shift)
        for _ in range(_CHORD_STEPS):
            by_series = zip(origin.noises, self.gains, self.misses(trial, aims), strict=True)
            with np.errstate(all="ignore"):
                misses = [noise.weighted(gain * miss) for noise, gain, miss in by_series]
                gradient = origin.summed(origin.information, misses)
                move = solved(gradient)
                squares = move * gradient
            is_finite = np.isfinite(squares)
            yield trial, float(squares.sum()) if is_finite.all() else np.inf
            if squares[is_finite].sum() < tolerance**2 * origin.prior.counts.sum():
                return
            trial = trial.moved(-np.where(is_finite, move, 0.0))

    def by_chords(self, shift: ByBlock, tolerance: float) -> Objective:
        """The iterate that misses least."""
        return min(self.chords(shift, tolerance), key=lambda pair: pair[1])[0]

    def by_damped_steps(
        self, shift: ByBlock, weights: Sequence[Values], limits: np.ndarray, near: float
    ) -> Objective:
        """By Levenberg and Marquardt's method, until the weighted misses have a norm of `near`."""
        origin, aims = self.origin, self.aims(shift)

        def measured(shift: ByBlock) -> tuple[Objective, list[Values], float]:
            trial = origin.moved(np.clip(shift, -limits, limits))
            with np.errstate(all="ignore"):
                misses = [w * own for w, own in zip(weights, self.misses(trial, aims), strict=True)]
                return trial, misses, float(np.sqrt(sum(miss @ miss for miss in misses)))

        (best, misses, least), damping = measured(shift), 1.0
        for _ in range(_DAMPED_STEPS):
            with np.errstate(all="ignore"):
                by_series = zip(weights, self.links, best.fitted, best.fitted_slopes, strict=True)
                rows = [(w * link.slope(f))[:, None] * own for w, link, f, own in by_series]
            if not np.isfinite(least + sum(map(np.sum, rows))):
                break
            move = origin.gaussian_of(rows, damping * least).solved(origin.summed(rows, misses))
            trial, its_misses, size = measured(best.unknowns - move - origin.unknowns)
            has_stalled = size > 0.8 * least and least < 2 * near  # no run may give quite that
            damping *= 0.2 if size < least else 6
            if size < least:
                best, misses, least = trial, its_misses, size
            if least < near or has_stalled:
                break
        return best

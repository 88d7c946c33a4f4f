"""The least-squares problem of a fit: the weighted residuals of every series, then the prior's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .curves import Curves, Linearised, stacked
from .losses import AbstractLoss, LogLoss, Residuals, Values
from .noise import Noise
from .unknowns import Point

_WARM_UP_ERROR = 0.05
_ANCHOR_SD = 0.05


@dataclass(frozen=True, eq=False)
class Term:
    """One series' part in the objective."""

    observed: Values
    """The values in use: the series' first ones, or all."""
    rows: slice
    """Where those lie among the curves."""
    noise: Noise

    def residuals(self, curve: Linearised) -> Linearised:
        """The deviance residuals, unweighted."""
        found = self.noise.loss.residuals(curve.values[self.rows], self.observed)
        return self._chained(found, curve)

    def working_residuals(self, curve: Linearised) -> Linearised:
        """Those that measure the noise, unweighted."""
        found = self.noise.loss.working_residuals(curve.values[self.rows], self.observed)
        return self._chained(found, curve)

    def weighted_residuals(self, curve: Linearised) -> Linearised:
        values, jacobian = self.residuals(curve)
        return Linearised(self.noise.weighted(values), self.noise.weighted(jacobian))

    def _chained(self, residuals: Residuals, curve: Linearised) -> Linearised:
        with np.errstate(all="ignore"):
            jacobian = residuals.slopes[:, None] * curve.jacobian[self.rows]
        return Linearised(residuals.values, jacobian)


@dataclass(frozen=True, eq=False)
class Objective:
    """Half the sum of the squared residuals is the cost.

    Attributes:
        terms: One for each series.
        prior: Whether the prior counts.
        walk: For forecasts. Each piecewise value's prior is then a random walk with steps of this
            standard deviation, and the residuals are whitened where their loss allows.
        anchor: With a walk, where the constants are held. Left free, they would drift to wherever
            the walk's steps come out smallest, such as a fast recovery that small changes in β
            suffice to offset.
        held: The positions of the constants that have no gradient, such as a hard threshold. The
            prior leaves them alone, so that Gauss–Newton does.
    """

    curves: Curves
    terms: tuple[Term, ...]
    prior: bool
    walk: float | None = None
    anchor: np.ndarray | None = None
    held: tuple[int, ...] = ()

    @classmethod
    def warm_up(cls, curves: Curves, observed: Sequence[Values]) -> "Objective":
        """Log residuals, on which exponential growth is linear, so that a poor start is no trap."""
        terms = []
        for values, whole_series in zip(observed, curves.slices, strict=True):
            rows = slice(whole_series.start, whole_series.start + len(values))
            loss = LogLoss(offset=1e-3 * float(values.max()))
            terms.append(Term(values, rows, Noise(loss, _WARM_UP_ERROR)))
        return cls(curves, tuple(terms), prior=True)

    @property
    def rows(self) -> list[slice]:
        return [term.rows for term in self.terms]

    @property
    def losses(self) -> list[AbstractLoss]:
        return [term.noise.loss for term in self.terms]

    def reweighted(self, point: Point, losses: Sequence[AbstractLoss] | None = None) -> "Objective":
        """With the noise that the residuals at `point` suggest, and with other losses if given."""
        fitted = self.curves(point).values
        whiten = self.walk is not None
        terms = []
        for term, loss in zip(self.terms, losses or self.losses, strict=True):
            noise = Noise.estimate(loss, fitted[term.rows], term.observed, whiten)
            terms.append(replace(term, noise=noise))
        return replace(self, terms=tuple(terms))

    def has_weights_of(self, other: "Objective") -> bool:
        """Nearly enough that another round of fitting would change little."""
        pairs = zip(self.terms, other.terms, strict=True)
        return all(mine.noise.is_close_to(theirs.noise) for mine, theirs in pairs)

    def prior_residuals(self, point: Point, moving: bool = False) -> Linearised:
        """The prior as residuals. Breaks have no prior."""
        centre = self.curves.centre.on(point.breaks).flat()
        sd = self.curves.prior_sd.on(point.breaks).flat()
        if self.anchor is not None:
            constants = slice(len(self.anchor))
            centre[constants] = self.anchor
            sd[constants] = _ANCHOR_SD
        matrix = np.diag(1 / sd)
        matrix[list(self.held)] = 0.0
        if self.walk is not None:
            # After the first interval, a residual is the step from the interval before.
            width = point.pieces.shape[1]
            later = np.arange(len(point.constants) + width, len(sd))
            matrix[later, later] = 1 / self.walk
            matrix[later, later - width] = -1 / self.walk
        residuals = matrix @ (point.flat() - centre)
        break_columns = len(point.breaks) if moving else 0
        return Linearised(residuals, np.pad(matrix, ((0, 0), (0, break_columns))))

    def __call__(
        self, point: Point, moving: bool = False, curve: Linearised | None = None
    ) -> Linearised:
        """All the residuals. Pass `curve` if the curves at `point` are already known."""
        if curve is None:
            curve = self.curves(point, moving)
        parts = [term.weighted_residuals(curve) for term in self.terms]
        if self.prior:
            parts.append(self.prior_residuals(point, moving))
        return stacked(parts)

    def cost(self, point: Point, curve: Linearised | None = None) -> float:
        residuals = self(point, curve=curve).values
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(residuals @ residuals / 2, nan=np.inf, posinf=np.inf))

    def quick_cost(self, point: Point) -> float:
        """The same from one run, with no Jacobian."""
        values = self.curves.values(point)
        return self.cost(point, Linearised(values, np.zeros((len(values), len(point.flat())))))

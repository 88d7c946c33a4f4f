"""The fit behind a forecast, whose piecewise values follow a random walk.

The values change every week, by steps whose size is learnt from the past. The weeks ahead are part
of the same fit, with the walk as their only information, so one Laplace approximation carries the
doubt about the present and about what will change. The residuals are AR(1), and the last one fades
out of the forecast.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..calibration.curves import Curves, Linearised
from ..calibration.descent import gauss_newton
from ..calibration.losses import Values
from ..calibration.objective import Objective, Term
from ..calibration.observations import Series, last_time
from ..calibration.review import review_study, review_values
from ..calibration.search import warmed_up
from ..calibration.uncertainty import Matrix, precision_at, variances_through
from ..calibration.unknowns import Point, Unknowns
from ..errors import ComputationError, InputError
from ..notes import warn
from ..study.study import Study

_MOST_PAST_BREAKS = 80
_FIRST_WALK = 0.2


@dataclass(frozen=True, eq=False)
class Prediction:
    """One series seen from one origin: a log-normal for each later time.

    Attributes:
        fitted: The curve up to the origin.
        times: Those after it.
        log_sd: The standard deviation of the logarithm of the value plus `offset`.
        floor: The least that the series can be.
    """

    fitted: Values
    times: Values
    median: Values
    log_sd: Values
    offset: float
    floor: float

    def quantile(self, probability: float) -> Values:
        factor = np.exp(ndtri(probability) * self.log_sd)
        return np.maximum((self.median + self.offset) * factor - self.offset, self.floor)


class RollingFit:
    """Refits as the origin moves on. Each fit starts from the last, which saw only earlier data.

    Attributes:
        warm_start: The latest fit to the log residuals.
        walk: The standard deviation of the walk's steps.
        converged: Whether the latest fit did.
    """

    def __init__(
        self,
        study: Study,
        series: Sequence[Series],
        unknowns: Unknowns,
        horizon: float,
        every: float,
    ) -> None:
        self.horizon = horizon
        self.every = every
        self.seed = int(study.seed)
        self.warm_start: Point | None = None
        self.walk = _FIRST_WALK
        self.converged = True

        capacity = 1
        if unknowns.piecewise:
            steps = math.ceil((last_time(series) - float(study.timeline.start)) / every)
            capacity = min(steps, _MOST_PAST_BREAKS + math.ceil(horizon / every)) + 2
        self.curves = Curves(study, series, unknowns, capacity, moving=False)
        review_study(self.curves)

    def predict(self, origin: float) -> list[Prediction]:
        """Fit the data up to `origin`, and predict each series after it."""
        curves = self.curves
        observed = [series.until(origin).values for series in curves.series]
        if any(len(values) < 5 or values.max() <= 0 for values in observed):
            raise InputError(
                f"A forecast from time {origin:g} needs 5 earlier values of each series, "
                "not all zero."
            )
        breaks = self._breaks(origin)
        rounds = 4 if self.warm_start is None else 2
        objective = Objective.warm_up(curves, observed)
        self.warm_start = self._warmed_up(objective, breaks[breaks < origin])

        point = self.warm_start.on(breaks)
        anchor = point.constants if len(breaks) else None
        objective = replace(objective, walk=self.walk, anchor=anchor)
        losses = [
            series.loss.for_forecasts().for_series(values)
            for series, values in zip(curves.series, observed, strict=True)
        ]
        for _ in range(rounds):
            objective = objective.reweighted(point, losses)
            found = gauss_newton(objective, point, steps=60, tolerance=1e-4)
            if not np.isfinite(found.cost):
                raise ComputationError(
                    f"The model cannot be fitted to the data up to time {origin:g}."
                )
            point = found.point
            self.converged = found.converged
            self.walk = _likeliest_walk(objective, point, self.walk)
            objective = replace(objective, walk=self.walk)
            curves.refine(point, rtol=1e-3, rows=objective.rows)
        return _predictions(objective.reweighted(point), point)

    def reviewed(self, problem: str | None) -> tuple[str, ...]:
        """Warn of `problem` and of values that change nothing. Returns the notes to keep."""
        assert self.warm_start is not None
        review_values(self.curves, self.warm_start, held=())
        if problem is None:
            return ()
        warn(problem)
        return (problem,)

    def _warmed_up(self, objective: Objective, breaks: np.ndarray) -> Point:
        start = self.warm_start
        if start is None:
            start = warmed_up(objective, breaks, starts=1, seed=self.seed)
        return gauss_newton(objective, start.on(breaks), steps=20).point

    def _breaks(self, origin: float) -> np.ndarray:
        """The times of the walk's steps, counted back and forth from the origin."""
        if not self.curves.unknowns.piecewise:
            return np.zeros(0)
        start = self.curves.start
        # The first interval is at least half a step long.
        count = max(math.floor((origin - start) / self.every - 0.5), 0)
        past = origin - self.every * np.arange(count, 0, -1)
        if count > _MOST_PAST_BREAKS:  # the distant past matters less, and gets wider intervals
            half = _MOST_PAST_BREAKS // 2
            recent = past[-half:]
            distant = np.linspace(start, recent[0], half + 1)[1:-1]
            past = np.append(distant, recent)
        future = origin + self.every * np.arange(math.ceil(self.horizon / self.every))
        return np.append(past, future)


def _likeliest_walk(objective: Objective, point: Point, walk: float) -> float:
    """MacKay's update: the steps' sum of squares, over the number that the data determine."""
    first_step = len(point.constants) + point.pieces.shape[1]
    prior = objective.prior_residuals(point)
    steps = prior.values[first_step:]
    covariance = precision_at(objective, point).covariance()
    determined = len(steps) - variances_through(prior.jacobian[first_step:], covariance).sum()
    if not determined > 0.5:
        return walk
    return float(np.clip(walk * np.sqrt(steps @ steps / determined), 0.01, 1.0))


def _predictions(objective: Objective, point: Point) -> list[Prediction]:
    curves = objective.curves
    covariance = precision_at(objective, point).covariance()
    fitted, jacobian = curves(point)
    return [
        _prediction(series, term, Linearised(fitted[rows], jacobian[rows]), covariance)
        for series, term, rows in zip(curves.series, objective.terms, curves.slices, strict=True)
    ]


def _prediction(series: Series, term: Term, curve: Linearised, covariance: Matrix) -> Prediction:
    """`curve` is that of this series, before and after the origin."""
    noise = term.noise
    loss = noise.loss
    last = len(term.observed) - 1
    past = slice(last + 1)
    ahead = slice(last + 1, None)
    level = np.maximum(curve.values, 0.0) + loss.offset

    # The share of the last residual that is left at each time ahead.
    periods_ahead = (series.times[ahead] - series.times[last]) / series.period
    fading = noise.autocorrelation**periods_ahead
    last_residual = np.log((max(term.observed[last], 0.0) + loss.offset) / level[last])
    median = level[ahead] * np.exp(fading * last_residual) - loss.offset

    log_jacobian = curve.jacobian / level[:, None]
    median_jacobian = log_jacobian[ahead] - fading[:, None] * log_jacobian[last]
    innovation_sd = noise.scale * loss.spread(curve.values)[ahead] / level[ahead]
    noise_variance = innovation_sd**2 * (1 - fading**2) / (1 - noise.autocorrelation**2)
    variance = variances_through(median_jacobian, covariance) + noise_variance
    return Prediction(
        fitted=curve.values[past],
        times=series.times[ahead],
        median=median,
        log_sd=np.sqrt(np.clip(variance, 0, 25)),
        offset=loss.offset,
        floor=float(term.observed[last]) if series.spec.kind == "cumulative" else 0.0,
    )

"""How a series is reported: its weekday effects, its noise, and its outliers.

These are estimated from the residuals, in turn with the model's values. All may drift, as an
agency's habits do.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..curves import Linearised
from ..losses import AbstractLoss, LogLoss, NegativeBinomialLoss, SquaredLoss, Values
from ..noise import lag_correlation, whitened
from ..observations import Series
from ..periods import one_case

_COUNTS = NegativeBinomialLoss(size=50.0)
"""Its noise is Poisson's for small counts, and in proportion to large ones."""
_ROUGH_ERROR = 0.3
_OUTLYING = 3.0
"""Beyond so many standard deviations, a row's weight falls with the cube of its distance."""
_HABIT_DAYS = 28.0
"""How long weekday effects and the size of the noise stay alike."""
_LARGEST_EFFECT = 5.0
_MOST_CORRELATED = {"daily": 0.5, "active": 0.85, "cumulative": 0.995}
"""Any more would let a fit that has lost the data pass its error off as noise."""


@dataclass(frozen=True, eq=False)
class Reporting:
    """Attributes:
    is_robust: Whether the noise may drift, and have outliers. A loss that the user chose has not.
    effects: For each row, what its weekday multiplies the model's value by.
    scales: The standard deviation of each row's residual, once it is whitened.
    correlation: Of successive residuals.
    trust: Each row's weight, from 1 down to nearly 0 for an outlier.
    """

    series: Series
    loss: AbstractLoss
    is_robust: bool
    effects: Values
    scales: Values
    correlation: float
    trust: Values

    @classmethod
    def rough(cls, series: Series) -> "Reporting":
        """Log residuals, on which exponential growth is linear, so that a poor start is no trap."""
        ones = np.ones(len(series.values))
        loss = LogLoss(offset=one_case(series.values))
        # The logarithm of a small count is far less sure.
        scales = np.sqrt(_ROUGH_ERROR**2 + loss.offset / loss.spread(series.values))
        trust = np.where(series.values < 0, 0.0, 1.0)
        return cls(series, loss, False, ones, scales, 0.0, trust)

    @classmethod
    def first(cls, series: Series, fitted: Values, for_forecasts: bool) -> "Reporting":
        """A forecast takes no squared loss, under which old peaks would decide the present."""
        is_robust = series.chooses_loss or (for_forecasts and isinstance(series.loss, SquaredLoss))
        loss = series.loss.for_series(series.values)
        if is_robust:
            loss = _COUNTS if one_case(series.values) == 1 else LogLoss().for_series(series.values)
        ones = np.ones(len(fitted))
        found = cls(series, loss, is_robust, ones, np.inf * ones, 0.0, ones)
        for _ in range(4):
            found = found.estimated(fitted, np.zeros(len(fitted)))
        return found

    @property
    def outliers(self) -> np.ndarray:
        return self.trust < 0.3

    def residuals(self, fitted: Values) -> Linearised:
        """Unweighted, with their slopes in the model's values."""
        values, slopes = self.loss.residuals(self.effects * fitted, self.series.values)
        return Linearised(values, slopes * self.effects)

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Residuals, or the rows of their Jacobian, as they count in the fit."""
        if self.correlation:
            rows = whitened(rows, self.correlation)
        return (rows.T * (np.sqrt(self.trust) / self.scales)).T

    def trusting(self, after: float) -> "Reporting":
        """New rows are no outliers until the fit has had a chance to follow them."""
        return replace(self, trust=np.where(self.series.times > after, 1.0, self.trust))

    def estimated(self, fitted: Values, leverages: Values) -> "Reporting":
        """`leverages` say how far the fit follows each row, which hides that much of its noise."""
        observed = self.series.values
        effects = self._weekday_effects(fitted) if self.series.has_weekdays else self.effects
        expected = effects * fitted
        loss = self.loss if self.is_robust else self.loss.estimated(expected, observed)
        residuals, slopes = loss.working_residuals(expected, observed)
        correlation = lag_correlation(residuals * self.trust) if loss.can_be_whitened else 0.0
        correlation = min(correlation, _MOST_CORRELATED[self.series.spec.kind])
        errors = whitened(residuals, correlation) / np.sqrt(1 - np.minimum(leverages, 0.9))

        # Data without noise must not weigh infinitely.
        least = 1e-4 * float(np.abs(observed * slopes).max())
        if self.series.starts is not None and loss is _COUNTS:
            least = np.sqrt(np.maximum(expected, 1e-9)) / loss.spread(expected)  # Poisson's
        if not self.is_robust:
            scales = np.full(len(errors), max(np.sqrt(np.mean(errors**2)), least))
            return Reporting(self.series, loss, False, effects, scales, correlation, self.trust)
        squares = np.minimum(errors**2, (_OUTLYING * self.scales) ** 2)
        overall = np.median(squares) / 0.45  # that of a Gaussian is 0.45 of its variance
        near = _near(self.series, squares) + overall
        scales = np.maximum(np.sqrt(near / (_near(self.series, np.ones(len(near))) + 1)), least)
        trust = np.minimum(_OUTLYING * scales / (np.abs(errors) + 1e-300), 1.0) ** 3
        return Reporting(self.series, loss, True, effects, scales, correlation, trust)

    def noise_sd(self, expected: Values) -> Values:
        """Of later rows with these values."""
        return self.scales[-1] * self.loss.spread(expected) / np.sqrt(1 - self.correlation**2)

    def later_effects(self, fitted: Values, times: Values, spans: Values) -> Values:
        """For rows to come: that of the latest rows of their kind."""
        series = self.series
        if not series.has_weekdays:
            return np.ones(len(times))
        kinds = _kinds(series, series.times, series.spans)
        smoothed = self._weekday_effects(fitted, leaves_own_out=False)
        latest = dict(zip(kinds, smoothed, strict=True))
        return np.array([latest.get(kind, 1.0) for kind in _kinds(series, times, spans)])

    def _weekday_effects(self, fitted: Values, leaves_own_out: bool = True) -> Values:
        """From the rows near by that end on the same weekday, and are as long."""
        series = self.series
        kinds = _kinds(series, series.times, series.spans)
        fitted = np.maximum(fitted, 1e-9 * series.loss.offset)
        ratios = np.maximum(series.values, 0) / fitted
        weights = np.maximum(self.trust, 0.05) * fitted / (fitted + 10 * one_case(series.values))
        ratios = np.minimum(ratios, np.maximum(_LARGEST_EFFECT, 1 / (weights + 1e-9)))
        effects = np.ones(len(kinds))
        for kind in np.unique(kinds):
            own = weights * (kinds == kind)
            total, count = _near(series, own * ratios), _near(series, own)
            if leaves_own_out:
                total, count = total - own * ratios, count - own
            effects[kinds == kind] = ((total + 0.3) / (count + 0.3))[kinds == kind]
        # They move counts between days, and leave the total as it is.
        return effects * _near(series, series.spans) / _near(series, series.spans * effects)


def _kinds(series: Series, times: Values, spans: Values) -> np.ndarray:
    days = np.round((times - series.times[0]) / series.period)
    return days % 7 + 7 * np.minimum(np.round(spans / series.period), 4)


def _near(series: Series, values: Values) -> Values:
    """For each row, the sum of the values of the rows around it, by a Gaussian whose top is 1."""
    positions = np.round((series.times - series.times[0]) / series.period).astype(int)
    width = max(_HABIT_DAYS * series.day / series.period, 8.0)
    if positions[-1] > 100 * len(positions) or width > len(positions):
        return np.full(len(values), values.sum())
    summed = gaussian_filter1d(np.bincount(positions, values), width, mode="constant")
    return summed[positions] * width * np.sqrt(2 * np.pi)

"""The one noise model: how the rows of a series scatter round the fitted curve.

    observed ~ loss(mean = weekday effect × fitted), with standard deviation scale × loss.spread

Its values are estimated from the residuals, in turn with the model's. Where the residuals are
correlated, a fit with a random walk takes them as AR(1), or the walk would follow them. Any other
fit stays the one that its loss defines, and only counts each row for less.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtri

from ..aliases import ArrayLibrary, Numbers
from . import constants
from .data.observations import Series
from .data.periods import one_case
from .derived_loss import DerivedLoss
from .losses import AbstractLoss, LogLoss, NegativeBinomialLoss, SquaredLoss, Values
from .weekdays import near, shows_weekdays, weekday_effects


@dataclass(frozen=True, eq=False)
class Noise:
    """Attributes:
    scales: The standard deviation of each row's residual.
    effects: For each row, what its weekday multiplies the model's value by.
    trust: Each row's weight, from 1 down to nearly 0 for an outlier.
    correlation: Of successive residuals.
    whitens: Whether the fit takes that as AR(1) noise.
    inflation: If not, how many rows count as one.
    freedom: The degrees of freedom of the noise's size; infinite if that is known.
    """

    series: Series
    loss: AbstractLoss
    scales: Values
    effects: Values
    trust: Values
    has_weekdays: bool = False
    has_outliers: bool = False
    correlation: float = 0.0
    whitens: bool = False
    inflation: float = 1.0
    freedom: float = np.inf

    @classmethod
    def rough(cls, series: Series) -> "Noise":
        """Log residuals, on which exponential growth is linear, so that a poor start is no trap."""
        loss = LogLoss(offset=one_case(series.values))
        # The logarithm of a small count is far less sure.
        scales = np.sqrt(constants.ROUGH_ERROR**2 + loss.offset / loss.spread(series.values))
        return cls(series, loss, scales, np.ones(len(scales)), 1.0 * (series.values >= 0))

    @classmethod
    def first(cls, series: Series, fitted: Values, whitens: bool = False) -> "Noise":
        """The series' own, as its options say."""
        spec, loss, ones = series.spec, series.loss, np.ones(len(fitted))
        if len(fitted) < 3:
            sizes = np.abs(series.values) + loss.offset if isinstance(loss, SquaredLoss) else ones
            assumed = constants.ASSUMED_ERROR * sizes if loss.has_scale else ones
            if isinstance(loss, NegativeBinomialLoss):
                loss = replace(loss, size=constants.ASSUMED_ERROR**-2)
            return cls(series, loss, assumed if spec.sd is None else spec.sd * ones, ones, ones)
        is_auto = series.likelihood is None
        has_weekdays = is_auto or shows_weekdays(series) if spec.weekdays is None else spec.weekdays
        has_outliers = is_auto if spec.outliers is None else spec.outliers
        noise = cls(
            series=series,
            loss=loss,
            scales=np.inf * ones,
            effects=ones,
            trust=ones,
            has_weekdays=has_weekdays and series.is_daily,
            has_outliers=has_outliers,
            # In a heavy tail, whitening would make it cheap to stay far from all the data.
            whitens=whitens and not isinstance(loss, DerivedLoss),
        )
        for _ in range(4 if has_outliers else 1):
            noise = noise.estimated(fitted, 0 * ones)
        return noise

    def keeping(self, rows: np.ndarray) -> "Noise":
        series = self.series.keeping(rows)
        arrays = {name: getattr(self, name)[rows] for name in ("scales", "effects", "trust")}
        return replace(self, series=series, loss=replace(self.loss, trials=series.trials), **arrays)

    @cached_property
    def weights(self) -> Values:
        return np.sqrt(self.trust / self.inflation) / self.scales

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Residuals, or the rows of their Jacobian, as they count in the fit."""
        if self.whitens and self.correlation:
            rows = whitened(rows, self.correlation)
        return (rows.T * self.weights).T

    def information(self, fitted: Values) -> Values:
        """The root of Fisher's information in each fitted value, before it is weighted.

        With outliers there is no exact law to give that, so it is Gauss–Newton's curvature.
        """
        expected = self.effects * fitted
        if self.has_outliers:
            return self.effects * self.loss.residuals(expected, self.series.values).slopes
        return self.effects / self.loss.spread(expected)

    def weekday_effects(self, fitted: Values, leaves_own_out: bool = True) -> Values:
        errors = self.scales * self.loss.spread(fitted) / (np.abs(fitted) + 1e-9)
        return weekday_effects(self.series, fitted, self.trust, errors, leaves_own_out)

    def is_close_to(self, other: "Noise", fitted: Values) -> bool:
        """Whether the two weigh the rows too much alike to be worth another round of fitting."""
        mine, theirs = (one.weights * one.information(fitted) + 1e-300 for one in (self, other))
        return rms(np.log(mine / theirs)) < 0.01

    def estimated(self, fitted: Values, leverages: Values) -> "Noise":
        """`leverages` say how far the fit follows each row, which hides that much of its noise."""
        series, observed = self.series, self.series.values
        if len(observed) < 3:
            return self
        effects = self.weekday_effects(fitted) if self.has_weekdays else self.effects
        expected = effects * fitted
        keeps_size = self.has_outliers and (self.whitens or observed.mean() > constants.SMALL_COUNT)
        loss = self.loss if keeps_size else self.loss.estimated(expected, observed, leverages)
        if isinstance(loss, DerivedLoss):
            return replace(self, loss=loss, effects=effects, scales=np.ones(len(observed)))

        residuals, slopes = loss.residuals(expected, observed)
        spare = max(len(observed) - float(leverages.sum()), 1.0)
        correlation, inflation = lag_correlation(residuals * self.trust), 1.0
        if self.whitens:
            most = constants.MOST_CORRELATED["levels" if series.starts is None else "counts"]
            correlation = min(correlation, most)
            residuals = whitened(residuals, correlation)
        else:
            inflation = _inflation(correlation, spare)
        scales, freedom, trust = np.ones(len(observed)), spare / inflation, self.trust

        least = constants.SOLVER_ERROR["fixed"] * float(np.abs(observed * slopes).max())
        poissons = np.minimum(np.sqrt(np.maximum(expected, 1e-9)) / loss.spread(expected), 1.0)
        if not loss.has_scale and (series.starts is not None or series.trials is not None):
            least = poissons  # new counts are at least that noisy
        if series.spec.sd is not None:
            scales, freedom = scales * series.spec.sd, np.inf
        elif self.has_outliers:
            # Studentised. The cap is for a row that the fit follows wholly, where that is 0 / 0.
            residuals = residuals / np.sqrt(1 - np.minimum(leverages, 0.9))
            scales = np.maximum(self._drifting_scales(residuals), least)
        elif loss.has_scale:
            scales *= max(np.sqrt(residuals @ residuals / spare), least)
        elif not isinstance(loss, NegativeBinomialLoss):
            pearson = (observed - expected) / loss.spread(expected)
            factor, freedom = _over_dispersion(pearson[expected >= 1], spare)
            scales *= factor**0.5
        if isinstance(loss, NegativeBinomialLoss) and np.all(scales >= poissons):
            # Only the variance beyond Poisson's was estimated (Satterthwaite 1946).
            excess = np.average(1 - (poissons / scales) ** 2, weights=leverages + 1e-9)
            freedom /= max(float(excess), 1e-3) ** 2
        if self.has_outliers:
            # A redescending M-estimator (Hampel 1974): further out, a row's pull falls as 1 / z².
            trust = np.minimum(constants.OUTLYING * scales / (np.abs(residuals) + 1e-300), 1) ** 3
        noise = replace(self, loss=loss, scales=scales, effects=effects, trust=trust)
        return replace(noise, correlation=correlation, inflation=inflation, freedom=freedom)

    @property
    def is_over_dispersed(self) -> bool:
        is_exact = self.loss.name in ("poisson", "binomial") and not self.has_outliers
        return is_exact and bool(np.any(self.scales > 1))

    def _drifting_scales(self, residuals: Values) -> Values:
        """The winsorised mean square of the rows near by, with the overall median as one more."""
        squares = np.minimum(residuals**2, (constants.OUTLYING * self.scales) ** 2)
        overall = np.median(squares) / chdtri(1, 0.5)
        count = near(self.series, np.ones(len(squares))) + 1
        return np.sqrt((near(self.series, squares) + overall) / count)

    @property
    def _estimates_dispersion(self) -> bool:
        has_dispersion = self.loss.has_scale or isinstance(self.loss, NegativeBinomialLoss)
        return has_dispersion and len(self.scales) >= 3 and self.series.spec.sd is None

    @property
    def fitted_values(self) -> int:
        """How many it adds to the model's in AIC."""
        return self._estimates_dispersion + 6 * self.has_weekdays

    def log_likelihood(self, fitted: Values) -> float:
        """Of the rows as independent, at the likeliest dispersion."""
        expected, observed = self.effects * fitted, self.series.values
        loss, scale = self.loss, self.scales
        if self._estimates_dispersion:
            loss = loss.estimated(expected, observed)
            scale = rms(loss.residuals(expected, observed).values) + 1e-300
        return float(np.sum(loss.log_densities(expected, observed, scale)))


def rms(values: Numbers) -> float:
    return float(np.sqrt(np.sum(values**2) / max(len(values), 1)))


def whitened(rows: Numbers, correlation: Numbers, xp: ArrayLibrary = np) -> Numbers:
    """The innovations of an AR(1) process, scaled to its own variance (Prais & Winsten 1954)."""
    later = (rows[1:] - correlation * rows[:-1]) / (1 - correlation**2) ** 0.5
    return xp.concatenate([rows[:1], later])


def lag_correlation(residuals: Values) -> float:
    """The correlation of successive residuals, between 0 and nearly 1."""
    total = float(residuals @ residuals)
    return float(np.clip(residuals[1:] @ residuals[:-1] / total, 0, 0.995)) if total > 0 else 0.0


def beyond_chance(correlation: float, count: float) -> float:
    """Shrunk to 0 where so many independent rows might show as much."""
    chance = min(-ndtri(constants.FALSE_ALARMS) / count**0.5, 0.999)
    return max(correlation - chance, 0.0) / (1 - chance)


def _over_dispersion(pearson: Values, spare: float) -> tuple[float, float]:
    """The factor on a Poisson or binomial variance (Wedderburn 1974), and its degrees of freedom.

    It is 1, unless a χ² test finds more. It is measured by successive differences (von Neumann
    1941), so a curve that a strong prior holds away from the data does not pass for noise.
    """
    freedom = min(spare, 2 * len(pearson) / 3)
    if freedom < constants.FEWEST_FOR_DISPERSION:
        return 1.0, np.inf
    found = np.mean(np.diff(pearson) ** 2) / 2
    doubtful, rejected = chdtri(freedom, [constants.DOUBTFUL, constants.FALSE_ALARMS]) / freedom
    # It sets in gradually, or a fit might flip between the two for ever.
    factor = float(np.interp(found, [doubtful, rejected], [1, rejected], right=found))
    return factor, freedom if factor > 1 else np.inf


def _inflation(correlation: float, spare: float) -> float:
    """n rows of AR(1) noise say as much of a slow curve as n (1 − ρ) / (1 + ρ) independent ones."""
    correlation = beyond_chance(correlation, spare)
    most = max(spare / constants.FEWEST_EFFECTIVE_ROWS, 1.0)
    return min((1 + correlation) / (1 - correlation), most)

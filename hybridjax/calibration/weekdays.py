"""Weekday effects: factors on the daily counts, which move them between days and may drift."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import chdtrc

from .constants import DRIFT_DAYS, FALSE_ALARMS
from .data.observations import Series
from .data.periods import one_case
from .losses import Values

_LARGEST_EFFECT = 5.0
"""A larger ratio to the model is a bulk report, and no weekday's."""
_USUAL_EFFECT = 0.3
"""The sd of the prior round 1, for a kind of row that is seldom seen. It counts up to 0.3 rows."""


def shows_weekdays(series: Series) -> bool:
    """By the test of Kruskal & Wallis 1952, on each row's ratio to the week around it."""
    if not series.is_daily:
        return False
    counts, days = (_over_its_week(series, rows) for rows in (series.values, series.spans))
    half = one_case(series.values) / 2
    ratios = (series.values + half) / (np.maximum(counts, 0) / days * series.spans + half)
    count = len(ratios)
    ranks = ratios.argsort(kind="stable").argsort() - (count - 1) / 2
    _, kinds, sizes = np.unique(kinds_of(series), return_inverse=True, return_counts=True)
    statistic = 12 / (count * (count + 1)) * np.sum(np.bincount(kinds, ranks) ** 2 / sizes)
    # A row is part of its own week, which leaves the ratios 6 / 7 of the noise's variance.
    return bool(chdtrc(len(sizes) - 1, statistic * 6 / 7) < FALSE_ALARMS)


def _over_its_week(series: Series, rows: Values) -> Values:
    """For each row, the sum of the rows in the nearest seven days that the series covers."""
    edges = np.append(series.times[0] - series.spans[0], series.times)
    ends = np.clip(series.times + 3 * series.day, edges[0] + 7 * series.day, edges[-1])
    totals = np.append(0.0, np.cumsum(rows))
    return np.interp(ends, edges, totals) - np.interp(ends - 7 * series.day, edges, totals)


def weekday_effects(
    series: Series, fitted: Values, trust: Values, errors: Values, leaves_own_out: bool
) -> Values:
    """The kernel-weighted mean of observed / fitted, by kind of row. `errors` are relative."""
    kinds = kinds_of(series)
    fitted = np.maximum(fitted, 1e-9 * series.loss.offset)
    # The ratio of a count under ten is mostly chance.
    weights = np.maximum(trust, 0.05) * fitted / (fitted + 10 * one_case(series.values))
    ratios = np.maximum(series.values, 0) / fitted
    ratios = np.minimum(ratios, np.maximum(_LARGEST_EFFECT, 1 / (weights + 1e-9)))
    prior = min(np.quantile(np.minimum(errors, 1.0), 0.25) ** 2 / _USUAL_EFFECT**2, 0.3)
    totals, counts = np.full((2, len(kinds)), prior)
    for kind in np.unique(kinds):
        is_own = kinds == kind
        totals += is_own * near(series, is_own * weights * ratios)
        counts += is_own * near(series, is_own * weights)
    # They move counts between the days of a week, and leave its total as it is.
    days = _over_its_week(series, series.spans)
    means = _over_its_week(series, series.spans * totals / counts) / days
    own = weights * leaves_own_out
    return (totals - own * ratios) / (counts - own) / near(series, means) * near(series, means**0)


def kinds_of(rows: Series) -> np.ndarray:
    """Rows are of one kind if they end on the same weekday, and are as long."""
    days = np.round((rows.times - rows.published[0][0]) / rows.period)
    return days % 7 + 7 * np.minimum(np.round(rows.spans / rows.period), 4)


def near(series: Series, values: Values) -> Values:
    """For each row, the sum of the values of the rows around it, by a Gaussian whose top is 1."""
    positions = np.round((series.times - series.times[0]) / series.period).astype(int)
    width = max(DRIFT_DAYS * series.day / series.period, 8.0)
    if positions[-1] > 100 * len(positions) or width > len(positions):
        return np.full(len(values), values.sum())
    summed = gaussian_filter1d(np.bincount(positions, values), width, mode="constant")
    return summed[positions] * width * np.sqrt(2 * np.pi)

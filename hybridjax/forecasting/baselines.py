"""The two simple forecasts that a model has to beat."""

from collections.abc import Callable

import numpy as np

from ..calibration.data.observations import Series
from ..calibration.losses import Values, offset_for
from .scores import PROBABILITIES

Baseline = Callable[[Values, Values, float], float]
"""From past times, the logarithms of their values and a later time to the logarithm then."""

_TREND_PERIODS = 14


def _persistence(times: Values, logs: Values, target: float) -> float:
    return logs[-1]


def _log_linear(times: Values, logs: Values, target: float) -> float:
    if len(times) < 2:
        return logs[-1]
    recent = slice(-_TREND_PERIODS, None)
    _, at_target = np.polyfit(times[recent] - target, logs[recent], 1)
    return at_target


BASELINES: dict[str, Baseline] = {"persistence": _persistence, "log-linear": _log_linear}


def baseline_quantiles(baseline: Baseline, past: Series, target: float) -> np.ndarray:
    """Its forecast, with intervals from the size of its own earlier errors at the same horizon."""
    offset = offset_for(past.values)
    times = past.times
    logs = np.log(np.maximum(past.values, 0.0) + offset)
    horizon = target - times[-1]
    # How many values were known a horizon before each time.
    known_counts = np.searchsorted(times, times - horizon + 1e-9)
    errors = [
        abs(baseline(times[:known], logs[:known], time) - actual)
        for known, time, actual in zip(known_counts, times, logs, strict=True)
        if known > 1
    ]
    margins = np.quantile(errors or [0.0], np.abs(2 * PROBABILITIES - 1))
    quantiles = baseline(times, logs, target) + np.sign(PROBABILITIES - 0.5) * margins
    return np.maximum(np.exp(quantiles) - offset, 0.0)

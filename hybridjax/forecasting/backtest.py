"""Forecasts from rolling origins, scored against what then happened, beside two baselines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import increasing, number, positive
from ..calibration.losses import Loss
from ..calibration.observations import Series
from ..config import one_blas_thread
from ..errors import InputError, reporting_memory
from ..progress import progress_bar
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study
from .forecast import Tracker, checked_inputs, in_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.5, 0.8, 0.9, 0.95)
_PROBABILITIES = np.array(
    [0.5, *(p for level in LEVELS for p in ((1 - level) / 2, (1 + level) / 2))]
)
_COLUMNS = [
    "median",
    *(f"{side}_{level * 100:.0f}" for level in LEVELS for side in ("lower", "upper")),
]
_TREND_PERIODS = 14
_MOST_ORIGINS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: A row for each series, horizon and method: `mae`, the weighted interval score `wis`, the
            `coverage_50` and `coverage_90` of those intervals, and the number of `forecasts`.
        forecasts: Every forecast: its `origin`, `date`, `observed` value, median, intervals and `wis`.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    notes: tuple[str, ...] = ()
    data_hashes: dict[str, str] = field(default_factory=dict)

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `scores`."""
        return self.scores.copy()

    def plot(self) -> "Figure":
        """Each forecast against what happened."""
        from .plots import plot_backtest

        return plot_backtest(self)


@one_blas_thread
@reporting_memory()
def backtest(
    study: Study,
    observations: Any = None,
    free: Any = None,
    *,
    horizons: Sequence[float] | None = None,
    first: float | None = None,
    stride: float | None = None,
    every: float | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Run `forecast` from many past origins, each with only the data up to then, and score it.

    An argument that is left out comes from the study file's `[fit]` or `[backtest]` table.

    Args:
        study: As for `forecast`, like `observations`, `free` and `every`.
        horizons: How far ahead to score; 7 and 14 days.
        first: The time of the first origin; by default after 60 observations, or half of them if fewer.
        stride: The time between origins; `every` by default.
        progress: Show a progress bar; by default, in a terminal or a notebook.
    """
    check_study(study)
    options = options_for(
        study, "backtest", horizons=horizons, first=first, stride=stride, every=every
    )
    study, data, unknowns, every = checked_inputs(study, observations, free, options.get("every"))
    ahead = increasing(
        "horizons", np.atleast_1d(options.get("horizons", [in_units(data, 7), in_units(data, 14)]))
    )
    positive("horizons", ahead[0])
    times = data.series[0].times
    first = float(number("first", options.get("first", times[min(60, len(times) // 2)]), -np.inf))
    stride = float(positive("stride", options.get("stride", every)))
    count = int(np.floor((data.end - ahead[0] - first) / stride + 1e-9)) + 1
    if not 1 <= count <= _MOST_ORIGINS:
        raise InputError(
            f"From time {first:g}, every {stride:g}, the data (to {data.end:g}) leave {max(count, 0):,} origins with "
            f"{ahead[0]:g} ahead to score. There must be 1 to {_MOST_ORIGINS:,}."
        )

    tracker, rows, unsettled = Tracker(study, list(data.series), unknowns, ahead[-1], every), [], 0
    with progress_bar(count, "origins", progress) as bar:
        for origin in first + stride * np.arange(count):
            for series, outlook in zip(data.series, tracker(origin), strict=True):
                past, quantiles = (
                    series.until(origin),
                    np.array([outlook.quantile(p) for p in _PROBABILITIES]),
                )
                for horizon in ahead:
                    for at in np.flatnonzero(
                        np.isclose(outlook.times, origin + horizon, rtol=0, atol=1e-6)
                    ):
                        case = (
                            series.name,
                            horizon,
                            origin,
                            origin + horizon,
                            series.values[len(past.times) + at],
                        )
                        rows.append(("model", *case, *quantiles[:, at]))
                        rows += [
                            (name, *case, *_baseline(rule, past, case[3]))
                            for name, rule in _BASELINES.items()
                        ]
            unsettled += not tracker.converged
            bar.update()
    if not rows:
        raise InputError(
            "No observation falls a whole horizon after an origin. Use multiples of the data's spacing."
        )

    table = pd.DataFrame(
        rows, columns=["method", "series", "horizon", "origin", "date", "observed", *_COLUMNS]
    )
    table = table.assign(
        origin=data.calendar.dates(table["origin"]), date=data.calendar.dates(table["date"])
    )
    table["wis"] = weighted_interval_score(table)
    notes = data.notes + tracker.reviewed(
        f"The fit did not converge at {unsettled} of {count} origins." if unsettled else None
    )
    return Backtest(_scores(table), table, notes, data.hashes)


def weighted_interval_score(table: pd.DataFrame) -> Any:
    """That of Bracher, Ray, Gneiting & Reich 2021, here as twice the mean pinball loss of the quantiles."""
    error = table[["observed"]].to_numpy() - table[_COLUMNS].to_numpy()
    return 2 * np.maximum(_PROBABILITIES * error, (_PROBABILITIES - 1) * error).mean(axis=1)


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    observed = table["observed"]
    inside = {
        f"coverage_{n}": (table[f"lower_{n}"] <= observed) & (observed <= table[f"upper_{n}"])
        for n in (50, 90)
    }
    scored = table.assign(mae=(table["median"] - observed).abs(), **inside)
    groups: Any = scored.groupby(["series", "horizon", "method"], sort=False)
    return groups[["mae", "wis", *inside]].mean().assign(forecasts=groups.size()).reset_index()


def _persistence(times: np.ndarray, logs: np.ndarray, target: float) -> float:
    return logs[-1]


def _log_linear(times: np.ndarray, logs: np.ndarray, target: float) -> float:
    return (
        np.polyfit(times[-_TREND_PERIODS:] - target, logs[-_TREND_PERIODS:], 1)[1]
        if len(times) > 1
        else logs[-1]
    )


_BASELINES = {"persistence": _persistence, "log-linear": _log_linear}


def _baseline(rule: Callable[..., float], past: Series, target: float) -> np.ndarray:
    """The rule's forecast, with intervals from the size of its own earlier errors at the same horizon."""
    offset, times = Loss.of("log", past.values).offset, past.times
    logs = np.log(np.maximum(past.values, 0.0) + offset)
    known = np.searchsorted(times, times - (target - times[-1]) + 1e-9)
    errors = [
        abs(rule(times[:n], logs[:n], time) - log)
        for n, time, log in zip(known, times, logs, strict=True)
        if n > 1
    ]
    spread = np.sign(_PROBABILITIES - 0.5) * np.quantile(
        errors or [0.0], np.abs(2 * _PROBABILITIES - 1)
    )
    return np.maximum(np.exp(rule(times, logs, target) + spread) - offset, 0.0)

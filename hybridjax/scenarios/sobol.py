"""Global sensitivity: the share of an outcome's variance that each uncertain value accounts for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from ..aliases import NumbersLike, Options
from ..arrays import interval, number, whole
from ..errors import ComputationError, InputError
from ..notes import warn
from ..simulation.results.result import MEASURES
from ..simulation.simulate import check_study
from ..study.keys import expanded
from ..study.options import options_for
from ..study.study import Study
from ..sweeps.sweep import sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"samples": 1024, "level": 0.9}

_RESAMPLES = 300


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """What `sobol` returns.

    Attributes:
        table: A row for each `outcome` and `key`. `first` is the share of the variance that the key
            accounts for alone, and `total` includes its interactions. Each has `_lower` and
            `_upper`.
        simulations: How many runs they took.
    """

    table: pd.DataFrame
    simulations: int

    def __repr__(self) -> str:
        return f"SobolIndices({self.simulations:,} runs)"

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def plot(self) -> "Figure":
        """Both indices of each key, with their intervals, for each outcome."""
        from .plots import plot_indices

        return plot_indices(self.table)


def sobol(
    study: Study,
    vary: Mapping[str, NumbersLike] | None = None,
    *,
    samples: int | None = None,
    level: float | None = None,
) -> SobolIndices:
    """Sobol indices of each outcome, or else of each measure, by SciPy's form of Saltelli's method.

    An argument that is left out comes from the study file's `[sobol]` table.

    Args:
        study: The base scenario. Its seed places the points.
        vary: `(lower, upper)`, or `"LO:HI"`, by study key. They are uniform and independent.
        samples: A power of two; 1024. It takes this many runs for each key, and twice as many more.
        level: The probability of the intervals, which come from resampling; 0.9.
    """
    check_study(study)
    options = DEFAULTS | options_for(study, "sobol", vary=vary, samples=samples, level=level)
    if not isinstance(options.get("vary"), Mapping) or not options["vary"]:
        raise InputError("Name the keys to vary: {KEY: (LO, HI)} in Python, or --vary KEY=LO:HI.")
    ranges = {key: interval(key, given) for key, given in expanded(study, options["vary"]).items()}
    count = whole("samples", options["samples"], 16, 2**22)
    if count & (count - 1):
        raise InputError(f"samples must be a power of two, such as 1024; got {count}.")
    tail = (1 - float(number("level", options["level"], 0.01, 0.9999))) / 2

    points = _design(ranges, count, int(study.seed))
    columns = {key: points[..., at].ravel() for at, key in enumerate(ranges)}
    runs = sweep(study._without_options("sweep"), columns, design="rows")
    names = _that_vary(runs.measures, list(study.outcomes or MEASURES))
    values = np.array([runs[name] for name in names]).reshape(len(names), -1, count)

    random = np.random.default_rng(int(study.seed))
    again = [_indices(values[..., random.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    lower, upper = np.quantile(again, [tail, 1 - tail], axis=0)
    index = pd.MultiIndex.from_product([names, list(ranges)], names=["outcome", "key"])
    table = index.to_frame(index=False)
    for order, name in enumerate(["first", "total"]):
        for end, found in {"": _indices(values), "_lower": lower, "_upper": upper}.items():
            table[name + end] = found[order].ravel()
    return SobolIndices(table, runs.error.size)


def _design(ranges: Mapping[str, tuple[float, float]], count: int, seed: int) -> np.ndarray:
    """Two samples, then the first with each key in turn from the second: (sample, point, key)."""
    keys = len(ranges)
    unit = stats.qmc.Sobol(2 * keys, seed=seed).random(count)  # pyright: ignore[reportCallIssue]
    first, second = unit[:, :keys], unit[:, keys:]
    mixed = [np.where(np.arange(keys) == key, second, first) for key in range(keys)]
    lower, upper = np.transpose(list(ranges.values()))
    return np.minimum(lower + (upper - lower) * np.array([first, second, *mixed]), upper)


def _that_vary(measures: Mapping[str, np.ndarray], names: list[str]) -> list[str]:
    for name in names:
        if not np.isfinite(measures[name]).all():
            raise ComputationError(f"{name} has no value in some of the runs. Narrow the ranges.")
    # The solver's error varies too, and has indices of its own.
    still = [name for name in names if np.ptp(measures[name]) <= 1e-9 * abs(measures[name]).max()]
    if still == names:
        raise InputError("None of the outcomes changes within these ranges.")
    for name in still:
        warn(f"{name} is the same throughout these ranges, so it has no indices.")
    return [name for name in names if name not in still]


def _indices(values: np.ndarray) -> np.ndarray:
    """From the axes (outcome, sample, point) to (order, outcome, key)."""
    outcomes, samples, count = values.shape
    # SciPy takes the mean off these in place, and cannot take a single key.
    mixed = np.moveaxis(np.concatenate([values[:, 2:], values[:, :1]], axis=1), 1, 0)
    parts = {"f_A": values[:, 0].copy(), "f_B": values[:, 1].copy(), "f_AB": mixed}
    found = stats.sobol_indices(func=parts, n=count)
    return np.reshape([found.first_order, found.total_order], (2, outcomes, samples - 1))[..., :-1]

"""The quantiles by which a forecast is scored, and its scores."""

import numpy as np
import pandas as pd


def _quantile_columns() -> dict[str, float]:
    columns = {"median": 0.5}
    for level in (0.5, 0.8, 0.9, 0.95):
        columns[f"lower_{level * 100:.0f}"] = (1 - level) / 2
        columns[f"upper_{level * 100:.0f}"] = (1 + level) / 2
    return columns


QUANTILES = _quantile_columns()
"""The probability of each quantile, by the name of its column."""
PROBABILITIES = np.array(list(QUANTILES.values()))


def weighted_interval_score(forecasts: pd.DataFrame) -> np.ndarray:
    """That of Bracher, Ray, Gneiting & Reich 2021, as twice the quantiles' mean pinball loss."""
    errors = forecasts[["observed"]].to_numpy() - forecasts[list(QUANTILES)].to_numpy()
    pinball = np.maximum(PROBABILITIES * errors, (PROBABILITIES - 1) * errors)
    return 2 * pinball.mean(axis=1)


def mean_scores(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row for each series, horizon and method."""
    observed = forecasts["observed"]

    def is_covered(percent: int) -> pd.Series:
        return observed.between(forecasts[f"lower_{percent}"], forecasts[f"upper_{percent}"])

    scored = forecasts.assign(
        mae=(forecasts["median"] - observed).abs(),
        coverage_50=is_covered(50),
        coverage_90=is_covered(90),
    )
    groups = scored.groupby(["series", "horizon", "method"], sort=False)
    means = pd.DataFrame(groups[["mae", "wis", "coverage_50", "coverage_90"]].mean())
    return means.assign(forecasts=groups.size()).reset_index()

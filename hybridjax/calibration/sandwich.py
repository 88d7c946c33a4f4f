"""What the residuals of a series say against its loss.

A loss assumes independent rows, whose noise grows with the level in one way. If that is wrong the
estimate stands, but its covariance is the sandwich H⁻¹ JᵀΣJ H⁻¹ (White 1982; Liang & Zeger 1986).
Their empirical Σ needs many rows. So here Σ is AR(1) noise with another variance function, averaged
over a grid by the restricted likelihood (Patterson & Thompson 1971), which allows for the fit.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import chdtrc

from ..aliases import Numbers
from .constants import DOUBTFUL, FEWEST_FOR_DISPERSION, TRUST_IN_THE_LOSS
from .derived_loss import DerivedLoss
from .losses import SquaredLoss, Values
from .noise import Noise

_CORRELATIONS = 1 - np.geomspace(1, 0.005, 16)
_KNEES = np.geomspace(1e-4, 1, 7)
"""As shares of the peak: where one term of a variance function overtakes the other."""
_AVERAGED = 20


class Sandwich(NamedTuple):
    rows: np.ndarray
    """C, such that CᵀC is JᵀΣJ."""
    freedom: float
    finding: str


def sandwich(noise: Noise, fitted: Values, residuals: Values, rows: np.ndarray) -> Sandwich | None:
    """`None` if the loss stands. The `rows` are J, in coordinates where H is the identity."""
    series = noise.series
    if isinstance(noise.loss, DerivedLoss) or (noise.has_outliers and noise.whitens):
        return None  # the first is taken at its word, and the second has allowed for both faults
    is_used = (np.abs(fitted) >= 1) | (not series.is_whole)  # a smaller count is far from Gaussian
    if is_used.sum() <= FEWEST_FOR_DISPERSION or not rows[is_used].any():
        return None
    directions, sizes, _ = np.linalg.svd(rows[is_used], full_matrices=False)
    # The directions in which this series outweighs all else count as its fixed effects.
    columns = np.column_stack([directions[:, sizes**2 > 0.5], residuals[is_used]])
    spare = len(columns) - columns.shape[1] + 1
    if spare < FEWEST_FOR_DISPERSION or np.sum(residuals[is_used] ** 2) < 1e-9:
        return None

    shapes = _shapes(noise, fitted)
    scores, variances = np.swapaxes([_restricted(columns, one[is_used]) for one in shapes], 0, 1)
    # Least squares is chosen for counts by default, and not since their noise is of one size.
    is_counted = series.is_whole or series.starts is not None
    is_by_default = isinstance(noise.loss, SquaredLoss) and is_counted and not series.spec.sd
    odds = np.log(TRUST_IN_THE_LOSS / (1 - TRUST_IN_THE_LOSS))
    if not (is_by_default or noise.is_over_dispersed):
        scores[0] += odds + np.log(max(len(shapes) - 1, 1))
    scores[:, 0] += odds + np.log(len(_CORRELATIONS) - 1)
    # Noise that is slower than the fit can follow is no noise: it could not be told from the curve.
    is_slow = (1 + _CORRELATIONS) / (1 - _CORRELATIONS) * (len(columns) - spare) > len(columns)
    scores[:, is_slow] = -np.inf
    chances = np.exp(scores - scores.max())
    if chances[0, 0] > chances.sum() / 2:
        return None
    if is_by_default and series.is_whole and len(shapes) > 1 and chances[2, 0] > DOUBTFUL:
        # Poisson's law has no scale to estimate, so it is taken if a χ² test lets it pass.
        tail = chdtrc(spare, spare * variances[2, 0] / noise.weights[0] ** 2)
        if min(tail, 1 - tail) > DOUBTFUL:
            exact = (noise.weights * shapes[2])[:, None] * rows
            return Sandwich(exact, np.inf, _finding(noise, "are Poisson's"))

    likeliest = np.unravel_index(np.argsort(-chances, axis=None)[:_AVERAGED], chances.shape)
    candidates = [
        variances[shape, at] ** 0.5 * _correlated(shapes[shape][:, None] * rows, _CORRELATIONS[at])
        for shape, at in zip(*likeliest, strict=True)
    ]
    logs = np.log([np.sum(one**2) for one in candidates])
    mean = np.average(logs, weights=chances[likeliest])
    is_at_floor = np.sum(residuals**2) * noise.inflation < spare / 2
    is_exact = is_at_floor or not noise.loss.has_scale or series.spec.sd
    if is_exact and mean < np.log(np.sum(rows**2)):
        return None  # no interval is narrower than its exact likelihood's
    # The logarithm of a variance with ν degrees of freedom has a variance of 2 / ν.
    doubt = 2 / spare + np.average((logs - mean) ** 2, weights=chances[likeliest])
    at = likeliest[1][0]
    fault = f"are correlated ({_CORRELATIONS[at]:.2f})" if at else "differ in size"
    return Sandwich(candidates[0] * np.exp((mean - logs[0]) / 2), 2 / doubt, _finding(noise, fault))


def _finding(noise: Noise, fault: str) -> str:
    return (
        f"{noise.series.name}: the residuals {fault}, against what the {noise.loss.name} loss "
        "assumes. The intervals allow for that, by a sandwich estimate."
    )


def _shapes(noise: Noise, fitted: Values) -> np.ndarray:
    """Standard deviations as multiples of the loss's: its own, constant, Poisson's, and others."""
    own, series = np.ones((1, len(fitted))), noise.series
    if noise.has_outliers:
        return own
    if series.trials is not None:  # the beta-binomial's
        shares = series.trials / series.trials.max()
        return np.vstack([own, np.sqrt(1 + shares / _KNEES[:, None])])
    level = np.abs(noise.effects * fitted) + 0.1 * noise.loss.offset
    knees = _KNEES[:, None] * level.max()
    variances = np.vstack([own, level, level + level**2 / knees])
    if series.starts is None or not series.is_whole:  # counts have no constant part
        variances = np.vstack([variances, knees + level, knees**2 + level**2])
    return np.vstack([own, np.sqrt(variances) / noise.loss.spread(noise.effects * fitted)])


def _restricted(columns: np.ndarray, shape: Values) -> tuple[np.ndarray, np.ndarray]:
    """For each correlation: the log likelihood of the last column, and its factor of variance."""
    count, spare = len(columns), len(columns) - columns.shape[1] + 1
    basis, triangle = np.linalg.qr(columns / shape[:, None])
    lagged, ends = basis[1:].T @ basis[:-1], basis[[0, -1]].T @ basis[[0, -1]]
    rho = _CORRELATIONS[:, None, None]
    grams = (1 + rho**2) * np.eye(len(ends)) - rho**2 * ends - rho * (lagged + lagged.T)
    roots = np.diagonal(np.linalg.cholesky(grams / (1 - rho**2)), axis1=1, axis2=2)
    logs = np.log(roots * np.abs(np.diag(triangle)) + 1e-300)
    volume = np.log(shape).sum() + (count - 1) / 2 * np.log1p(-(_CORRELATIONS**2))
    scores = -volume - logs[:, :-1].sum(axis=1) - spare * logs[:, -1]
    return scores, np.exp(2 * logs[:, -1]) / spare


def _correlated(rows: np.ndarray, correlation: Numbers) -> np.ndarray:
    """Lᵀ rows, where L Lᵀ is the correlation matrix of an AR(1) process."""
    bands = np.array([[-correlation], [1.0]]).repeat(len(rows), axis=1)
    sums = scipy.linalg.solve_banded((0, 1), bands, rows)
    return np.vstack([sums[:1], sums[1:] * (1 - correlation**2) ** 0.5])

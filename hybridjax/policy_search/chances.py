"""How often constraints hold over futures, and how sure that count is."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaincinv, ndtr, ndtri
from scipy.stats import binom

from .goal import Goal, Reading

MARGIN = float(ndtri(0.9))
"""In standard errors. A point that passes by so much truly holds in 9 searches of 10."""


def worst_gaps(goal: Goal, readings: Reading) -> Float[np.ndarray, "constraint future"]:
    """One row if the probability is joint. A run that failed breaks every constraint."""
    gaps = np.array([own.max(axis=0) for own in readings.gaps]).reshape(-1, len(readings.peak))
    gaps = np.where(np.isnan(gaps), np.inf, gaps)
    return gaps.max(axis=0, keepdims=True) if goal.joint and len(gaps) else gaps


def least_chance(goal: Goal, readings: Reading) -> float:
    """The share of the futures that keep the constraint that is broken most often."""
    return float(np.mean(worst_gaps(goal, readings) <= 0, axis=1).min(initial=1.0))


def standard_error(values: Float[np.ndarray, " future"], draws: int | None) -> float:
    """Of their mean. Futures take the draws in turn, and those of one draw form a cluster."""
    count = len(values)
    clusters = min(draws or count, count)
    if clusters < 2 or not np.isfinite(values).all():
        return 0.0
    sums = np.bincount(np.arange(count) % clusters, values - values.mean())
    return float(np.sqrt(sums @ sums * clusters / (clusters - 1)) / count)


def excesses(
    goal: Goal, readings: Reading, draws: int | None, margin: float
) -> Float[np.ndarray, " constraint"]:
    """At most 0 where a constraint holds with that many standard errors to spare.

    For a probability that is an exact binomial test at the same level, with the effective count.
    """
    found = []
    for gaps in worst_gaps(goal, readings):
        if goal.probability is None:
            found.append(gaps.mean() + margin * standard_error(gaps, draws))
            continue
        # The count is that of a share near the level, wherever this point's own share lies.
        ordered = np.sort(gaps)
        count = max(round(_effective_count(gaps <= ordered[goal.needed(len(gaps)) - 1], draws)), 1)
        level = (binom.ppf(ndtr(margin), count, goal.probability) + 1) / count
        level = max(level, goal.probability)
        found.append(ordered[min(math.ceil(level * len(gaps) - 1e-9), len(gaps)) - 1])
    return np.array(found)


def fewest_for(probability: float) -> float:
    """With fewer independent runs, even one that never fails has not shown that probability."""
    return math.log(1 - ndtr(MARGIN)) / math.log(probability) if probability < 1 else math.inf


def _effective_count(holds: Bool[np.ndarray, " future"], draws: int | None) -> float:
    """So many independent futures would be as sure (Korn & Graubard 1998)."""
    share, count = holds.mean(), len(holds)
    if draws is None or draws >= count:
        return count
    error = standard_error(1.0 * holds, draws)
    return min(share * (1 - share) / error**2, count) if error else draws


def share_interval(holds: Bool[np.ndarray, " future"], draws: int | None) -> tuple[float, float]:
    """At 90%, by Clopper and Pearson's method."""
    share, count = holds.mean(), _effective_count(holds, draws)
    hits = share * count
    lower = betaincinv(hits, count - hits + 1, 0.05) if share > 0 else 0.0
    return float(lower), float(betaincinv(hits + 1, count - hits, 0.95) if share < 1 else 1.0)

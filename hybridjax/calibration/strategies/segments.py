"""Where the breakpoints go, and how many there are: backward elimination, by Wald tests and BIC.

Growing intervals one by one falls into poor minima. The search therefore starts from many even
intervals, which can follow any curve, and removes the least useful breakpoint at each step while
the rest move.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from ..layout import Layout
from ..noise import Noise, rms
from ..objective import Objective
from ..solve import trust_region
from ..unknowns import Point

_TRIED_REMOVALS = 3
_TRIED_ADDITIONS = 3
_WORTH_A_MOVE = 0.1
"""In log likelihood. An interval ends where it is 1.35 lower."""


def best_segments(objective: Objective, layout: Layout) -> tuple[Objective, dict[int, float]]:
    """The best fit that the layout allows, and the criterion of each number of intervals."""
    objective, *_ = trust_region(objective, 40, gap=layout.gap)
    candidates = {len(objective.point.pieces): objective.relearnt()}
    for count in range(len(objective.point.pieces) - 1, layout.fewest - 1, -1):
        candidates[count] = _without_a_break(candidates[count + 1], layout.gap).relearnt()
    criteria = _criteria({count: one for count, one in candidates.items() if count <= layout.most})
    best = candidates[min(criteria, key=lambda count: criteria[count])]
    return _relocated(best, layout.gap) if len(best.point.breaks) else best, criteria


def _criteria(candidates: Mapping[int, Objective]) -> dict[int, float]:
    """BIC (Schwarz 1978) by number of intervals, on the effective number of observations.

    The noise is the richest fit's: a poorer fit's residuals are correlated by its own misfit, which
    would excuse it. Values count as far as the data determine them. A break counts twice, since a
    searched position buys more fit than an ordinary parameter.
    """
    noises = candidates[max(candidates)].noises
    counts = np.array([len(noise.series.values) / noise.inflation for noise in noises])
    floors = list(map(_least_residual, noises))
    criteria = {}
    for intervals, candidate in sorted(candidates.items()):
        sizes = list(map(rms, replace(candidate, noises=noises).residuals))
        parameters = sum(map(np.sum, candidate.leverages)) + 2 * (intervals - 1)
        misfit = 2 * counts @ np.log(np.maximum(sizes, floors))
        criteria[intervals] = float(misfit + parameters * np.log(counts.sum()))
    return criteria


def _least_residual(noise: Noise) -> float:
    """A tenth of the noise, or half a person in whole numbers. A closer fit shows nothing more."""
    half = noise.weights * noise.information(np.maximum(noise.series.values, 1.0)) / 2
    return max(0.1 / noise.inflation**0.5, rms(half) * noise.series.is_whole * noise.loss.has_scale)


def _relocated(objective: Objective, gap: float) -> Objective:
    """Add a break where the fit is worst and take the least useful one out, while that pays."""
    failures = 0
    for _ in range(2 * len(objective.point.pieces)):
        middles, point = _middles_worst_first(objective, gap), objective.point
        if failures >= min(_TRIED_ADDITIONS, len(middles)):
            break
        richer = objective.at(point.on(np.sort(np.append(point.breaks, middles[failures]))))
        trial = _without_a_break(trust_region(richer, 20, gap=gap).objective, gap)
        failures = 0 if trial.cost < 0.99 * objective.cost else failures + 1
        objective = objective if failures else trial
    return objective


def nudged(objective: Objective, gap: float) -> Objective:
    """Try each break one period earlier and later, while that pays.

    For new counts the cost is a staircase in a break, and Gauss–Newton may stop on a step.
    """
    periods = [series.period for series in objective.series if series.starts is not None]
    for position, sign in product(range(len(objective.point.breaks) * bool(periods)), (-1, 1)):
        while True:
            point = objective.point
            point = point._replace(breaks=point.breaks.copy())
            point.breaks[position] += sign * min(periods)
            if np.diff(objective.forward.edges(point)).min() < gap / 2:
                break
            trial = trust_region(objective.at(point), 4).objective
            if not trial.cost < objective.cost - _WORTH_A_MOVE:
                break
            objective = trial
    return objective


def _middles_worst_first(objective: Objective, gap: float) -> np.ndarray:
    """The middles of the intervals that have room for a break, by their squared residuals."""
    edges = objective.forward.edges(objective.point)
    times = np.concatenate([series.times for series in objective.series])
    misfit, _ = np.histogram(times, edges, weights=np.concatenate(objective.residuals) ** 2)
    order = np.argsort(-misfit)
    middles = (edges[:-1] + edges[1:]) / 2
    return middles[order][np.diff(edges)[order] > 2 * gap]


def _without_a_break(objective: Objective, gap: float) -> Objective:
    trials = [trust_region(merged, 6, gap=gap).objective for merged in _merges(objective)]
    return trust_region(min(trials, key=lambda trial: trial.cost), 30, gap=gap).objective


def _merges(objective: Objective) -> Iterator[Objective]:
    """The fit without each of the breaks across which a Wald test finds the least change."""
    point = objective.point
    root = objective.prior.coordinates() @ objective.gaussian.roots[0]
    tests = [_wald_test(point, root @ root.T, position) for position in range(len(point.breaks))]
    for _, position, constrained in sorted(tests)[:_TRIED_REMOVALS]:
        pieces = point.pieces.copy()
        pieces[position] = point.pieces[position : position + 2].mean(axis=0)
        guesses = [constrained, point._replace(pieces=pieces)]
        merged = [objective.at(guess.on(np.delete(point.breaks, position))) for guess in guesses]
        yield min(merged, key=lambda one: one.cost)


def _wald_test(point: Point, covariance: np.ndarray, position: int) -> tuple[float, int, Point]:
    """Of no change across one break: the statistic, and the likeliest point if that is so."""
    flat, width = point.flat(), point.pieces.shape[1]
    before = len(point.constants) + position * width + np.arange(width)
    after = before + width
    change = flat[before] - flat[after]
    cross_covariance = covariance[:, before] - covariance[:, after]
    multipliers = np.linalg.solve(cross_covariance[before] - cross_covariance[after], change)
    return float(multipliers @ change), position, point.at(flat - cross_covariance @ multipliers)

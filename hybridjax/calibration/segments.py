"""Where the breakpoints go, and how many there are.

Growing intervals one by one falls into poor minima. The search therefore starts from many even
intervals, which can follow any curve, and removes the least useful breakpoint at each step while
the rest move.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .descent import gauss_newton
from .layout import Layout
from .noise import rms
from .objective import Objective, Term
from .uncertainty import precision_at
from .unknowns import Point

_TRIED_REMOVALS = 3
_TRIED_ADDITIONS = 3


def best_segments(
    objective: Objective, point: Point, layout: Layout
) -> tuple[Point, dict[int, float]]:
    """The best point that the layout allows, and the criterion of each number of intervals."""
    # The prior keeps the values that the data leave open out of the way.
    objective = replace(objective, prior=True)
    candidates = {
        len(candidate.pieces): candidate
        for candidate in _pruned(objective, point, layout.gap, layout.fewest)
        if len(candidate.pieces) <= layout.most
    }
    criteria = _criteria(objective, candidates)
    best = candidates[min(criteria, key=lambda count: criteria[count])]
    if len(best.breaks):
        best = _relocated(objective, best, layout.gap)
    return best, criteria


def _pruned(objective: Objective, point: Point, gap: float, fewest: int) -> Iterator[Point]:
    """The best point found for each number of intervals, from that of `point` down to `fewest`."""
    point = gauss_newton(objective, point, steps=40, gap=gap).point
    yield point
    while len(point.pieces) > fewest:
        objective = objective.reweighted(point)
        point = _without_a_break(objective, point, gap)
        yield point


def _criteria(objective: Objective, candidates: Mapping[int, Point]) -> dict[int, float]:
    """BIC by number of intervals, on the effective number of observations.

    That number comes from the autocorrelation left by the richest fit: a poorer fit's residuals are
    correlated by its own misfit, which would excuse it. Values count as far as the data determine
    them. A break counts twice, since a searched position buys more fit than an ordinary parameter.
    """
    objective = objective.reweighted(candidates[max(candidates)])
    counts = [len(term.observed) / term.noise.inflation for term in objective.terms]
    floors = [max(0.1 * term.noise.scale, _rounding(term)) for term in objective.terms]
    criteria = {}
    for intervals, point in sorted(candidates.items()):
        curve = objective.curves(point)
        misfit = 0.0
        for count, term, floor in zip(counts, objective.terms, floors, strict=True):
            scale = max(rms(term.residuals(curve).values), floor)
            misfit += 2 * count * np.log(scale)
        precision = precision_at(objective.reweighted(point), point)
        determined = np.trace(np.linalg.solve(precision.total, precision.data))
        parameters = determined + 2 * len(point.breaks)
        criteria[intervals] = float(misfit + parameters * np.log(sum(counts)))
    return criteria


def _rounding(term: Term) -> float:
    """The residual of half a person. A closer fit to whole numbers shows nothing more."""
    observed = term.observed
    if not np.array_equal(observed, observed.round()):
        return 0.0
    return rms(term.noise.loss.residuals(np.maximum(observed, 0) + 1, observed).values) / 2


def _relocated(objective: Objective, point: Point, gap: float) -> Point:
    """Add a break where the fit is worst and take the least useful one out, while that pays."""
    objective = objective.reweighted(point)
    cost = objective.cost(point)
    failures = 0
    for _ in range(2 * len(point.pieces)):
        middles = _middles_worst_first(objective, point, gap)
        if failures >= min(_TRIED_ADDITIONS, len(middles)):
            break
        more_breaks = np.sort(np.append(point.breaks, middles[failures]))
        richer = gauss_newton(objective, point.on(more_breaks), steps=20, gap=gap).point
        trial = _without_a_break(objective, richer, gap)
        trial_cost = objective.cost(trial)
        if trial_cost < 0.99 * cost:
            point = trial
            cost = trial_cost
            failures = 0
        else:
            failures += 1
    return point


def _middles_worst_first(objective: Objective, point: Point, gap: float) -> np.ndarray:
    """The middles of the intervals that have room for a break, by their squared residuals."""
    edges = objective.curves.edges(point)
    curve = objective.curves(point)
    misfit = np.zeros(len(point.pieces))
    for series, term in zip(objective.curves.series, objective.terms, strict=True):
        squares = term.weighted_residuals(curve).values ** 2
        by_interval, _ = np.histogram(series.times, edges, weights=squares)
        misfit += by_interval
    order = np.argsort(-misfit)
    middles = (edges[:-1] + edges[1:]) / 2
    has_room = np.diff(edges) > 2 * gap
    return middles[order][has_room[order]]


def _without_a_break(objective: Objective, point: Point, gap: float) -> Point:
    trials = [
        gauss_newton(objective, merged, steps=6, gap=gap) for merged in _merges(objective, point)
    ]
    best = min(trials, key=lambda trial: trial.cost)
    return gauss_newton(objective, best.point, steps=30, gap=gap).point


class _WaldTest(NamedTuple):
    """Of the hypothesis that nothing changes across one break."""

    position: int
    statistic: float
    constrained: Point
    """The likeliest point under that hypothesis, by the Laplace approximation."""


def _merges(objective: Objective, point: Point) -> Iterator[Point]:
    """`point` without each of the breaks across which a Wald test finds the least change."""
    covariance = precision_at(objective, point).covariance()
    tests = [_wald_test(point, covariance, position) for position in range(len(point.breaks))]
    tests.sort(key=lambda test: test.statistic)
    for position, _, constrained in tests[:_TRIED_REMOVALS]:
        pieces = point.pieces.copy()
        pieces[position] = point.pieces[position : position + 2].mean(axis=0)
        averaged = point._replace(pieces=pieces)
        candidates = [_merged(constrained, position), _merged(averaged, position)]
        yield min(candidates, key=objective.cost)


def _wald_test(point: Point, covariance: np.ndarray, position: int) -> _WaldTest:
    flat = point.flat()
    width = point.pieces.shape[1]
    before = len(point.constants) + position * width + np.arange(width)
    after = before + width
    change = flat[before] - flat[after]
    cross_covariance = covariance[:, before] - covariance[:, after]
    change_covariance = cross_covariance[before] - cross_covariance[after]
    multipliers = np.linalg.solve(change_covariance, change)
    constrained = point.at(flat - cross_covariance @ multipliers)
    return _WaldTest(position, float(multipliers @ change), constrained)


def _merged(point: Point, position: int) -> Point:
    """Without this break. The interval before it takes over the one after."""
    pieces = np.delete(point.pieces, position + 1, axis=0)
    return Point(point.constants, pieces, np.delete(point.breaks, position))

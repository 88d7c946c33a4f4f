"""Where the breakpoints go, and how many there are.

Growing intervals one by one falls into poor minima. The search therefore starts from many even intervals,
which can follow any curve, and removes the least useful breakpoint at each step while the rest move.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .descent import polish
from .free import Point
from .noise import rms
from .objective import Objective
from .uncertainty import information

_TRIED_REMOVALS = 3


def even_breaks(start: float, end: float, segments: int) -> np.ndarray:
    return np.linspace(start, end, segments + 1)[1:-1]


def pruned(objective: Objective, point: Point, gap: float, fewest: int) -> Iterator[Point]:
    """The best point found for each number of intervals, from that of `point` down to `fewest`."""
    objective = replace(
        objective, prior=True
    )  # it keeps the values that the data leave open out of the way
    point = polish(objective, point, gap, 40, 1e-3).point
    yield point
    while len(point.pieces) > fewest:
        objective = objective.reweighted(point)
        point = _without_one(objective, point, gap)
        yield point


def relocated(objective: Objective, point: Point, gap: float) -> Point:
    """Add a break where the fit is worst and take the least useful one out, for as long as that pays."""
    objective = replace(objective, prior=True).reweighted(point)
    cost, passed_over = objective.cost(point), 0
    for _ in range(2 * len(point.pieces)):
        edges = np.concatenate([[objective.curves.start], point.breaks, [objective.curves.end]])
        roomy = [
            i
            for i in np.argsort(-_misfit(objective, point, edges))
            if edges[i + 1] - edges[i] > 2 * gap
        ]
        if passed_over >= min(3, len(roomy)):
            break
        middle = edges[roomy[passed_over] : roomy[passed_over] + 2].mean()
        richer = polish(
            objective, point.on(np.sort(np.append(point.breaks, middle))), gap, 20, 1e-3
        ).point
        trial = _without_one(objective, richer, gap)
        if objective.cost(trial) < 0.99 * cost:
            point, cost, passed_over = trial, objective.cost(trial), 0
        else:
            passed_over += 1
    return point


def criteria(objective: Objective, points: Sequence[Point]) -> dict[int, float]:
    """BIC by number of intervals, on the effective number of observations.

    That number comes from the autocorrelation left by the richest fit: a poorer fit's residuals are
    correlated by its own misfit, which would excuse it. Values count as far as the data determine them.
    A break counts twice, since a searched position buys more fit than an ordinary parameter does.
    """
    objective = replace(objective, prior=True).reweighted(
        max(points, key=lambda point: len(point.pieces))
    )
    counts = [
        len(seen) / noise.inflation
        for seen, noise in zip(objective.observed, objective.noise, strict=True)
    ]
    found = {}
    for point in points:
        parts = zip(counts, objective.noise, objective.by_series(point), strict=True)
        misfit = sum(
            2 * count * np.log(max(rms(r), 0.1 * noise.scale)) for count, noise, (r, _) in parts
        )
        data, prior = information(objective.reweighted(point), point, moving=False)
        used = np.trace(np.linalg.solve(data + prior, data)) + 2 * len(point.breaks)
        found[len(point.pieces)] = float(misfit + used * np.log(sum(counts)))
    return dict(sorted(found.items()))


def _without_one(objective: Objective, point: Point, gap: float) -> Point:
    trials = [polish(objective, merged, gap, 6, 1e-3) for merged in _merges(objective, point)]
    return polish(objective, min(trials, key=lambda trial: trial.cost).point, gap, 30, 1e-3).point


def _merges(objective: Objective, point: Point) -> Iterator[Point]:
    """`point` without each of the breaks across which a Wald test finds the least change."""
    covariance = np.linalg.inv(sum(information(objective, point, moving=False)))
    flat, width = point.flat(False), point.pieces.shape[1]
    options = []
    for index in range(len(point.breaks)):
        left = len(point.constants) + index * width + np.arange(width)
        response = covariance[:, left] - covariance[:, left + width]
        pull = np.linalg.solve(
            response[left] - response[left + width], flat[left] - flat[left + width]
        )
        options.append(
            (pull @ (flat[left] - flat[left + width]), index, point.at(flat - response @ pull))
        )
    for _, index, projected in sorted(options, key=lambda option: option[0])[:_TRIED_REMOVALS]:
        averaged = point.pieces.copy()
        averaged[index] = point.pieces[index : index + 2].mean(axis=0)
        candidates = [
            Point(
                source.constants,
                np.delete(source.pieces, index + 1, 0),
                np.delete(point.breaks, index),
            )
            for source in (projected, point._replace(pieces=averaged))
        ]
        yield min(candidates, key=objective.cost)


def _misfit(objective: Objective, point: Point, edges: np.ndarray) -> np.ndarray:
    """The weighted squared residuals within each interval."""
    parts = zip(objective.curves.series, objective.noise, objective.by_series(point), strict=True)
    return np.sum(
        [
            np.histogram(s.times, edges, weights=noise.weighted(r) ** 2)[0]
            for s, noise, (r, _) in parts
        ],
        0,
    )

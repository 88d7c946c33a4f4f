"""The values that decide when a rule switches: thresholds, delays, durations and starts.

The cost has many minima in them, and under a hard rule at decision times it is a staircase with no
gradient. So they are scanned, and Gauss–Newton fits the rest from the best places.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..decisions.switches import Hard
from ..errors import InputError
from .curves import Curves
from .descent import Minimum, gauss_newton
from .objective import Objective
from .unknowns import Point

_FIELDS = {"threshold", "off_threshold", "delay", "min_duration", "not_before"}
_STRETCHES = 10
_WIDE = 4.0
_ALONG_EACH = 33
_AT_RANDOM = 64
_FURTHEST = 8.0
"""In the fit's coordinates, a factor of 3,000. A range that reaches so far has no end."""


class Levels(NamedTuple):
    """Positions among a fit's constants."""

    scanned: tuple[int, ...]
    held: tuple[int, ...]
    """Those of them that have no gradient."""

    @classmethod
    def of(cls, curves: Curves) -> "Levels":
        scanned: list[int] = []
        held: list[int] = []
        positions = curves.centre.at(np.arange(len(curves.centre.flat())))
        for unknown, own in curves.unknowns.split(positions):
            table, name, field, *_ = [*unknown.key.split("."), "", ""]
            rule = curves.study.policy[name] if table == "policy" else None
            if field not in _FIELDS or not hasattr(rule, "switch") or rule is None:
                continue
            scanned += own.ravel().tolist()
            if not rule._crosses and (isinstance(rule.switch, Hard) or field == "not_before"):
                held += own.ravel().tolist()
        return cls(tuple(scanned), tuple(held))


def first_scans(objective: Objective, point: Point, levels: Levels, seed: int) -> Point:
    """One wrong switch spoils all later ones, so the data are also taken in a little at a time."""
    curves = objective.curves
    grown = curves.centre.on(point.breaks)
    for end in np.linspace(curves.start, curves.end, _STRETCHES + 1)[1:]:
        observed = [series.until(end).values for series in curves.series]
        if all(len(values) >= 3 and values.max() > 0 for values in observed):
            so_far = replace(Objective.warm_up(curves, observed), held=levels.held)
            grown = scanned(so_far, settled(so_far, grown).point, levels, [_WIDE], seed)
    best = min(grown, scanned(objective, point, levels, [_WIDE], seed), key=objective.cost)
    return scanned(objective, best, levels, [0.5], seed)


def scanned(
    objective: Objective, point: Point, levels: Levels, reaches: Sequence[float], seed: int
) -> Point:
    """The best point found by scanning so far each way, for each of `reaches` in turn."""
    random = np.random.default_rng(seed)
    best = Minimum(point, objective.cost(point), converged=False)
    for reach in reaches:
        found = minima_near(objective, best.point, levels, reach, 3, random)
        best = min([best, *found], key=lambda minimum: minimum.cost)
    return best.point


def minima_near(
    objective: Objective,
    point: Point,
    levels: Levels,
    reach: float,
    count: int,
    random: np.random.Generator,
) -> list[Minimum]:
    """From the places that are best as they stand, and those that promise most."""
    trials = {}
    for candidate in _candidates(point, levels.scanned, reach, random):
        now, promised = _costs(objective, candidate)
        if np.isfinite(now):
            trials.setdefault(now, (promised, candidate))  # equal costs have equal decisions
    by_promise = sorted(trials, key=lambda now: trials[now][0])
    chosen = dict.fromkeys([*by_promise[:count], *sorted(trials)[: count // 2]])
    found = [settled(objective, trials[now][1]) for now in chosen]
    return [minimum for minimum in found if is_valid(objective.curves, minimum.point)]


def _candidates(
    point: Point, positions: Sequence[int], reach: float, random: np.random.Generator
) -> Iterator[Point]:
    for position in positions:
        for shift in np.linspace(-reach, reach, _ALONG_EACH):
            yield moved(point, [position], shift)
    for _ in range(_AT_RANDOM if len(positions) > 1 else 0):
        yield moved(point, positions, random.uniform(-reach, reach, len(positions)))


def moved(point: Point, positions: Sequence[int], shifts: float | np.ndarray) -> Point:
    constants = np.array(point.constants)
    constants[list(positions)] += shifts
    return point._replace(constants=constants)


def _costs(objective: Objective, point: Point) -> tuple[float, float]:
    """As it is, and after one damped step of Gauss–Newton in the rest."""
    residuals, jacobian = objective(point)
    if not np.abs(residuals).max() + np.abs(jacobian).max() < 1e100:
        return np.inf, np.inf
    damped = np.vstack([jacobian, 3 * np.eye(jacobian.shape[1])])
    padded = np.append(residuals, np.zeros(jacobian.shape[1]))
    left = padded - damped @ np.linalg.lstsq(damped, padded)[0]
    return float(residuals @ residuals / 2), float(left @ left / 2)


def settled(objective: Objective, point: Point) -> Minimum:
    """Gauss–Newton would stop where a decision flips, so a held value keeps away from its edges."""
    for _ in range(2 if objective.held else 1):
        found = gauss_newton(objective, centred(objective, point, 4), steps=12, tolerance=1e-4)
        point = found.point
    return Minimum(point, objective.cost(point), converged=False)


def centred(objective: Objective, point: Point, halvings: int = 20) -> Point:
    """With each held value in the middle of the range that gives the same decisions."""
    for position in objective.held:
        lower, upper = same_decisions(objective.curves, point, position, halvings)
        if np.isfinite(lower + upper):
            point = moved(point, [position], (lower + upper) / 2)
    return point


def same_decisions(
    curves: Curves, point: Point, position: int, halvings: int = 20
) -> tuple[float, float]:
    """How far down and up one value can move with no change in the curves."""
    values = curves.values(point)

    def is_same(other: Point) -> bool:
        return np.allclose(curves.values(other), values, rtol=1e-12, atol=0)

    return extent(is_same, point, position, halvings)


def extent(
    holds: Callable[[Point], bool], point: Point, position: int, halvings: int
) -> tuple[float, float]:
    """How far down and up something holds. It is infinite if there seems to be no end."""

    def edge(sign: int) -> float:
        inside, outside = 0.0, _FURTHEST / 4**5
        while holds(moved(point, [position], sign * outside)):
            if outside >= _FURTHEST:
                return sign * np.inf
            inside, outside = outside, 4 * outside
        for _ in range(halvings):
            middle = (inside + outside) / 2
            is_inside = holds(moved(point, [position], sign * middle))
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return sign * inside

    return edge(-1), edge(1)


def is_valid(curves: Curves, point: Point) -> bool:
    """A rule's two thresholds may have passed each other."""
    if all(getattr(rule, "off_threshold", None) is None for rule in curves.study.policy.rules):
        return True
    try:
        curves.unknowns.applied(curves.study, point, np)
    except InputError:
        return False
    return True

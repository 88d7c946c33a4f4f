"""The values that decide when a rule switches: thresholds, delays, durations and starts.

The cost has many minima in them, and under a hard rule at decision times it is a staircase with no
gradient. So they are scanned, and Gauss–Newton fits the rest from the best places.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...decisions.switches import Hard
from ...errors import InputError
from ...study.study import Study
from ..forward import Forward
from ..noise import Noise
from ..objective import Objective
from ..solve import trust_region
from ..unknowns import Unknowns

_FIELDS = {"threshold", "off_threshold", "delay", "min_duration", "not_before"}
_STRETCHES = 10
_WIDE = 4.0
_ALONG_EACH = 33
_AT_RANDOM = 64
_FURTHEST = 8.0
"""In the fit's coordinates, a factor of 3,000. A range that reaches so far has no end."""


def _switching_keys(study: Study, unknowns: Unknowns) -> Iterator[tuple[str, bool]]:
    """Each, with whether it has a gradient."""
    for unknown in unknowns.constant:
        table, name, field, *_ = [*unknown.key.split("."), "", ""]
        rule = study.policy[name] if table == "policy" else None
        if field in _FIELDS and rule is not None and hasattr(rule, "switch"):
            is_hard = isinstance(rule.switch, Hard) or field == "not_before"
            yield unknown.key, rule._crosses or not is_hard


def held_keys(study: Study, unknowns: Unknowns) -> list[str]:
    return [key for key, has_gradient in _switching_keys(study, unknowns) if not has_gradient]


class Levels(NamedTuple):
    """Positions among a fit's constants."""

    scanned: tuple[int, ...]
    held: tuple[int, ...]
    """Those of them that have no gradient."""

    @classmethod
    def of(cls, forward: Forward) -> "Levels":
        has_gradient = dict(_switching_keys(forward.study, forward.unknowns))
        keys = [unknown.key for unknown in forward.unknowns.constant for _ in unknown.labels]
        scanned = tuple(position for position, key in enumerate(keys) if key in has_gradient)
        return cls(scanned, tuple(at for at in scanned if not has_gradient[keys[at]]))


def first_scans(objective: Objective, levels: Levels, seed: int) -> Objective:
    """One wrong switch spoils all later ones, so the data are also taken in a little at a time."""
    forward = objective.forward
    grown = objective.at(forward.centre.on(objective.point.breaks))
    for end in np.linspace(forward.start, forward.end, _STRETCHES + 1)[1:]:
        so_far = [series.until(end) for series in objective.series]
        if any(len(series.values) >= 3 and series.values.any() for series in so_far):
            grown = replace(grown, noises=list(map(Noise.rough, so_far)))
            grown = scanned(_settled(grown), levels, [_WIDE], seed)
    found = [objective.at(grown.point), scanned(objective, levels, [_WIDE], seed)]
    return scanned(min(found, key=lambda one: one.cost), levels, [0.5], seed)


def scanned(objective: Objective, levels: Levels, reaches: Sequence[float], seed: int) -> Objective:
    """The best fit found by scanning so far each way, for each of `reaches` in turn."""
    random = np.random.default_rng(seed)
    for reach in reaches:
        found = minima_near(objective, levels, reach, 3, random)
        objective = min([objective, *found], key=lambda one: one.cost)
    return objective


def minima_near(
    objective: Objective, levels: Levels, reach: float, count: int, random: np.random.Generator
) -> list[Objective]:
    """From the places that are best as they stand, and those that promise most."""
    size = len(levels.scanned)
    shifts = [np.kron(np.eye(size), np.linspace(-reach, reach, _ALONG_EACH)[:, None])]
    shifts.append(random.uniform(-reach, reach, (_AT_RANDOM * (size > 1), size)))
    trials = {}
    for shift in np.vstack(shifts):
        now, promised = _costs(moved(objective, levels.scanned, shift))
        if np.isfinite(now):
            trials.setdefault(now, (promised, shift))  # equal costs have equal decisions
    by_promise = sorted(trials, key=lambda now: trials[now][0])
    chosen = dict.fromkeys([*by_promise[:count], *sorted(trials)[: count // 2]])
    found = [_settled(moved(objective, levels.scanned, trials[now][1])) for now in chosen]
    return list(filter(is_valid, found))


def moved(objective: Objective, positions: Sequence[int], shifts: float | np.ndarray) -> Objective:
    shift = np.zeros_like(objective.unknowns)
    shift[0, list(positions)] = shifts
    return objective.moved(shift)


def _costs(objective: Objective) -> tuple[float, float]:
    """As it is, and after one damped step of Gauss–Newton in the rest."""
    residuals, jacobian = objective.stacked()
    if not np.abs(residuals).max() + np.abs(jacobian).max() < 1e100:
        return np.inf, np.inf
    damped = np.vstack([jacobian, np.eye(jacobian.shape[1])])
    padded = np.append(residuals, np.zeros(jacobian.shape[1]))
    left = padded - damped @ np.linalg.lstsq(damped, padded)[0]
    return float(residuals @ residuals / 2), float(left @ left / 2)


def _settled(objective: Objective) -> Objective:
    """Gauss–Newton would stop where a decision flips, so a held value keeps away from its edges."""
    for _ in range(2 if objective.prior.held else 1):
        objective, *_ = trust_region(centred(objective, 4), 12, tolerance=1e-4)
    return objective


def centred(objective: Objective, halvings: int = 20) -> Objective:
    """With each held value in the middle of the range that gives the same decisions."""
    for position in objective.prior.held:
        lower, upper = same_decisions(objective, position, halvings)
        if np.isfinite(lower + upper):
            objective = moved(objective, [position], (lower + upper) / 2)
    return objective


def same_decisions(objective: Objective, position: int, halvings: int = 20) -> tuple[float, float]:
    """How far down and up one value can move with no change in the curves."""
    values = np.concatenate(objective.fitted)

    def is_same(other: Objective) -> bool:
        return np.allclose(np.concatenate(other.fitted), values, rtol=1e-12, atol=0)

    return extent(is_same, objective, position, halvings)


def extent(
    holds: Callable[[Objective], bool], objective: Objective, position: int, halvings: int
) -> tuple[float, float]:
    """How far down and up something holds, by bisection. It is infinite if there seems no end."""

    def edge(sign: int) -> float:
        inside, outside = 0.0, _FURTHEST / 4**5
        while holds(moved(objective, [position], sign * outside)):
            if outside >= _FURTHEST:
                return sign * np.inf
            inside, outside = outside, 4 * outside
        for _ in range(halvings):
            middle = (inside + outside) / 2
            is_inside = holds(moved(objective, [position], sign * middle))
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return sign * inside

    return edge(-1), edge(1)


def is_valid(objective: Objective) -> bool:
    """A rule's two thresholds may have passed each other."""
    forward = objective.forward
    if all(getattr(rule, "off_threshold", None) is None for rule in forward.study.policy.rules):
        return True
    try:
        forward.unknowns.applied(forward.study, objective.point, np)
    except InputError:
        return False
    return True

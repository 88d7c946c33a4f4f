"""Warnings about a fit's study, and about free values that the fitted curves do not depend on."""

from collections.abc import Sequence

import numpy as np

from ..notes import warn
from ..simulation.jumps import STATE_JUMP, forcing_of, warn_of_jumps
from ..simulation.jumps_met import meets_state_jump
from ..simulation.simulate import rerun_of
from ..study.keys import parameter_of
from ..study.review import review, why_idle
from .curves import Curves
from .known_schedules import FITTED
from .thresholds import same_decisions
from .unknowns import Point

_ROUNDING = 1e-13
"""A change in the curves this small, beside their size, is rounding."""


def review_study(curves: Curves) -> None:
    study = curves.unknowns.applied(curves.study, curves.centre, np)
    review(study)
    warn_of_jumps(study, [unknown.key for unknown in curves.unknowns.of_the_study])
    if forcing_of(study).jumps_with_state and meets_state_jump(rerun_of(study)(None)):
        warn(f"The fit may stop short, and its intervals may be wrong. {STATE_JUMP}")


def review_values(curves: Curves, point: Point, held: Sequence[int]) -> None:
    """Warn of each value in which every curve is flat, both at the start and at `point`."""
    matters = _has_derivative(curves, point)
    for position in held:  # these have no derivative in any case
        matters[position] = np.isfinite(same_decisions(curves, point, position, 0)).any()
    if not matters.all():
        matters |= _has_derivative(curves, curves.centre.on(point.breaks))
    warn_of_idle_values(curves, point.at(matters))


def warn_of_idle_values(curves: Curves, matters: Point) -> None:
    for unknown, part in curves.unknowns.split(matters):
        in_any_interval = np.reshape(part, (-1, len(unknown.labels))).any(axis=0)
        idle = [unknown.labels[position] for position in np.flatnonzero(~in_any_interval)]
        if not idle or _is_a_jump(curves, unknown.key):
            continue
        name = unknown.name
        if len(idle) < len(unknown.labels):
            name += f" in {', '.join(idle)}"
        reason = None if unknown.piecewise else why_idle(curves.study, unknown.key)
        usual = "the observed series do not depend on it within their dates"
        _warn_of_idle(name, reason or usual)


def review_keys(curves: Curves) -> None:
    """The same from the study alone, for a fit that has no Jacobian of the whole."""
    study = curves.unknowns.applied(curves.study, curves.centre, np)
    for unknown in curves.unknowns.of_the_study:
        key = f"policy.{FITTED}.{unknown.name}" if unknown.piecewise else unknown.key
        reason = why_idle(study, key)
        if reason:
            _warn_of_idle(unknown.name, reason)


def _has_derivative(curves: Curves, point: Point) -> np.ndarray:
    """For each coordinate. One that is NaN counts, as it is not known to be zero."""
    fitted, jacobian = curves(point)
    is_zero = np.abs(jacobian).max(axis=0) <= _ROUNDING * np.abs(fitted).max()
    return ~is_zero


def _warn_of_idle(name: str, reason: str) -> None:
    warn(f"{name} changes nothing in the fitted curves, so it stays at its first guess: {reason}.")


def _is_a_jump(curves: Curves, key: str) -> bool:
    """That has its own warning."""
    return parameter_of(curves.study, key) in forcing_of(curves.study).jump_parameters

"""Warnings about a fit's study, and about free values that the fitted curves do not depend on."""

import numpy as np

from ..decisions.schedule import FITTED
from ..notes import warn
from ..simulation.discontinuities.jumps import STATE_JUMP, forcing_of, warn_of_jumps
from ..simulation.discontinuities.jumps_met import meets_state_jump
from ..simulation.simulate import rerun_of
from ..study.keys import parameter_of
from ..study.review import review, why_idle
from .forward import Forward
from .objective import Objective
from .strategies.thresholds import same_decisions

_ROUNDING = 1e-13
"""A change in the curves this small, beside their size, is rounding."""


def review_study(forward: Forward, with_keys: bool = False) -> None:
    """`with_keys` is in place of `review_values`, for a fit that has no Jacobian of the whole."""
    study = forward.unknowns.applied(forward.study, forward.centre, np)
    review(study)
    warn_of_jumps(study, [unknown.key for unknown in forward.unknowns.of_the_study])
    if forcing_of(study).jumps_with_state and meets_state_jump(rerun_of(study)(None)):
        warn(f"The fit may stop short, and its intervals may be wrong. {STATE_JUMP}")
    for unknown in forward.unknowns.of_the_study if with_keys else ():
        key = f"policy.{FITTED}.{unknown.name}" if unknown.piecewise else unknown.key
        if reason := why_idle(study, key):
            _warn_of_idle(unknown.name, reason)


def review_values(objective: Objective) -> None:
    """Warn of each value in which every curve is flat, both at the fit and at the first guess."""
    forward = objective.forward
    matters = _has_derivative(objective)
    for position in objective.prior.held:  # these have no derivative in any case
        matters[position] = np.isfinite(same_decisions(objective, position, 0)).any()
    if not matters.all() and not objective.prior.is_learnt:
        matters |= _has_derivative(objective.moved(-objective.unknowns))
    for unknown, positions in forward.unknowns.positions(objective.point):
        idle = [unknown.labels[at] for at in np.flatnonzero(~matters[positions].any(axis=0))]
        # A jump has its own warning.
        jumps = forcing_of(forward.study).jump_parameters if idle else ()
        if idle and parameter_of(forward.study, unknown.key) not in jumps:
            places = f" in {', '.join(idle)}" if len(idle) < len(unknown.labels) else ""
            reason = None if unknown.piecewise else why_idle(forward.study, unknown.key)
            usual = "the observed series do not depend on it within their dates"
            _warn_of_idle(unknown.name + places, reason or usual)


def _has_derivative(objective: Objective) -> np.ndarray:
    """For each flat coordinate. One that is NaN counts, as it is not known to be zero.

    A direction that matters in one block counts in all, where a pooled value has the others' mean.
    """
    is_felt = np.zeros(len(objective.prior.directions), bool)
    for series, fitted in zip(objective.series, objective.fitted, strict=True):
        slopes = np.abs(objective.forward.read(objective.slopes, series))
        is_felt |= ~np.all(slopes <= _ROUNDING * np.abs(fitted).max(initial=0.0), axis=0)
    return is_felt @ (objective.prior.directions != 0)


def _warn_of_idle(name: str, reason: str) -> None:
    warn(f"{name} changes nothing in the fitted curves, so it stays at its first guess: {reason}.")

"""Warnings about a fit's free values: those that the fitted curves do not depend on, and what freeing them loses."""

import numpy as np

from ..notes import warn
from ..simulation.jumps import forcing_of, warn_of_jumps
from ..study.keys import parameter_of
from ..study.review import review, why_idle
from .curves import Curves
from .free import Point

_NOTHING = 1e-13
"""A change in the curves this small, beside their size, is rounding."""


def review_study(curves: Curves) -> None:
    study = curves.unknowns.applied(curves.study, curves.centre, np)
    review(study)
    warn_of_jumps(study, [unknown.key for unknown in curves.unknowns.of_the_study])


def review_values(curves: Curves, point: Point) -> None:
    """Warn of each value in which every curve has a zero derivative, both at the start and at `point`."""
    matters = np.zeros(len(point.flat(False)), bool)
    for where in (point, curves.centre.on(point.breaks)):
        if not matters.all():
            fitted, jacobian = curves(where)
            matters |= ~(np.abs(jacobian).max(axis=0) <= _NOTHING * np.abs(fitted).max())
    for unknown, part in curves.unknowns.split(point.at(matters)):
        by_label = np.reshape(part, (-1, len(unknown.labels))).any(axis=0).tolist()
        idle = [label for label, does in zip(unknown.labels, by_label, strict=True) if not does]
        if idle and not _is_a_jump(curves, unknown.key):
            name = (
                unknown.name
                if len(idle) == len(unknown.labels)
                else f"{unknown.name} in {', '.join(idle)}"
            )
            reason = None if unknown.piecewise else why_idle(curves.study, unknown.key)
            _warn_of_idle(name, reason or _guess(name))


def review_keys(curves: Curves) -> None:
    """The same from the study alone, for a fit that has no Jacobian of the whole."""
    study = curves.unknowns.applied(curves.study, curves.centre, np)
    for unknown in curves.unknowns.of_the_study:
        key = f"policy.fitted.{unknown.name}" if unknown.piecewise else unknown.key
        if reason := why_idle(study, key):
            _warn_of_idle(unknown.name, reason)


def _warn_of_idle(name: str, reason: str) -> None:
    warn(f"{name} changes nothing in the fitted curves, so it stays at its first guess: {reason}.")


def _is_a_jump(curves: Curves, key: str) -> bool:
    """That has its own warning."""
    return parameter_of(curves.study, key) in forcing_of(curves.study).jump_parameters


def _guess(name: str) -> str:
    if name.endswith(("threshold", "delay", "min_duration")):
        return "a hard rule has no gradient in it. Give the rule a sigmoid switch"
    return "the observed series do not depend on it within their dates"

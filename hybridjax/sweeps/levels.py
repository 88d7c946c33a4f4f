"""The levels of error control that suit a study in a sweep, from the cheapest.

First come RK4's steps, doubled again and again; then adaptive solvers, explicit and implicit, at
ever tighter tolerances.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..compiling.fingerprint import users_code
from ..config import uses_float64
from ..simulation.discontinuities.forcing import Forcing
from ..simulation.discontinuities.jumps import forcing_of, windows_of
from ..simulation.error_control import ADAPTIVE, Level, Solve, doublings, in_turn
from ..study.study import Study
from .accuracy import Accuracy
from .kernels import Measure

_MOST_SUBSTEPS = 64
"""A recorded time. An adaptive solver, which is not batched, takes about as long as a hundred."""
_TOLERANCES = (1e-2, 1e-4, 1e-6)
"""Of the adaptive solves, as shares of the sweep's own."""
_SMOOTH = 9.0
"""Half the step divides RK4's error by 16. This allows for not being quite in that limit."""
_MOST_FIRST_SUBSTEPS = 16
"""For a pilot. If it needs more, it is stiff, or lies on the edge of a decision."""


class Levels(NamedTuple):
    """What decides a study's levels.

    Attributes:
        paired: Whether the first check goes two recorded times at once, so its steps may be halves.
        shrinkage: As for `Level.error_per_gap`.
        tries_fixed_steps: Not across a jump in the state, where two solves agree and are wrong.
    """

    accuracy: Accuracy
    paired: bool
    shrinkage: float
    tries_fixed_steps: bool
    allows_float32: bool

    @classmethod
    def of(cls, study: Study, measure: Measure, accuracy: Accuracy) -> "Levels":
        forcing = forcing_of(study)
        # Where pieces are shorter than a step, a step twice as long would be no coarser.
        has_short_pieces = forcing.has_signals or _cuts_steps_short(study)
        # With crossings, the record of other rules' decisions has a length that goes by the times.
        has_mixed_rules = study._has_crossings and any(
            rule._follows_timeline for rule in study._rules.rules
        )
        paired = study.timeline._halved() is not None and not (has_short_pieces or has_mixed_rules)
        # JAX cannot use one closed-over array in two precisions, and users' code may hold some.
        code = study.policy, study.reports, study.outcomes.functions, measure
        may_hold_arrays = forcing.holds_arrays or bool(users_code(code))
        allows_float32 = not (forcing.has_signals or may_hold_arrays)
        shrinkage = _shrinkage(study, forcing)
        return cls(accuracy, paired, shrinkage, not forcing.jumps_with_state, allows_float32)

    def starts(self) -> list[Level]:
        """Those at which a sweep may start.

        A coarser check always has twice the step. With steps any closer, such as three against
        two, both solves of a fast transient are too often wrong alike.
        """
        # A check can do with float32. Where it cannot, the gap is wide and the scenario is refined.
        needs_float64 = uses_float64() and not self.allows_float32
        float64 = needs_float64 or (self.accuracy.float64 and uses_float64())
        solve = partial(Solve, "fixed", float64=float64)
        check = partial(Solve, "check", float64=needs_float64)
        doubled = doublings(1, _MOST_FIRST_SUBSTEPS, float64)
        if self.paired:
            # Where longer steps are unstable, one a recorded time may still be enough.
            checks = (0.5, 1.5) if self.shrinkage == _SMOOTH else (0.5,)
            return [*(Level(solve(1), check(steps)) for steps in checks), *doubled]
        if float64 == needs_float64:  # so one program does both
            return doubled
        return [Level(level.solve, check(level.check.setting)) for level in doubled]

    def after(self, start: Level) -> list[Level]:
        float64 = uses_float64()
        fixed = doublings(start.solve.setting, _MOST_SUBSTEPS, float64)
        attainable = np.array([100, 10, 1]) * (1e-14 if float64 else 1e-6)
        tolerances = np.maximum(self.accuracy.rtol * np.array(_TOLERANCES), attainable).tolist()
        adaptive = [
            level
            for method in ADAPTIVE
            for level in in_turn([Solve(method, tolerance, float64) for tolerance in tolerances])
        ]
        return [*fixed, *adaptive] if self.tries_fixed_steps else adaptive


def _knots(study: Study) -> list[np.ndarray]:
    """Each input's times within the run."""
    timeline = study.timeline
    every = (series._knots(timeline) for series in study.inputs.values())
    return [knots[(timeline.start <= knots) & (knots <= timeline.end)] for knots in every]


def _cuts_steps_short(study: Study) -> bool:
    """Whether an input's times, or a window, leave no room for steps of two recorded times."""
    timeline = study.timeline
    gaps = [window.length for window in windows_of(study)]
    gaps += [gap for knots in _knots(study) for gap in np.diff(knots).tolist()]
    return bool(gaps) and min(gaps) < 3 * np.max(np.diff(timeline.times) / timeline._parts)


def _shrinkage(study: Study, forcing: Forcing) -> float:
    if forcing.bends_with_state:
        # The error of a step across a corner shrinks slowly, and unevenly.
        return 1.5
    if forcing.has_pulses:
        # A smooth pulse may be narrower than a step, far from any limit.
        return 2.0
    has_knots_inside = not all(np.isin(own, study.timeline.times).all() for own in _knots(study))
    if forcing.has_signals or has_knots_inside or study._has_crossings:
        # Steps that end early, as at an input's time or at a switch, are not halved.
        # So the error is taken to shrink only a little faster than at second order.
        return 5.0
    return _SMOOTH

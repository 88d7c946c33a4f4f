"""From the options of `simulate` to a stepper."""

import math
from typing import NamedTuple

import diffrax
import numpy as np

from ...aliases import Numbers, NumbersLike, Options
from ...arrays import is_traced, positive, whole
from ...config import uses_float64
from ...errors import InputError, brief
from ...study.options import options_for
from ...study.study import Study
from .adaptive import Adaptive
from .rk4 import RK4
from .stepper import AbstractStepper, Fixed

DEFAULTS: Options = {
    "solver": diffrax.Tsit5(),
    "adjoint": diffrax.DirectAdjoint(),
    "rtol": 1e-8,
    "atol": 1e-10,
    "max_steps": 4096,
}
_IN_FLOAT32: Options = {"rtol": 1e-5, "atol": 1e-7}


class SolverOptions(NamedTuple):
    """Those of `simulate`. One that is `None` has its default."""

    solver: diffrax.AbstractSolver | AbstractStepper | None = None
    adjoint: diffrax.AbstractAdjoint | None = None
    rtol: NumbersLike = None
    atol: NumbersLike = None
    max_steps: NumbersLike = None
    substeps: NumbersLike = None

    @classmethod
    def of(cls, study: Study, **given: object) -> "SolverOptions":
        """The study file's, under those that are given."""
        return cls(**options_for(study, "solver", **given))

    def or_else(self, **usual: NumbersLike) -> "SolverOptions":
        """With these in place of any that are not set."""
        unset = {name: value for name, value in usual.items() if getattr(self, name) is None}
        return self._replace(**unset)

    @property
    def is_stochastic(self) -> bool:
        return isinstance(self.solver, AbstractStepper)

    def stepper(self) -> AbstractStepper:
        solver, adjoint = self.solver, self.adjoint
        if isinstance(solver, AbstractStepper):
            return solver
        if not isinstance(solver, diffrax.AbstractSolver | None):
            raise InputError(
                f"solver must be a Diffrax solver, such as diffrax.Tsit5(); got {brief(solver)}."
            )
        if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
            raise InputError(
                "adjoint must be a Diffrax adjoint, such as diffrax.ForwardMode(); "
                f"got {brief(adjoint)}."
            )
        full = self.or_else(**DEFAULTS if uses_float64() else DEFAULTS | _IN_FLOAT32)
        rtol, atol = positive("solver.rtol", full.rtol), positive("solver.atol", full.atol)

        if self.substeps is not None:
            if adjoint is not None or isinstance(solver, diffrax.AbstractImplicitSolver):
                raise InputError(
                    "`substeps` takes an explicit solver and no adjoint: its steps are "
                    "differentiated directly."
                )
            return Fixed(solver or RK4(), whole("solver.substeps", self.substeps))
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver | None):
            raise InputError(
                f"{type(solver).__name__} has no error estimate: give `substeps` for fixed steps."
            )
        max_steps = whole("solver.max_steps", full.max_steps)
        return Adaptive(full.solver, full.adjoint, rtol, atol, max_steps)  # pyright: ignore[reportArgumentType]

    def stepper_for(self, study: Study, times: Numbers = None) -> AbstractStepper:
        """With steps enough for these recorded times; or an error, if it cannot run the study."""
        stepper = self.or_else(max_steps=step_limit(study, times)).stepper()
        stepper._check(study, times)
        return stepper


def step_limit(study: Study, times: Numbers = None) -> int:
    """The usual limit for each two-hundredth of the run, so that few records do not stall it.

    It is rounded to a power of 16, since each limit is compiled anew, and Diffrax nests its loops
    by sixteens.
    """
    timeline = study.timeline
    if is_traced((timeline, times)):
        longest_share = 1 / (sum(timeline._parts) if times is None else timeline.steps)
    else:
        if times is None:
            gaps = np.diff(timeline.times) / timeline._parts
        else:
            gaps = np.diff(np.union1d(timeline.times, times))
        longest_share = gaps.max() / np.ptp(timeline.times)
    return DEFAULTS["max_steps"] * 16 ** max(round(math.log(200 * longest_share, 16)), 0)

"""The entry point for one run."""

import copy
import math
from typing import Any

import diffrax
import equinox as eqx
import numpy as np

from ..arrays import increasing, is_traced, positive, whole
from ..compiling.fingerprint import captured
from ..config import check_memory, uses_float64, warn_if_float32
from ..errors import InputError, brief, reporting_memory
from ..notes import warn
from ..study.options import TaskOptions, options_for
from ..study.review import review
from ..study.study import Study
from .diagnosis import Rerun, diagnose
from .jumps import watched
from .loop import decision_times, recorded_times, run_loop
from .problem import Problem, clocks
from .result import Result
from .rk4 import RK4
from .status import Status
from .steppers import AbstractStepper, Adaptive, Fixed
from .stops import Stops, plan_stops


@reporting_memory()
def simulate(
    study: Study,
    *,
    times: Any = None,
    solver: diffrax.AbstractSolver | AbstractStepper | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    substeps: int | None = None,
) -> Result:
    """Run a study. It works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`.

    An argument that is left out comes from the study file's `[solver]` table, or has the default below.

    Args:
        study: What to run.
        times: When to record the state, within the timeline; the timeline's own grid by default.
        solver: Any Diffrax solver: `Tsit5()` by default, `Kvaerno5()` for a stiff model. Or, for a
            stochastic run, `Gillespie()` or `BinomialLeap()`.
        adjoint: Any Diffrax adjoint. The default, `DirectAdjoint()`, has forward and reverse mode.
        rtol: The relative tolerance, 1e-8.
        atol: The absolute tolerance, 1e-10, for a value that has only just left zero. The others are held to
            `rtol` however small they become.
        max_steps: The most steps between two recorded or decision times: 4096, or more if they are far apart.
        substeps: Take this many equal steps between those times, without error control. The solver is
            then the classical Runge–Kutta method by default. This compiles and differentiates fastest.

    Returns:
        A `Result`. If the solve fails, its `status` says why and its states are NaN from there on.
    """
    check_study(study)
    warn_if_float32()
    options = options_for(
        study,
        "solver",
        solver=solver,
        adjoint=adjoint,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        substeps=substeps,
    )
    times = _checked_times(study, times)
    _check_room(study, sum(study.timeline._parts) + 1 if times is None else len(times))
    review(study)
    stepper = make_stepper(**{"max_steps": step_limit(study, times)} | options)
    core = watched(bare(study))
    result = _solve(core, times, stepper)
    if is_traced(result._status):
        return result
    if np.asarray(result._status) != Status.OK:
        warn(result.advice)
    elif study._has_compartments and not is_traced(result):
        diagnose(result, lambda times: _solve(core, times, stepper))
    return result


def rerun_of(study: Study) -> Rerun:
    """The study's run by an adaptive solver, at any recorded times and with no warnings."""
    options = options_for(study, "solver") | {"substeps": None}
    if not isinstance(options.get("solver"), diffrax.AbstractAdaptiveSolver):
        options["solver"] = None
    return lambda times: _solve(
        bare(study), times, make_stepper(**{"max_steps": step_limit(study, times)} | options)
    )


def step_limit(study: Study, times: Any = None) -> int:
    """4096 for each two-hundredth of the run, so that recording less often does not stall the solver.

    It is rounded to a power of 16, since each limit is compiled anew and Diffrax nests its loops by sixteens.
    """
    timeline = study.timeline
    if is_traced((timeline, times)):
        share = 1 / sum(timeline._parts) if times is None else 1 / timeline.steps
    elif times is None:
        share = np.max(np.diff(timeline.times) / timeline._parts) / np.ptp(timeline.times)
    else:
        share = np.diff(np.union1d(timeline.times, times)).max() / np.ptp(timeline.times)
    return 4096 * 16 ** max(round(math.log(200 * share, 16)), 0)


def check_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise InputError(
            f"Expected a Study, such as hybridjax.load('scenario-1'); got {brief(study)}."
        )


def bare(study: Study) -> Study:
    """The study as a key of compiled programs.

    Its file's defaults go, since they change no program. In their place is a digest of what the user's functions
    read, so that a change to a global or to a closed-over array compiles again.
    """
    plain = copy.copy(study)
    object.__setattr__(plain, "_options", TaskOptions(captured(study.model, study.policy)))
    return plain


def make_stepper(
    solver: Any = None,
    adjoint: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = 4096,
    substeps: Any = None,
) -> AbstractStepper:
    if isinstance(solver, AbstractStepper):
        return solver
    if not isinstance(solver, diffrax.AbstractSolver | None):
        raise InputError(
            f"solver must be a Diffrax solver, such as diffrax.Tsit5(); got {brief(solver)}."
        )
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise InputError(
            f"adjoint must be a Diffrax adjoint, such as diffrax.ForwardMode(); got {brief(adjoint)}."
        )
    default_rtol, default_atol = (1e-8, 1e-10) if uses_float64() else (1e-5, 1e-7)
    rtol = positive("solver.rtol", default_rtol if rtol is None else rtol)
    atol = positive("solver.atol", default_atol if atol is None else atol)
    if substeps is None:
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver | None):
            raise InputError(
                f"{type(solver).__name__} has no error estimate: give `substeps` for fixed steps."
            )
        steps = whole("solver.max_steps", max_steps)
        return Adaptive(
            solver or diffrax.Tsit5(), adjoint or diffrax.DirectAdjoint(), rtol, atol, steps
        )
    if adjoint is not None or isinstance(solver, diffrax.AbstractImplicitSolver):
        raise InputError(
            "`substeps` takes an explicit solver and no adjoint: its steps are differentiated directly."
        )
    return Fixed(solver or RK4(), whole("solver.substeps", substeps))


def _checked_times(study: Study, times: Any) -> Any:
    if times is None:
        return None
    times = increasing("times", times)
    timeline = study.timeline
    if not is_traced((times, timeline)) and (times[0] < timeline.start or times[-1] > timeline.end):
        raise InputError(
            f"times run from {times[0]:g} to {times[-1]:g}, outside the timeline, "
            f"{timeline.start:g} to {timeline.end:g}."
        )
    return times


def _check_room(study: Study, times: int) -> None:
    task = f"Recording {times:,} times of {study._state_size:,} numbers"
    check_memory(
        study._state_size * times, task, "Raise timeline.resolution, or give fewer `times`."
    )


def records_after(study: Study) -> bool:
    return any(rule._lives_interval for rule in study.policy.rules)


def plan(study: Study, times: Any = None) -> tuple[Stops, list[tuple[str, ...]]]:
    """The study's stops, and the names of the rules on each clock."""
    found = clocks(study.policy)
    return plan_stops(study.timeline, [own for own, _ in found], times, records_after(study)), [
        names for _, names in found
    ]


def solve(study: Study, times: Any, stepper: AbstractStepper) -> Result:
    """`simulate` without its checks and its `jit`."""
    stops, groups = plan(study, times)
    trace = run_loop(
        stepper._prepared(Problem(study)), stops, groups, stepper, record_after=records_after(study)
    )
    return Result(study, recorded_times(stops), decision_times(stops), *trace)


_solve = eqx.filter_jit(solve)

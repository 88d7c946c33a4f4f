"""The entry point for one run."""

import copy
import math
import re
from collections.abc import Iterable

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike, State
from ..arrays import increasing, is_traced
from ..compiling.fingerprint import captured
from ..config import check_memory, warn_if_float32
from ..errors import InputError, brief, reporting_memory
from ..models.stages import without_stages
from ..notes import warn
from ..parallel.placement import on_the_cpu
from ..study.options import TaskOptions
from ..study.review import review
from ..study.study import Study
from .discontinuities.refusals import guarded
from .loop.rules import problem_of
from .loop.runner import Runner
from .loop.scan import Trace, run_loop
from .loop.stops import Stops, plan_stops, rule_groups
from .problem import Problem
from .results.diagnosis import Rerun, diagnose
from .results.result import Result
from .solvers.options import SolverOptions
from .solvers.stepper import AbstractStepper
from .status import Status


@reporting_memory()
def simulate(
    study: Study,
    *,
    times: NumbersLike = None,
    solver: diffrax.AbstractSolver | AbstractStepper | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    substeps: int | None = None,
) -> Result:
    """Run a study. It works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`.

    A derivative that would be wrong raises an error.

    An argument that is left out comes from the study file's `[solver]` table, or has the default
    below.

    Args:
        study: What to run.
        times: The times or dates at which to record the state; the timeline's own by default.
        solver: Any Diffrax solver: `Tsit5()` by default, `Kvaerno5()` for a stiff model. Or, for a
            stochastic run, `Gillespie()` or `BinomialLeap()`.
        adjoint: Any Diffrax adjoint. The default, `DirectAdjoint()`, has forward and reverse mode.
        rtol: The relative tolerance, 1e-8.
        atol: The absolute tolerance, 1e-10, for a value that has only just left zero. The others
            are held to `rtol` however small they become.
        max_steps: The most steps between two recorded or decision times: 4096, or more if they are
            far apart.
        substeps: Take this many equal steps between those times, without error control. The solver
            is then the classical Runge–Kutta method by default. This compiles and differentiates
            fastest.

    Returns:
        A `Result`. If the solve fails, its `status` says why and its states are NaN from there on.
    """
    check_study(study)
    warn_if_float32()
    times = _checked_times(study, times)
    _check_room(study, times)
    review(study)
    options = SolverOptions.of(
        study,
        solver=solver,
        adjoint=adjoint,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        substeps=substeps,
    )
    stepper = options.stepper_for(study, times)

    core = bare(study)
    result = guarded(_compiled_solve, core, times, stepper)
    if is_traced(result._status):
        return result
    if np.asarray(result._status) != Status.OK:
        warn(result.advice)
    elif study._has_compartments and not is_traced(result):
        diagnose(result, lambda times: _compiled_solve(core, times, stepper))
    return result


def solve(study: Study, times: Numbers, stepper: AbstractStepper, state: State = None) -> Result:
    """`simulate` without its checks and its `jit`.

    Args:
        state: To go on from, as another run of the study left it in `solved_states`.
    """
    groups = rule_groups(study._rules)
    record_after = records_after(study)
    stops = plan_stops(study.timeline, groups, times, record_after)
    problem = problem_of(study)
    if state is not None:
        problem = eqx.tree_at(lambda problem: problem.initial, problem, state)
    trace = run_loop(lone_runner(problem, stepper), stops, groups, stepper, record_after)
    return result_of(study, stops, trace, Recount(stepper, times))


def lone_runner(problem: Problem, stepper: AbstractStepper) -> Runner:
    return Runner(stepper._prepared(problem), batch=None, pooled=False)


def result_of(study: Study, stops: Stops, trace: Trace, recount: "Recount") -> Result:
    states, inner = trace.states, {}
    if study._has_compartments:
        states = without_stages(study.model, trace.states)
        inner = {name: value for name, value in trace.states.items() if name not in states}
    decision_times = trace.decision_times
    return Result(
        study=study,
        times=stops.recorded_times(),
        decision_times=stops.decision_times() if decision_times is None else decision_times,
        states=states,
        decisions=trace.changed,
        seen=trace.seen,
        _status=trace.status,
        _extremes=trace.extremes,
        _inner=inner,
        _readings=trace.readings,
        _near_miss=trace.near_miss,
        _recount=recount,
    )


class Recount(eqx.Module):
    """Runs a study again as it was run, with every flow counted.

    Counting would slow every run down, and few are asked for their incidence.
    """

    arrays: AbstractStepper
    rest: AbstractStepper = eqx.field(static=True)
    """Of the stepper. It is kept apart, so that a result holds nothing but arrays."""
    times: Numbers
    stride: int = eqx.field(static=True)
    """For a result that keeps only some of its recorded times."""

    def __init__(self, stepper: AbstractStepper, times: Numbers, stride: int = 1) -> None:
        self.arrays, self.rest = eqx.partition(stepper, eqx.is_array)
        self.times = times
        self.stride = stride

    def __call__(self, study: Study) -> dict[str, Array]:
        run = _compiled_solve(counting_all(study), self.times, self.stepper)
        return {name: values[:: self.stride] for name, values in run._inner.items()}

    @property
    def stepper(self) -> AbstractStepper:
        return eqx.combine(self.arrays, self.rest)

    def thinned(self, stride: int) -> "Recount":
        return Recount(self.stepper, self.times, stride)


def counting_all(study: Study) -> Study:
    """The study, whose results then have every flow's incidence at hand."""
    counting = copy.copy(study)
    object.__setattr__(counting, "_counted", study._flow_names)
    return counting


_compiled_solve = on_the_cpu(eqx.filter_jit(solve))


def rerun_of(study: Study) -> Rerun:
    """The study's run by an adaptive solver, at any recorded times and with no warnings."""
    options = SolverOptions.of(study)._replace(substeps=None)
    if not isinstance(options.solver, diffrax.AbstractAdaptiveSolver):
        options = options._replace(solver=None)

    def rerun(times: np.ndarray | None) -> Result:
        return _compiled_solve(bare(study), times, options.stepper_for(study, times))

    return rerun


def check_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(
            f"Expected a Study, such as hybridjax.load('scenario-1'); got {brief(study)}."
        )


def bare(study: Study) -> Study:
    """The study as a key of compiled programs.

    Its tasks' options go, since they change no program. In their place is a hash of what the
    user's functions read, so that a change to a global or to a closed-over array compiles again.
    """
    plain = copy.copy(study)
    object.__setattr__(plain, "_options", TaskOptions(captured(*study._code)))
    return plain


def has_stochastic_solver(study: Study) -> bool:
    return SolverOptions.of(study).is_stochastic


def has_chance(study: Study, varied: Iterable[str] = ()) -> bool:
    """Whether each of its futures needs a seed of its own, if a task sets these keys."""
    sets_noise = any(re.fullmatch(r"drift\..+\.sd|reports\..+\.noise", key) for key in varied)
    return study._is_noisy or sets_noise or has_stochastic_solver(study)


def refuse_noise(study: Study, task: str) -> None:
    if study._is_noisy:
        raise InputError(
            f"{task} is of one future, and this study has drift or noisy reports. Use `sweep` or "
            "`optimize`, or set each drift's sd and each report's noise to 0."
        )


def records_after(study: Study) -> bool:
    """Whether the state is recorded after the decisions of its time."""
    return any(rule._lives_interval for rule in study.policy.rules)


def _checked_times(study: Study, times: NumbersLike) -> Numbers:
    if times is None:
        return None
    timeline = study.timeline
    times = increasing("times", timeline._on_clock("times", times))
    if not is_traced((times, timeline)) and (times[0] < timeline.start or times[-1] > timeline.end):
        raise InputError(
            f"times run from {times[0]:g} to {times[-1]:g}, outside the timeline, "
            f"{timeline.start:g} to {timeline.end:g}."
        )
    return times


def _check_room(study: Study, times: Numbers) -> None:
    count = sum(study.timeline._parts) + 1 if times is None else len(times)
    task = f"Recording {count:,} times of {study._state_size:,} numbers"
    advice = "Raise timeline.resolution, or give fewer `times`."
    check_memory(study._state_size * count, task, advice)

    # Each rule records its measure and its level, and each changed parameter its values.
    rules = study._rules.rules
    own_times = [rule.own_times() for rule in rules]
    decisions = sum(len(own) for own in own_times if own is not None)
    decisions += study.timeline.steps * any(rule._follows_timeline for rule in rules)
    changed = len(study.policy._changes() or ()) * math.prod(study.shape)
    size = changed + 2 * sum(own is None for own in own_times) * len(study.regions)
    task = f"Recording {decisions:,} decisions of {size:,} numbers"
    check_memory(size * decisions, task, "Decide less often, or use fewer rules.")

"""What it takes to flow from one stop to the next, and the simplest way: in equal steps."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...aliases import Changes, Memory, Numbers, PyTree, State
from ...study.study import Study
from ..events.hermite import Trend
from ..problem import Problem


class FieldArguments(NamedTuple):
    """What the vector field needs beside the time and the state."""

    problem: PyTree
    """A `Problem`, or a batch of them."""
    changed: Changes
    piece: tuple[Array, Array] | None = None
    """The start and the end of the piece, where the way between two stops is cut into some."""


class Dynamics(NamedTuple):
    """What a stepper integrates."""

    slope: Callable[[Array, State, FieldArguments], State]
    extremes: Callable[[State], Array]
    """Two numbers from a state, whose highest values along the way are wanted."""
    reads_time: bool


class Progress(NamedTuple):
    """What a stepper carries between stops."""

    status: Array
    step: Array
    """The step size to try next."""
    extremes: Array
    """The highest values of `Dynamics.extremes` so far."""
    memory: Memory
    """The stepper's own."""
    peaks: Numbers = None
    """The highest since the last stop of each measure whose peak an outcome wants, if any does."""
    latest: Trend | None = None
    """Those measures at the end of the last step, if they may have corners."""


class AbstractStepper(eqx.Module):
    @abc.abstractmethod
    def __call__(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
    ) -> tuple[State, Progress]:
        """The state at `t1`, and the new progress."""

    def _check(self, study: Study, times: Numbers) -> None:
        """Raise `InputError` if it cannot run the study with these recorded times."""

    def _prepared(self, problem: Problem) -> Problem:
        """The problem as this stepper needs it to start."""
        return problem

    def _first_memory(self, x: State) -> Memory:
        return None

    @property
    def _is_reversible(self) -> bool:
        """Whether it has reverse-mode gradients."""
        return False


class AbstractDeterministic(AbstractStepper):
    """A stepper that can also be driven one step at a time."""

    _adapts: ClassVar[bool] = False
    """Whether it chooses its steps by their error."""

    @abc.abstractmethod
    def _next_step(self, span: Array, progress: Progress) -> Array:
        """The step to try, on a way of this length."""

    @abc.abstractmethod
    def _attempt(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
        attempts: Array,
    ) -> tuple[State, Array, Progress]:
        """One step: the state at `t1`, whether it is accurate enough, and the new progress."""

    @property
    @abc.abstractmethod
    def _most_steps(self) -> int:
        """On one way."""

    @property
    def _tolerance(self) -> Numbers:
        """The relative error that it aims for, if it adapts."""
        return 0.0


class Fixed(AbstractDeterministic):
    """`substeps` equal steps between stops, with no error control.

    A traced `substeps` avoids recompiling for each number, but rules out reverse-mode gradients.
    """

    solver: diffrax.AbstractSolver
    substeps: Numbers

    def __call__(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
    ) -> tuple[State, Progress]:
        # Jitted, so that it is traced and differentiated once and not at each stage.
        slope = jax.jit(lambda t, y: dynamics.slope(t, y, arguments))
        term = diffrax.ODETerm(lambda t, y, _: slope(t, y))

        def step(start: Array, end: Array, y: State, extremes: Array) -> tuple[State, Array]:
            solver_state = self.solver.init(term, start, end, y, None)
            y, *_ = self.solver.step(term, start, end, y, None, solver_state, made_jump=False)
            return y, jnp.maximum(extremes, dynamics.extremes(jax.lax.stop_gradient(y)))

        def substep(count: Numbers, reached: tuple[State, Array]) -> tuple[State, Array]:
            length = (t1 - t0) / jnp.asarray(self.substeps, t0.dtype)
            start = t0 + jnp.asarray(count, t0.dtype) * length
            return step(start, start + length, *reached)

        if isinstance(self.substeps, int) and self.substeps == 1:
            x, extremes = step(t0, t1, x, progress.extremes)
        else:
            x, extremes = jax.lax.fori_loop(0, self.substeps, substep, (x, progress.extremes))
        return x, progress._replace(extremes=extremes)

    def _attempt(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
        attempts: Array,
    ) -> tuple[State, Array, Progress]:
        x, progress = Fixed(self.solver, 1)(dynamics, t0, t1, x, arguments, progress)
        return x, jnp.asarray(True), progress

    def _next_step(self, span: Array, progress: Progress) -> Array:
        return span / jnp.asarray(self.substeps, span.dtype)

    @property
    def _most_steps(self) -> int:
        return self.substeps

    @property
    def _is_reversible(self) -> bool:
        return isinstance(self.substeps, int)

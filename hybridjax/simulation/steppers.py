"""Two ways to flow from one stop to the next with Diffrax: adaptively, or in equal steps."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..aliases import Changes, Memory, Numbers, PyTree, State
from .controller import FOLLOWED, WAITING, Controller
from .problem import Problem
from .status import Status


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

    def _prepared(self, problem: Problem) -> Problem:
        """The problem as this stepper needs it to start."""
        return problem

    def _first_memory(self, x: State) -> Memory:
        return None

    @property
    def _is_reversible(self) -> bool:
        """Whether it has reverse-mode gradients."""
        return False


class Adaptive(AbstractStepper):
    """One `diffeqsolve` between stops, since a jump inside one spoils its steps and gradient."""

    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    rtol: Numbers
    atol: Numbers
    max_steps: int = eqx.field(static=True)

    def __call__(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
    ) -> tuple[State, Progress]:
        flat, unravel = ravel_pytree(x)
        # BacksolveAdjoint cannot take a tree with empty tuples in it.
        leaves, structure = jax.tree.flatten(arguments)

        # Time is rescaled to [0, 1], so the ends are ordinary arguments with exact derivatives.
        def rescaled_slope(share: Numbers, y: Array, packed: PyTree) -> Array:
            origin, length, leaves = packed
            slope = dynamics.slope(origin + share * length, unravel(y), structure.unflatten(leaves))
            flat_slope, _ = ravel_pytree(slope)
            return length * flat_slope

        length = t1 - t0
        span = jax.lax.stop_gradient(length)
        is_healthy = progress.status == Status.OK
        controller = Controller(  # pyright: ignore[reportCallIssue]
            inner=diffrax.PIDController(self.rtol, self.atol),
            first=progress.step / jnp.maximum(span, progress.step),
            following=progress.memory,
            patience=self.max_steps // 2,
            extremes_of=lambda y: dynamics.extremes(unravel(y)),
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rescaled_slope),
            self.solver,
            t0=0.0,
            t1=jnp.where(is_healthy, 1.0, 0.0),  # a run that has failed takes no more steps
            dt0=None,
            y0=flat,
            args=(t0, length, leaves),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=controller,
            adjoint=self.adjoint,
            max_steps=self.max_steps,
            throw=False,
        )
        assert solution.ys is not None and solution.controller_state is not None

        has_stalled = ~(solution.result == diffrax.RESULTS.successful)
        status = jnp.where(is_healthy & has_stalled, Status.STALLED, progress.status)
        y = jnp.where(status == Status.OK, solution.ys[0], jnp.nan)
        step = _next_step(span, solution.stats["num_accepted_steps"], progress.step)
        control = solution.controller_state
        extremes = jnp.maximum(progress.extremes, jax.lax.stop_gradient(control.extremes))
        return unravel(y), Progress(status, step, extremes, control.following)

    def _first_memory(self, x: State) -> Array:
        """Which values the controller follows."""
        flat, _ = ravel_pytree(x)
        return jnp.where(flat == 0, WAITING, FOLLOWED).astype(jnp.int32)

    @property
    def _is_reversible(self) -> bool:
        return not isinstance(self.adjoint, diffrax.ForwardMode)


def _next_step(span: Array, accepted: Array, last: Array) -> Array:
    """Twice the mean step. A solve that took one step says nothing against a longer one."""
    count = jnp.maximum(accepted, 1).astype(span.dtype)
    return jnp.where(count > 1, 2 * span / count, jnp.maximum(2 * span, last))


class Fixed(AbstractStepper):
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

    @property
    def _is_reversible(self) -> bool:
        return isinstance(self.substeps, int)

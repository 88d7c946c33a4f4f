"""Two ways to flow from one stop to the next with a Diffrax solver: adaptively, or in equal steps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .controller import FOLLOWED, WAITING, Controller
from .status import Status


class Dynamics(NamedTuple):
    """What a stepper integrates."""

    slope: Callable[[Array, Any, Any], Any]
    """`slope(t, x, args)`."""
    extremes: Callable[[Any], Array]
    """Two numbers from a state, whose highest values along the way are wanted."""
    reads_time: bool


class Progress(NamedTuple):
    """What a stepper carries between stops."""

    status: Array
    step: Array
    """The step size to try next."""
    extremes: Array
    """The highest values of `Dynamics.extremes` so far."""
    memory: Any
    """The stepper's own."""


class AbstractStepper(eqx.Module):
    def _prepared(self, problem: Any) -> Any:
        """The problem as this stepper needs it to start."""
        return problem

    def _first_memory(self, x: Any) -> Any:
        return None

    @property
    def _is_reversible(self) -> bool:
        """Whether it has reverse-mode gradients."""
        return False

    @abc.abstractmethod
    def __call__(
        self, dynamics: Dynamics, t0: Array, t1: Array, x: Any, args: Any, progress: Progress
    ) -> Any:
        """The state at `t1`, and the new progress."""


class Adaptive(AbstractStepper):
    """One `diffeqsolve` between stops, since a jump inside a solve spoils its steps and its gradient."""

    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    rtol: Any
    atol: Any
    max_steps: int = eqx.field(static=True)

    def _first_memory(self, x: Any) -> Array:
        return jnp.where(ravel_pytree(x)[0] == 0, WAITING, FOLLOWED).astype(jnp.int32)

    @property
    def _is_reversible(self) -> bool:
        return not isinstance(self.adjoint, diffrax.ForwardMode)

    def __call__(
        self, dynamics: Dynamics, t0: Array, t1: Array, x: Any, args: Any, progress: Progress
    ) -> Any:
        flat, unravel = ravel_pytree(x)
        length = t1 - t0

        leaves, structure = jax.tree.flatten(
            args
        )  # BacksolveAdjoint cannot take a tree with empty tuples

        # Time is rescaled to [0, 1], so the ends are ordinary arguments with exact derivatives.
        def rescaled(s: Any, y: Array, packed: Any) -> Array:
            origin, scale, inner = packed
            return (
                scale
                * ravel_pytree(
                    dynamics.slope(origin + s * scale, unravel(y), structure.unflatten(inner))
                )[0]
            )

        healthy = progress.status == Status.OK
        span = jax.lax.stop_gradient(length)
        first = progress.step / jnp.maximum(span, progress.step)
        tolerances = diffrax.PIDController(self.rtol, self.atol)
        controller = Controller(  # pyright: ignore[reportCallIssue]
            tolerances,
            first,
            progress.memory,
            self.max_steps // 2,
            lambda y: dynamics.extremes(unravel(y)),
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rescaled),
            self.solver,
            t0=0.0,
            t1=jnp.where(healthy, 1.0, 0.0),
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
        accepted = jnp.maximum(solution.stats["num_accepted_steps"], 1).astype(span.dtype)
        step = jnp.where(accepted > 1, 2 * span / accepted, jnp.maximum(2 * span, progress.step))
        stuck = ~(solution.result == diffrax.RESULTS.successful)
        status = jnp.where(healthy & stuck, Status.STALLED, progress.status)
        y = jnp.where(status == Status.OK, solution.ys[0], jnp.nan)
        control = solution.controller_state
        extremes = jnp.maximum(progress.extremes, jax.lax.stop_gradient(control.extremes))
        return unravel(y), Progress(status, step, extremes, control.following)


class Fixed(AbstractStepper):
    """`substeps` equal steps between stops, with no error control.

    A traced `substeps` avoids recompiling for each number, but rules out reverse-mode gradients.
    """

    solver: diffrax.AbstractSolver
    substeps: Any

    @property
    def _is_reversible(self) -> bool:
        return isinstance(self.substeps, int)

    def __call__(
        self, dynamics: Dynamics, t0: Array, t1: Array, x: Any, args: Any, progress: Progress
    ) -> Any:
        slope = jax.jit(
            lambda t, y: dynamics.slope(t, y, args)
        )  # traced and differentiated once, not at each stage
        term = diffrax.ODETerm(lambda t, y, _: slope(t, y))

        def step(start: Array, end: Array, y: Any, extremes: Array) -> tuple[Any, Array]:
            state = self.solver.init(term, start, end, y, None)
            y = self.solver.step(term, start, end, y, None, state, made_jump=False)[0]
            return y, jnp.maximum(extremes, dynamics.extremes(jax.lax.stop_gradient(y)))

        def substep(count: Any, reached: tuple[Any, Array]) -> tuple[Any, Array]:
            h = (t1 - t0) / jnp.asarray(self.substeps, t0.dtype)
            start = t0 + jnp.asarray(count, t0.dtype) * h
            return step(start, start + h, *reached)

        if isinstance(self.substeps, int) and self.substeps == 1:
            x, extremes = step(t0, t1, x, progress.extremes)
        else:
            x, extremes = jax.lax.fori_loop(0, self.substeps, substep, (x, progress.extremes))
        return x, progress._replace(extremes=extremes)

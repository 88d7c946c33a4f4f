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

from .status import Status

Field = Callable[[Any, Any, Any], Any]


class Progress(NamedTuple):
    """What a stepper carries between stops."""

    status: Array
    step: Array
    """The step size to try next."""
    stops: Array
    """How many have been passed, for a stepper that draws random numbers."""


class AbstractStepper(eqx.Module):
    def _prepared(self, problem: Any) -> Any:
        """The problem as this stepper needs it to start."""
        return problem

    @abc.abstractmethod
    def __call__(self, field: Field, t0: Array, t1: Array, x: Any, args: Any, progress: Progress) -> Any:
        """The state at `t1`, and the new progress."""


class _WarmStart(diffrax.AbstractAdaptiveStepSizeController):
    """A controller that brings its own first step.

    Diffrax checks a traced `dt0` by a call to the host. A program with such a call cannot be exported, nor
    kept in the compilation cache.
    """

    inner: diffrax.PIDController
    first: Array

    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]
    atol = property(lambda self: self.inner.atol)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]
    norm = property(lambda self: self.inner.norm)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]

    def wrap(self, direction: Any) -> "_WarmStart":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> Any:
        return self.inner.init(terms, t0, t1, y0, self.first, args, func, error_order)

    def adapt_step_size(self, *args: Any, **kwargs: Any) -> Any:
        return self.inner.adapt_step_size(*args, **kwargs)


class Adaptive(AbstractStepper):
    """One `diffeqsolve` between stops, since a jump inside a solve spoils its steps and its gradient."""

    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    rtol: Any
    atol: Any
    max_steps: int = eqx.field(static=True)

    def __call__(self, field: Field, t0: Array, t1: Array, x: Any, args: Any, progress: Progress) -> Any:
        flat, unravel = ravel_pytree(x)
        length = t1 - t0

        # Time is rescaled to [0, 1], so the ends are ordinary arguments with exact derivatives.
        def rescaled(s: Any, y: Array, packed: Any) -> Array:
            origin, scale, inner = packed
            return scale * ravel_pytree(field(origin + s * scale, unravel(y), inner))[0]

        healthy = progress.status == Status.OK
        span = jax.lax.stop_gradient(length)
        first = progress.step / jnp.maximum(span, progress.step)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rescaled),
            self.solver,
            t0=0.0,
            t1=jnp.where(healthy, 1.0, 0.0),
            dt0=None,
            y0=flat,
            args=(t0, length, args),
            stepsize_controller=_WarmStart(diffrax.PIDController(self.rtol, self.atol), first),  # pyright: ignore[reportCallIssue]
            adjoint=self.adjoint,
            max_steps=self.max_steps,
            throw=False,
        )
        assert solution.ys is not None
        accepted = jnp.maximum(solution.stats["num_accepted_steps"], 1).astype(span.dtype)
        step = jnp.where(accepted > 1, 2 * span / accepted, jnp.maximum(2 * span, progress.step))
        stuck = ~(solution.result == diffrax.RESULTS.successful)
        status = jnp.where(healthy & stuck, Status.STALLED, progress.status)
        y = jnp.where(status == Status.OK, solution.ys[0], jnp.nan)
        return unravel(y), progress._replace(status=status, step=step)


class Fixed(AbstractStepper):
    """`substeps` equal steps between stops, with no error control.

    A traced `substeps` avoids recompiling for each number, but rules out reverse-mode gradients.
    """

    solver: diffrax.AbstractSolver
    substeps: Any

    def __call__(self, field: Field, t0: Array, t1: Array, x: Any, args: Any, progress: Progress) -> Any:
        slope = jax.jit(lambda t, y: field(t, y, args))  # traced and differentiated once, not at each stage
        term = diffrax.ODETerm(lambda t, y, _: slope(t, y))

        def step(start: Array, end: Array, y: Any) -> Any:
            state = self.solver.init(term, start, end, y, None)
            return self.solver.step(term, start, end, y, None, state, made_jump=False)[0]

        if isinstance(self.substeps, int) and self.substeps == 1:
            return step(t0, t1, x), progress
        h = (t1 - t0) / jnp.asarray(self.substeps, t0.dtype)

        def substep(count: Any, y: Any) -> Any:
            start = t0 + jnp.asarray(count, t0.dtype) * h
            return step(start, start + h, y)

        return jax.lax.fori_loop(0, self.substeps, substep, x), progress

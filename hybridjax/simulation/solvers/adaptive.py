"""The stepper that lets Diffrax choose its steps."""

from functools import partial
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...aliases import Numbers, PyTree, State
from ..inputs import rounding
from ..status import Status
from .step_size import FOLLOWED, WAITING, StepSizeController
from .stepper import AbstractDeterministic, Dynamics, FieldArguments, Progress


class _Limits(NamedTuple):
    """Of one `diffeqsolve`. `patience` is as for `StepSizeController`."""

    first_share: Array
    steps: int
    patience: Numbers
    adjoint: diffrax.AbstractAdjoint


class _Solved(NamedTuple):
    x: State
    has_arrived: Array
    accepted: Array
    next_share: Array
    """The step that the controller would take next, as a share of the way."""
    progress: Progress


class Adaptive(AbstractDeterministic):
    """One `diffeqsolve` between stops, since a jump inside one spoils its steps and gradient."""

    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    rtol: Numbers
    atol: Numbers
    max_steps: int = eqx.field(static=True)

    _adapts: ClassVar[bool] = True

    def __call__(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
    ) -> tuple[State, Progress]:
        span = jax.lax.stop_gradient(t1 - t0)
        first = progress.step / jnp.maximum(span, progress.step)
        limits = _Limits(first, self.max_steps, self.max_steps // 2, self.adjoint)
        solved = self._solve(dynamics, t0, t1, x, arguments, progress, limits)
        has_stalled = (progress.status == Status.OK) & ~solved.has_arrived
        status = jnp.where(has_stalled, Status.STALLED, progress.status)
        x = jax.tree.map(lambda leaf: jnp.where(status == Status.OK, leaf, jnp.nan), solved.x)
        step = _twice_the_mean_step(span, solved.accepted, progress.step)
        return x, solved.progress._replace(status=status, step=step)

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
        length = jax.lax.stop_gradient(jnp.abs(t1 - t0))
        is_stuck = (attempts > self.max_steps // 2) | (progress.step < 1e6 * rounding(t0, t1))
        adjoint = diffrax.DirectAdjoint() if self._is_reversible else self.adjoint
        limits = _Limits(jnp.ones(()), 1, jnp.where(is_stuck, 0, 1), adjoint)
        solved = self._solve(dynamics, t0, t1, x, arguments, progress, limits)
        is_accurate = solved.has_arrived
        x = jax.tree.map(partial(jnp.where, is_accurate), solved.x, x)
        # A step that was cut short says nothing against a longer one.
        step = length * solved.next_share
        step = jnp.where(is_accurate, jnp.maximum(step, progress.step), step)
        return x, is_accurate, solved.progress._replace(step=step)

    def _solve(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
        limits: _Limits,
    ) -> _Solved:
        flat, unravel = ravel_pytree(x)
        # BacksolveAdjoint cannot take a tree with empty tuples in it.
        leaves, structure = jax.tree.flatten(arguments)

        # Time is rescaled to [0, 1], so the ends are ordinary arguments with exact derivatives.
        def rescaled_slope(share: Numbers, y: Array, packed: PyTree) -> Array:
            origin, length, leaves = packed
            slope = dynamics.slope(origin + share * length, unravel(y), structure.unflatten(leaves))
            flat_slope, _ = ravel_pytree(slope)
            return length * flat_slope

        controller = StepSizeController(  # pyright: ignore[reportCallIssue]
            inner=diffrax.PIDController(self.rtol, self.atol),
            first=limits.first_share,
            following=progress.memory,
            patience=limits.patience,
            extremes_of=lambda y: dynamics.extremes(unravel(y)),
        )
        is_healthy = progress.status == Status.OK
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rescaled_slope),
            self.solver,
            t0=0.0,
            t1=jnp.where(is_healthy, 1.0, 0.0),  # a run that has failed takes no more steps
            dt0=None,
            y0=flat,
            args=(t0, t1 - t0, leaves),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=controller,
            adjoint=limits.adjoint,
            max_steps=limits.steps,
            throw=False,
        )
        assert solution.ys is not None and solution.controller_state is not None
        control = jax.lax.stop_gradient(solution.controller_state)
        extremes = jnp.maximum(progress.extremes, control.extremes)
        return _Solved(
            x=unravel(solution.ys[0]),
            has_arrived=jnp.asarray(solution.result == diffrax.RESULTS.successful),
            accepted=solution.stats["num_accepted_steps"],
            next_share=control.next_step,
            progress=progress._replace(extremes=extremes, memory=control.following),
        )

    def _next_step(self, span: Array, progress: Progress) -> Array:
        return progress.step

    @property
    def _most_steps(self) -> int:
        return self.max_steps

    @property
    def _tolerance(self) -> Numbers:
        return self.rtol

    def _first_memory(self, x: State) -> Array:
        """Which values the controller follows."""
        flat, _ = ravel_pytree(x)
        return jnp.where(flat == 0, WAITING, FOLLOWED).astype(jnp.int32)

    @property
    def _is_reversible(self) -> bool:
        return not isinstance(self.adjoint, diffrax.ForwardMode)


def _twice_the_mean_step(span: Array, accepted: Array, last: Array) -> Array:
    """A solve that took one step says nothing against a longer one."""
    count = jnp.maximum(accepted, 1).astype(span.dtype)
    return jnp.where(count > 1, 2 * span / count, jnp.maximum(2 * span, last))

"""The step size control of adaptive solves, which follows small values with relative accuracy.

An absolute tolerance says that small values do not matter. In an epidemic they do: the infected
may fall to 1e-36 between waves, and the next wave's date depends on that number. So a value is held
to the relative tolerance alone, however small, once it is being followed. One that has only just
left zero is not followed yet, as it has no correct digits to keep, and no step would be short
enough to give it any.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...aliases import Numbers, PyTree, State

WAITING, FOLLOWED, ABANDONED = 0, 1, 2
_SHORTEST_STEP = 1e-7
"""As a share of the solve. A value that needs shorter ones runs into zero, or is rounding noise."""


class ControlState(NamedTuple):
    inner: PyTree
    following: Int[Array, " state"]
    steps: Array
    extremes: Float[Array, " 2"]
    next_step: Array


class StepSizeController(diffrax.AbstractAdaptiveStepSizeController):
    """Diffrax's own controller, shown an error that is enlarged where a value is followed.

    Attributes:
        first: The first step. Diffrax checks a traced `dt0` by a call to the host, and a program
            with such a call cannot be exported, nor kept in the compilation cache.
        patience: After this many steps, values that still hold the steps back are abandoned.
        extremes_of: As `Dynamics.extremes`. Only the controller sees every accepted step.
    """

    inner: diffrax.PIDController
    first: Array
    following: Int[Array, " state"]
    patience: Numbers
    extremes_of: Callable[[Array], Array]

    @property
    def rtol(self) -> Numbers:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.rtol

    @property
    def atol(self) -> Numbers:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.atol

    @property
    def norm(self) -> Callable[[PyTree], Numbers]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.inner.norm

    def wrap(self, direction: Numbers) -> "StepSizeController":
        return self

    def init(
        self,
        terms: PyTree,
        t0: Numbers,
        t1: Numbers,
        y0: State,
        dt0: Numbers,
        args: PyTree,
        func: Callable[..., State],
        error_order: Numbers,
    ) -> tuple[Numbers, ControlState]:
        next_time, inner = self.inner.init(terms, t0, t1, y0, self.first, args, func, error_order)
        extremes = self.extremes_of(jax.lax.stop_gradient(y0)) if _is_ours(y0) else jnp.zeros(2)
        no_steps = jnp.zeros((), jnp.int32)
        return next_time, ControlState(inner, self.following, no_steps, extremes, jnp.zeros(()))

    def adapt_step_size(
        self,
        t0: Numbers,
        t1: Numbers,
        y0: State,
        y1_candidate: State,
        args: PyTree,
        y_error: State,
        error_order: Numbers,
        controller_state: ControlState,
    ) -> PyTree:
        inner, following, steps, extremes, _ = controller_state
        steps += 1
        if _is_ours(y0):
            is_stuck = (t1 - t0 < _SHORTEST_STEP) | (steps > self.patience)
            y_error, following = self._weighted(y0, y1_candidate, y_error, following, is_stuck)
        keep, next_t0, next_t1, made_jump, inner, result = self.inner.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, inner
        )
        if _is_ours(y0):
            reached = jax.lax.stop_gradient(jnp.where(keep, y1_candidate, y0))
            extremes = jnp.maximum(extremes, self.extremes_of(reached))
        state = ControlState(
            inner, following, steps, extremes, jnp.asarray(next_t1 - next_t0, float)
        )
        return keep, next_t0, next_t1, made_jump, state, result

    def _weighted(
        self, y0: Array, y1: Array, error: Array, following: Array, is_stuck: Array
    ) -> tuple[Array, Array]:
        """The error to show the inner controller, and which values are now followed."""
        y0, y1, error, rtol, atol = jax.lax.stop_gradient((y0, y1, error, self.rtol, self.atol))
        limits = jnp.finfo(y0.dtype)
        least = float(limits.tiny) ** 0.9
        allowed = rtol * jnp.fmax(jnp.abs(y0), jnp.abs(y1)) + least
        is_resolved = jnp.abs(error) <= allowed
        holds_back = ~is_resolved & (jnp.abs(error) <= allowed + atol)

        is_large = rtol * jnp.abs(y0) > atol
        joins = is_large | ((following == WAITING) & is_resolved)
        following = jnp.where(joins, FOLLOWED, following)
        is_back_at_zero = (following == FOLLOWED) & (jnp.abs(y0) < least)
        following = jnp.where(is_back_at_zero, WAITING, following)
        is_hopeless = (following == FOLLOWED) & holds_back & is_stuck
        following = jnp.where(is_hopeless, ABANDONED, following)

        # The inner controller divides by `allowed + atol`, so this makes its test relative.
        most = float(limits.max) ** 0.25  # the norm squares it
        enlarged = jnp.clip(error / allowed, -most, most) * (allowed + atol)
        return jnp.where(following == FOLLOWED, enlarged, error), following


def _is_ours(y: State) -> bool:
    """`BacksolveAdjoint` uses the same controller for a state of its own, which is a tuple."""
    return isinstance(y, jax.Array)

"""The step size control of adaptive solves, which follows small values with relative accuracy.

An absolute tolerance says that small values do not matter. In an epidemic they do: the infected may fall to 1e-36
between waves, and the next wave's date depends on that number. So a value is held to the relative tolerance alone,
however small, once it is being followed. One that has only just left zero is not followed yet, as it has no correct
digits to keep, and no step would be short enough to give it any.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

WAITING, FOLLOWED, ABANDONED = 0, 1, 2
_SHORTEST_STEP = 1e-7
"""As a share of the solve. A value that needs shorter ones is running into zero, or is rounding noise."""


class ControlState(NamedTuple):
    inner: Any
    following: Int[Array, " state"]
    steps: Array
    extremes: Float[Array, " 2"]


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """It also brings its own first step, and keeps the extremes of the solution.

    Diffrax checks a traced `dt0` by a call to the host. A program with such a call cannot be exported, nor
    kept in the compilation cache.
    """

    inner: diffrax.PIDController
    first: Array
    following: Int[Array, " state"]
    patience: int
    """After this many steps in one solve, values that still hold the steps back are abandoned."""
    extremes_of: Callable[[Array], Array]

    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]
    atol = property(lambda self: self.inner.atol)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]
    norm = property(lambda self: self.inner.norm)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        next_time, inner = self.inner.init(terms, t0, t1, y0, self.first, args, func, error_order)
        extremes = self.extremes_of(jax.lax.stop_gradient(y0)) if self._guides(y0) else jnp.zeros(2)
        return next_time, ControlState(inner, self.following, jnp.zeros((), jnp.int32), extremes)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, error_order: Any,
        controller_state: ControlState,
    ) -> Any:  # fmt: skip
        state = controller_state._replace(steps=controller_state.steps + 1)
        if self._guides(y0):
            is_stuck = (t1 - t0 < _SHORTEST_STEP) | (state.steps > self.patience)
            y_error, following = self._weighted(
                y0, y1_candidate, y_error, state.following, is_stuck
            )
            state = state._replace(following=following)
        keep, *times, made_jump, inner, result = self.inner.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, state.inner
        )
        if self._guides(y0):
            reached = self.extremes_of(jax.lax.stop_gradient(jnp.where(keep, y1_candidate, y0)))
            state = state._replace(extremes=jnp.maximum(state.extremes, reached))
        return keep, *times, made_jump, state._replace(inner=inner), result

    def _guides(self, y: Any) -> bool:
        """`BacksolveAdjoint` uses the same controller for a state of its own."""
        return isinstance(y, jax.Array)

    def _weighted(
        self, y0: Array, y1: Array, error: Array, following: Array, is_stuck: Array
    ) -> tuple[Array, Array]:
        """The error, enlarged where a value is followed so that the inner controller's test becomes relative."""
        y0, y1, error, rtol, atol = jax.lax.stop_gradient((y0, y1, error, self.rtol, self.atol))
        limits = jnp.finfo(y0.dtype)
        least = float(limits.tiny) ** 0.9
        relative = rtol * jnp.fmax(jnp.abs(y0), jnp.abs(y1)) + least
        is_resolved = jnp.abs(error) <= relative
        holds_back = ~is_resolved & (jnp.abs(error) <= relative + atol)

        is_large = rtol * jnp.abs(y0) > atol
        following = jnp.where(
            is_large | ((following == WAITING) & is_resolved), FOLLOWED, following
        )
        following = jnp.where((following == FOLLOWED) & (jnp.abs(y0) < least), WAITING, following)
        following = jnp.where((following == FOLLOWED) & holds_back & is_stuck, ABANDONED, following)

        most = float(limits.max) ** 0.25  # the norm squares it
        enlarged = jnp.clip(error / relative, -most, most) * (relative + atol)
        return jnp.where(following == FOLLOWED, enlarged, error), following

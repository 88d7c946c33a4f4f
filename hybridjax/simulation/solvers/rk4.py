"""The classical Runge–Kutta method as a Diffrax solver, arranged for XLA's CPU compiler."""

from functools import partial
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...aliases import Numbers, PyTree, State

_FEW_NUMBERS = 16
"""In a state. For so few, a conditional costs more than it saves."""


class RK4(diffrax.AbstractSolver):
    """Fourth order, fixed step. No slope is stored: each stage writes the next stage's state.

    On a CPU, every other stage sits in a conditional. XLA otherwise fuses all four and recomputes
    the early ones for every compartment, which makes a large model several times slower.
    `optimization_barrier` does not help: before JAX 0.12 the compiler drops it before it fuses.
    """

    term_structure: ClassVar = diffrax.AbstractTerm  # pyright: ignore[reportIncompatibleVariableOverride]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: PyTree) -> int:
        return 4

    def init(self, terms: PyTree, t0: Numbers, t1: Numbers, y0: State, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: Numbers, y0: State, args: PyTree) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Numbers,
        t1: Numbers,
        y0: State,
        args: PyTree,
        solver_state: None,
        made_jump: Numbers,
    ) -> tuple[State, None, dict[str, State], None, diffrax.RESULTS]:
        h = t1 - t0

        def stage(base: State, share: float, t: Numbers, y: State) -> State:
            """`base`, moved along the slope at `y` for this share of the step."""
            slopes = terms.vf(t, y, args)
            return jax.tree.map(lambda start, slope: start + share * h * slope, base, slopes)

        def fenced_stage(share: float, t: Numbers, y: State) -> State:
            compute = partial(stage, y0, share, t, y)
            if sum(map(jnp.size, jax.tree.leaves(y0))) <= _FEW_NUMBERS:
                return compute()
            is_always_true = jnp.isfinite(h).all()  # but XLA cannot know it
            never = partial(jax.tree.map, jnp.zeros_like, y0)
            in_a_branch = partial(jax.lax.cond, is_always_true, compute, never)
            return jax.lax.platform_dependent(cpu=in_a_branch, default=compute)

        def first_three_slopes(y1: Array, y2: Array, y3: Array, y4: Array) -> Array:
            """`y1 + h (k1 + 2 k2 + 2 k3) / 6`, from the states that those slopes gave."""
            return y1 + (y2 + 2 * y3 + y4 - 4 * y1) * (1 / 3)

        y2 = fenced_stage(1 / 2, t0, y0)
        y3 = stage(y0, 1 / 2, t0 + h / 2, y2)
        y4 = fenced_stage(1, t0 + h / 2, y3)
        end = stage(jax.tree.map(first_three_slopes, y0, y2, y3, y4), 1 / 6, t1, y4)
        return end, None, {"y0": y0, "y1": end}, None, diffrax.RESULTS.successful

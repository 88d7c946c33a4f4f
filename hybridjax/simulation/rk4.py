"""The classical Runge–Kutta method as a Diffrax solver, arranged for XLA's CPU compiler."""

from functools import partial
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp


class RK4(diffrax.AbstractSolver):
    """Fourth order, fixed step. The slopes are never stored: each stage writes the next stage's state.

    With `fenced`, every other stage sits in a conditional. XLA otherwise fuses all four and
    recomputes the early ones for every compartment, which makes a batch several times slower.
    `optimization_barrier` does not help: the CPU compiler drops it before it fuses.
    """

    fenced: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = diffrax.AbstractTerm  # pyright: ignore[reportIncompatibleVariableOverride]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, diffrax.RESULTS]:
        h = t1 - t0

        def stage(base: Any, share: float, t: Any, y: Any) -> Any:
            return jax.tree.map(lambda b, slope: b + share * h * slope, base, terms.vf(t, y, args))

        def fenced_stage(share: float, t: Any, y: Any) -> Any:
            compute = partial(stage, y0, share, t, y)
            if not self.fenced:
                return compute()
            return jax.lax.cond(
                jnp.isfinite(h).all(), compute, lambda: jax.tree.map(jnp.zeros_like, y0)
            )

        y2 = fenced_stage(1 / 2, t0, y0)
        y3 = stage(y0, 1 / 2, t0 + h / 2, y2)
        y4 = fenced_stage(1, t0 + h / 2, y3)
        mixture = jax.tree.map(
            lambda y, a, b, c: y + (a + 2 * b + c - 4 * y) * (1 / 3), y0, y2, y3, y4
        )
        y1 = stage(mixture, 1 / 6, t1, y4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

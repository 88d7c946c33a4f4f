"""A parameter that follows a random walk."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike
from ..arrays import number, positive, whole
from .events import NO_EVENT, AbstractEvents, arranged, due_now
from .rule import Decision, Moment

_MOST_STEPS = 100_000


class Drift(eqx.Module):
    """From today on, a parameter is multiplied by exp(z), where z is a Gaussian random walk.

    At each step, z becomes z × 2^(−every / half_life) + sd × ε. With a half-life that is an
    Ornstein–Uhlenbeck process.

    Args:
        sd: Of each step: 0.1 is about 10%.
        every: The time between steps. The first comes that long after today.
        half_life: The time in which z is pulled half way back to 0; never by default.
        shared: The correlation of two regions' steps. At 1, the default, all move together.
    """

    sd: Numbers
    every: float = eqx.field(static=True)
    half_life: Numbers
    shared: Numbers

    def __init__(
        self, sd: NumbersLike, every: float, half_life: NumbersLike = None, shared: NumbersLike = 1
    ) -> None:
        self.sd = number("drift.sd", sd, 0, 10)
        self.every = float(positive("drift.every", every))
        self.half_life = None if half_life is None else positive("drift.half_life", half_life)
        self.shared = number("drift.shared", shared, 0, 1)


class Walk(AbstractEvents):
    """A drift as a rule."""

    drift: Drift
    parameter: str = eqx.field(static=True)
    steps: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, parameter: str, drift: Drift, decisions: np.ndarray, today: float) -> None:
        self.drift, self.parameter = drift, parameter
        count = math.ceil((decisions[-1] - today) / drift.every * (1 - 1e-9))
        count = whole(f"The number of steps of drift.{parameter}", count, 0, _MOST_STEPS)
        self.times, [self.steps] = arranged(decisions, today + drift.every * np.arange(1, count))

    def start(self, moment: Moment) -> Array:
        is_by_region = len(moment.regions) > 1 and jnp.ndim(moment.parameters[self.parameter])
        return jnp.zeros((len(moment.regions),) if is_by_region else ())

    def __call__(self, moment: Moment) -> Decision:
        drift, level, step = self.drift, moment.memory, due_now(self.steps, moment)
        if level.ndim:
            shocks = moment._normal(step, (1 + level.size,))
            shock = jnp.sqrt(drift.shared) * shocks[0] + jnp.sqrt(1 - drift.shared) * shocks[1:]
        else:
            shock = moment._normal(step, ())
        kept = 1.0 if drift.half_life is None else 0.5 ** (drift.every / drift.half_life)
        level = jnp.where(step == NO_EVENT, level, kept * level + drift.sd * shock)
        return Decision(memory=level, effects={self.parameter: (jnp.exp(level), 0.0)})

    def _changes(self) -> tuple[str, ...]:
        return (self.parameter,)

"""Where a problem is not smooth: its vector field, and the measures that are followed along it.

A peak and a crossing are found from a cubic through each step, so no step may span a jump in their
measures either.
"""

import copy
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...aliases import Changes, NumbersLike, PyTree, State
from ...arrays import is_traced
from ...models.views import AnyClock
from ...network.field import NetworkField
from ..inputs import Line
from ..loop.readings import heights
from ..loop.rules import Now, crossing_measures, crossing_rules
from ..problem import Problem
from . import forcing
from .forcing import Forcing


def described(problem: Problem) -> Forcing:
    start = jnp.zeros(())
    point = start, problem.initial, problem.parameters | problem.lines(start)
    field = forcing.describe(problem.slope, *point)
    if not crossing_rules(problem) and not problem.outcomes.of_kind("peak"):
        return field
    followed = forcing.describe(partial(_followed, problem), *point)
    return field._replace(
        reads_time=field.reads_time or followed.has_signals,
        has_signals=field.has_signals or followed.has_signals,
        has_pulses=field.has_pulses or followed.has_pulses,
        signal_parameters=field.signal_parameters | followed.signal_parameters,
        bends_with_state=field.bends_with_state or followed.bends_with_state,
        jumps_with_state=field.jumps_with_state or followed.jumps_with_state,
        jump_parameters=tuple(sorted({*field.jump_parameters, *followed.jump_parameters})),
    )


def moving_steps(problem: Problem) -> tuple[str, ...]:
    """The parameters on which the time of some `after` depends."""
    if not isinstance(problem.field, NetworkField):
        return ()

    def compared(t: Array, x: State, changed: Changes) -> PyTree:
        field, probed = copy.copy(problem.field), copy.copy(problem)
        vars(field).update(clock=_ComparingClock(t))
        vars(probed).update(field=field)
        return field_and_measures(probed, t, x, changed)

    start = jnp.zeros(())
    values = problem.parameters | problem.lines(start)
    return forcing.describe(compared, start, problem.initial, values).jump_parameters


class _ComparingClock(AnyClock):
    """Every step's time passes through the clock. This one compares it with `t`, to be seen."""

    def __init__(self, t: Array) -> None:
        self.t = t

    def on_clock(self, key: str, value: NumbersLike) -> NumbersLike:
        time = super().on_clock(key, value)
        return jnp.where(self.t < time, time, time) if is_traced(time) else time


def field_and_measures(problem: Problem, t: Array, x: State, changed: Changes) -> PyTree:
    return problem.slope(t, x, changed), _followed(problem, t, x, changed)


def signals(problem: Problem, t: Array, changed: Changes) -> Float[Array, " signal"]:
    """As `forcing.signals`. They do not depend on the state, so any will do."""
    arrays, rest = eqx.partition((problem, changed), eqx.is_array)
    problem, changed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    both = partial(field_and_measures, problem)
    return forcing.signals(both, t, problem.initial, problem.parameters | changed)


def _followed(problem: Problem, t: Array, x: State, changed: Changes) -> list[Array]:
    """The far end of a window has corners of its own, which `Lookback` knows."""
    past = {window: Line(jnp.zeros(problem.places.shape)) for window in problem.windows}
    measures = crossing_measures(problem, Now(t, past, {}), x, changed)
    if problem.outcomes.of_kind("peak"):
        measures.append(heights(problem, t, x, changed, past))
    return measures

"""Whether a finished run met a jump that moves with its state, or with a parameter.

Both tests look at a second difference, f(a) - 2 f(m) + f(b). Across a jump it stays as large as the
jump while a and b close in, and across a mere corner it vanishes.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...aliases import Changes, PyTree, State
from ...study.keys import parameter_of
from ...study.study import Study
from ..loop.rules import problem_of
from ..problem import Problem
from ..results.inner import in_force, solved_states
from ..results.result import Result
from .jumps import STATE_JUMP, forcing_of, time_jump
from .pieces import first_change, in_pieces
from .smoothness import field_and_measures, signals

_LEAST_JUMP = {"float64": 1e-4, "float32": 1e-2}
"""As a share of the largest value that the slope takes in the run. It is well above rounding."""
_SHIFT = 256
"""In rounding errors: enough to carry a comparison over a time that bisection has found."""


def wrong_derivatives(
    study: Study, keys: Iterable[str], run: Callable[[], Result]
) -> dict[str, str]:
    """Why, for each key whose derivative would leave out a jump. It runs the study if in doubt."""
    forcing, run = forcing_of(study), cache(run)
    if forcing.jumps_with_state and meets_state_jump(run()):
        return dict.fromkeys(keys, STATE_JUMP)
    compared = set(forcing.jump_parameters).intersection(study.parameters)
    names = {key: str(name) for key in keys if (name := parameter_of(study, key)) in compared}
    return {key: time_jump(name) for key, name in names.items() if meets_time_jump(name, run())}


@eqx.filter_jit
def meets_state_jump(run: Result) -> Array:
    """By bisection of the line from each recorded state to the next, with the time held."""

    def in_interval(problem: Problem, least: Array, times: Array, states: State) -> Array:
        def at_time(t: Array) -> Array:
            def slope(share: Array) -> Array:
                x = jax.tree.map(lambda ends: ends[0] + share * (ends[1] - ends[0]), states)
                return _flat(problem, t, x, in_force(run, t)) / least

            return _has_jump(slope)

        return jax.lax.map(at_time, times).any()

    return _in_any_interval(run, in_interval)


@eqx.filter_jit
def meets_time_jump(name: str, run: Result) -> Array:
    """Whether the least change of the parameter makes a jump at an end of some piece."""

    def in_interval(problem: Problem, least: Array, times: Array, states: State) -> Array:
        changed = in_force(run, times[0])
        value = (problem.parameters | changed)[name]
        x = jax.tree.map(lambda ends: ends.mean(axis=0), states)

        def jumps_at(t: Array) -> Array:
            def slope(side: Array) -> Array:
                def shifted(leaf: Array) -> Array:
                    size = jnp.maximum(jnp.maximum(jnp.abs(leaf), jnp.abs(t)), 1.0)
                    return leaf + side * _SHIFT * jnp.finfo(t.dtype).eps * size

                return _flat(problem, t, x, changed | {name: jax.tree.map(shifted, value)})

            return _second_difference(jax.lax.map(slope, jnp.arange(-1.0, 2.0)) / least) > 1

        def in_piece(start: Array, end: Array, has_jumped: Array) -> Array:
            return has_jumped | jax.lax.map(jumps_at, jnp.stack([start, end])).any()

        cut = partial(first_change, lambda t: signals(problem, t, changed))
        return in_pieces(in_piece, cut, times[0], times[1], jnp.asarray(False), reversible=False)

    return _in_any_interval(run, in_interval)


def _in_any_interval(run: Result, test: Callable[[Problem, Array, Array, State], Array]) -> Array:
    """`test` takes the least jump that counts, and the times and states at an interval's ends."""
    problem = problem_of(run.study)
    path = run.times, solved_states(run) if run.study._has_compartments else run.states

    def size(point: PyTree) -> Array:
        t, x = point
        return jnp.abs(_flat(problem, t, x, in_force(run, t)))

    sizes = jax.lax.map(size, path).max(axis=0)
    share = _LEAST_JUMP[sizes.dtype.name]
    # A slope that is zero throughout has only rounding in it.
    least = share * jnp.maximum(sizes, share**2 * sizes.max() + jnp.finfo(sizes.dtype).tiny ** 0.5)
    ends = jax.tree.map(lambda rows: jnp.stack([rows[:-1], rows[1:]], axis=1), path)
    return jax.lax.map(lambda interval: test(problem, least, *interval), ends).any()


def _flat(problem: Problem, t: Array, x: State, changed: Changes) -> Array:
    flat, _ = ravel_pytree(field_and_measures(problem, t, x, changed))
    return flat


def _second_difference(three: Array) -> Array:
    return jnp.abs(three[0] - 2 * three[1] + three[2]).max()


def _has_jump(function: Callable[[Array], Array]) -> Array:
    """Of more than 1, between 0 and 1. The search follows the half that is further from a line."""
    narrowest = jnp.finfo(jnp.result_type(float)).eps ** (2 / 3)

    def halved(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, width, _ = bracket
        values = jax.lax.map(function, start + width * jnp.linspace(0, 1, 5))
        left, right = _second_difference(values[:3]), _second_difference(values[2:])
        return jnp.where(left > right, start, start + width / 2), width / 2, jnp.fmax(left, right)

    def is_in_doubt(bracket: tuple[Array, Array, Array]) -> Array:
        _, width, difference = bracket
        return (difference > 1) & (width > narrowest)

    whole = jnp.zeros(()), jnp.ones(()), jnp.full((), jnp.inf, float)
    *_, difference = jax.lax.while_loop(is_in_doubt, halved, whole)
    return difference > 1

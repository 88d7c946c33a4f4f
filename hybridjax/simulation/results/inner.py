"""What the tasks read off a run, beyond what its users do. All of it can be traced.

These are functions, since a method of `Result` would be a public name for good.
"""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...aliases import Changes, Numbers, State
from .arrays import AbstractRun, Curve, Scalar

Run = TypeVar("Run", bound=AbstractRun)

_NEGLIGIBLE = {"float64": 1e-10, "float32": 1e-6}
"""As a share of the population."""


def status_of(run: AbstractRun) -> Array:
    """As a `Status`."""
    return run._status


def near_miss(run: AbstractRun) -> Scalar | None:
    """As in `Trace`."""
    return run._near_miss


def solved_states(run: AbstractRun) -> State:
    """As the solver holds them, for a `Model`: stage by stage, and with the running totals."""
    staged = dict(run.study.model.stages)
    return {name: value for name, value in run.states.items() if name not in staged} | run._inner


def in_force(run: AbstractRun, times: Numbers) -> Changes:
    """What rules have set by each of these times, decisions taken then included."""
    after = jnp.searchsorted(run.decision_times, times, side="right", method="compare_all")
    return {name: values[after - 1] for name, values in run.decisions.items()}


def infected_from_today(run: AbstractRun) -> Curve:
    """With zeros in the past."""
    return run._from_today(run.total())


def depth_below_zero(run: AbstractRun) -> Scalar:
    """Of the compartments at their lowest step; 0 if rounding can explain it."""
    _, depth = run._extremes
    negligible = _NEGLIGIBLE[run.times.dtype.name] * run._initial_population() + 1e-9
    return jnp.where(depth > negligible, depth, 0.0)


def misses_peak(run: AbstractRun) -> Bool[Array, ""]:
    """Whether the infected were over 1% higher at some step than at any recorded time."""
    peak, _ = run._extremes
    return 0.99 * peak > run.total().max() + 1e-9


def with_every(stride: int, run: Run) -> Run:
    """With only every so many of its recorded times."""
    recorded = {"times": run.times, "states": run.states, "_inner": run._inner}
    kept = jax.tree.map(lambda leaf: leaf[::stride], recorded)
    return dataclasses.replace(run, **kept, _recount=run._recount.thinned(stride))

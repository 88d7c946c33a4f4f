"""The continuous half of the loop: from one stop to the next, for one run or for a batch."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..aliases import Changes, PyTree, State
from .pieces import in_pieces, inside
from .problem import Problem
from .steppers import AbstractStepper, Dynamics, FieldArguments, Progress

Problems = PyTree
"""One `Problem`, or a batch of them in the form that its `Apply` takes."""
Apply = Callable[..., PyTree]
"""`apply(method, problems, *arrays)` calls `method(problem, *arrays)` for each of the problems."""


def apply_once(method: Callable[..., PyTree], problem: Problem, *arrays: PyTree) -> PyTree:
    return method(problem, *arrays)


class Batch(NamedTuple):
    """How the loop runs many problems at once.

    Attributes:
        example: A single problem, with the values that all share.
        varied: The parameters that they do not share; `None` if their fields differ in more.
        watches: Whether the extremes are wanted. XLA would compute them even if nothing read them.
    """

    apply: Apply
    example: Problem
    varied: Collection[str] | None
    watches: bool = True


class Flow:
    """Called with two times, a state, the changed parameters and the progress, it flows."""

    def __init__(self, problems: Problems, stepper: AbstractStepper, batch: Batch | None) -> None:
        self.problems = problems
        self.stepper = stepper
        self.is_reversible = stepper._is_reversible and batch is None
        self.batch = batch or Batch(apply_once, problems, ())
        self.forcing = self.batch.example.forcing()
        self.dynamics = Dynamics(self._slope, self._extremes, self.forcing.reads_time)

    def __call__(
        self, t0: Array, t1: Array, x: State, changed: Changes, progress: Progress
    ) -> tuple[State, Progress]:
        if not self.forcing.has_signals:
            arguments = FieldArguments(self.problems, changed)
            return self.stepper(self.dynamics, t0, t1, x, arguments, progress)

        def one_piece(start: Array, end: Array, x: State, progress: Progress) -> PyTree:
            arguments = FieldArguments(self.problems, changed, (start, end))
            return self.stepper(self.dynamics, start, end, x, arguments, progress)

        apply = self.batch.apply
        if self._share_their_pieces(changed):
            signals = jax.jit(lambda t: self.batch.example.signals(t, {}))
        else:  # each run of a batch has pieces of its own, and so a time of its own
            t0, t1 = apply(lambda _: (t0, t1), self.problems)
            signals = jax.jit(lambda t: apply(Problem.signals, self.problems, t, changed))
        return in_pieces(one_piece, signals, t0, t1, x, progress, self.is_reversible)

    def _share_their_pieces(self, changed: Changes) -> bool:
        varied = self.batch.varied
        return varied is not None and self.forcing.signal_parameters.isdisjoint([*varied, *changed])

    def _slope(self, t: Array, x: State, arguments: FieldArguments) -> State:
        problems, changed, piece = arguments
        if piece is not None:
            t = inside(t, *piece)
        if jnp.ndim(t):
            return self.batch.apply(Problem.slope, problems, t, x, changed)

        # A time that all share is left unmapped, so that what depends on it is computed once.
        def slope_now(problem: Problem, x: State, changed: Changes) -> State:
            return problem.slope(t, x, changed)

        return self.batch.apply(slope_now, problems, x, changed)

    def _extremes(self, x: State) -> Array:
        if not self.batch.watches:
            return jnp.zeros(())
        return self.batch.apply(Problem.extremes, self.problems, x)

"""One problem or a batch of them, and all that the loop carries for it."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...aliases import Changes, PyTree, State
from ...compiling.batching import Shared, map_last
from ..discontinuities.pieces import inside
from ..discontinuities.smoothness import described
from ..events.history import Lookback, Recent
from ..events.journal import Journal, as_row
from ..problem import Past, Problem
from ..solvers.stepper import Dynamics, FieldArguments, Progress
from .rules import Control

Problems = PyTree
"""One `Problem`; or for a batch, its leaves that vary and then the rest."""


class Batch(NamedTuple):
    """How the loop runs many problems at once.

    Attributes:
        example: A single problem, with the values that all share.
        varied: The parameters and inputs that they do not share; `None` if more differs.
        shape: Of a number for each problem.
        watches: Whether the extremes are wanted. XLA would compute them even if nothing read them.
    """

    example: Problem
    varied: Collection[str] | None
    shape: tuple[int, ...] = ()
    watches: bool = True


class Switches(NamedTuple):
    """What is kept of the rules that switch on crossing.

    Attributes:
        room: For how many more switches.
        margin: How near a measure has come to its threshold and turned back, as a share of it.
    """

    journal: Journal
    room: Array
    margin: Array


class Hybrid(NamedTuple):
    """The state of a run. The last two are `None` unless the study needs them."""

    x: State
    control: Control
    progress: Progress
    switches: Switches | None
    recent: Recent | None


class Decided(NamedTuple):
    """What a result keeps of the control."""

    changed: Changes
    seen: dict[str, Array]


class Runner:
    """Calls a method of `Problem` for each run. A batch is on the last axis of every array.

    Attributes:
        pooled: Whether the regions are recorded as one: states summed, and parameters averaged.
    """

    def __init__(self, problems: Problems, batch: Batch | None, pooled: bool) -> None:
        self.problems = problems
        self.batch = batch or Batch(problems, ())
        self.example = example = self.batch.example
        self.pooled = pooled
        self.forcing = described(example)
        self.dynamics = Dynamics(self._slope, self._extremes, self.forcing.reads_time)
        self.lookback = None
        if example.windows:
            self.lookback = Lookback(example.windows, example.places.shape, self.batch.shape)

    def each(self, method: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """`method(problem, *arrays)` for each of the problems."""
        return self._apply(method, self.problems, *arrays)

    def _apply(self, method: Callable[..., PyTree], problems: Problems, *arrays: PyTree) -> PyTree:
        if not self.batch.shape:
            return method(problems, *arrays)
        varying, shared = problems

        def in_one(varying: Problem, *arrays: PyTree) -> PyTree:
            return method(eqx.combine(varying, shared), *arrays)

        # A wave that is compared with a level must be the very one that the pieces were cut by.
        own_waves = not self.forcing.has_pulses
        return map_last(in_one, self.batch.shape[0], varying, *arrays, own_waves=own_waves)

    def each_at(self, method: Callable[..., PyTree], t: Array, *arrays: PyTree) -> PyTree:
        """A time that all share is left unmapped, so that what depends on it is computed once."""
        if jnp.ndim(t):
            return self.each(method, t, *arrays)
        return self.each(lambda problem, *arrays: method(problem, t, *arrays), *arrays)

    def for_each(self, value: Array) -> Array:
        """One number, as one for each run."""
        return jnp.broadcast_to(value, self.batch.shape)

    def lines(self, t: Array) -> Changes:
        """The inputs from `t` on, as arguments for `each`."""
        own, varied = self.each_at(Problem.lines, t), self.batch.varied
        if not self.batch.shape or varied is None:
            return own
        shared = self.example.lines(t).items()
        return own | {name: Shared(line) for name, line in shared if name not in varied}

    def past(self, run: Hybrid, t: Array, side: int = 1) -> Past:
        if self.lookback is None or run.recent is None:
            return {}
        return self.lookback.past(run.recent, t, side)

    def recorded(self, x: State) -> State:
        return self._pooled_by(jnp.sum, x)

    def decided(self, control: Control) -> Decided:
        return Decided(self._pooled_by(jnp.mean, control.changed), control.seen)

    def journal_row(self, t: Array, control: Control) -> Float[Array, "column *batch"]:
        return self.each_at(lambda _, *entry: as_row(entry), t, self.decided(control))

    def _pooled_by(self, pool: Callable[..., Array], tree: PyTree) -> PyTree:
        def over_places(_: Problem, tree: PyTree) -> PyTree:
            return jax.tree.map(partial(pool, keepdims=True), tree)

        return self.each(over_places, tree) if self.pooled else tree

    def _slope(self, t: Array, x: State, arguments: FieldArguments) -> State:
        problems, changed, piece = arguments
        if piece is not None:
            t = inside(t, *piece)
        if jnp.ndim(t):
            return self._apply(Problem.slope, problems, t, x, changed)

        def slope_now(problem: Problem, x: State, changed: Changes) -> State:
            return problem.slope(t, x, changed)

        return self._apply(slope_now, problems, x, changed)

    def _extremes(self, x: State) -> Array:
        return self.each(Problem.extremes, x) if self.batch.watches else jnp.zeros(())

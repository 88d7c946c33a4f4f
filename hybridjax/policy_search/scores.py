"""What a point of the box costs, and which points are best."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..decisions.switches import AbstractSwitch, Hard
from ..simulation.batch import measure_batch
from ..simulation.simulate import solve
from ..simulation.solvers.stepper import AbstractStepper, Fixed
from ..study.draws import Draws
from ..study.study import Study
from .box import Box, Points
from .goal import Goal, Reading, Scores, Weights

_LARGEST_BATCH = 64


def with_switch(study: Study, switch: AbstractSwitch) -> Study:
    return study.replace(policy=study.policy._annealed(switch))


def readings(study: Study, goal: Goal, draws: Draws | None, stepper: AbstractStepper) -> Reading:
    """With the draws, or the one run, on the last axis."""
    if draws is None:
        return jax.tree.map(lambda leaf: leaf[..., None], goal.read(solve(study, None, stepper)))
    if draws.moves_times or not isinstance(stepper, Fixed):

        def one_draw(column: Array) -> Reading:
            return goal.read(solve(draws.applied(study, column), None, stepper))

        found = jax.lax.map(one_draw, draws.values.T)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)

    def one_batch(columns: Array) -> Reading:
        pooled = goal.cost is None and not study.outcomes.functions
        return measure_batch(study, draws.applied, columns, stepper, goal.read, pooled, False)

    def end_to_end(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., : draws.count]

    batches = -(-draws.count // _LARGEST_BATCH)
    size = -(-draws.count // batches // 8) * 8  # a whole number of SIMD registers
    padded = jnp.pad(draws.values, ((0, 0), (0, batches * size - draws.count)), "edge")
    columns = jnp.moveaxis(padded.reshape(len(padded), batches, size), 1, 0)
    return jax.tree.map(end_to_end, jax.lax.map(one_batch, columns))


class Scorer(eqx.Module):
    """Runs a study at a point of the box, and scores it."""

    study: Study
    box: Box
    goal: Goal
    draws: Draws | None
    stepper: AbstractStepper

    def __call__(self, point: Array, switch: AbstractSwitch, weights: Weights) -> Scores:
        scores, _ = self.with_gaps(point, switch, weights)
        return scores

    def with_gaps(
        self, point: Array, switch: AbstractSwitch | None, weights: Weights
    ) -> tuple[Scores, Float[Array, " gap"]]:
        study = self.box.applied(self.study, point)
        study = study if switch is None else with_switch(study, switch)
        return self.goal.over_draws(readings(study, self.goal, self.draws, self.stepper), weights)

    @property
    def has_reverse_mode(self) -> bool:
        """A batch of draws has none."""
        return self.draws is None


@eqx.filter_jit
def hard_scores(scorer: Scorer, points: Points, weights: Weights) -> Scores:
    return jax.lax.map(lambda point: scorer(point, Hard(), weights), points)


def concatenated(scores: Sequence[Scores]) -> Scores:
    """All their points in one flat list."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=None), *scores)


def ranked(scores: Scores) -> np.ndarray:
    """Flat positions, best first: by how far they break the constraints, then by cost."""
    cost, excess = np.ravel(scores.cost), np.ravel(scores.excess)
    excess = np.where(np.isfinite(cost + np.ravel(scores.peak) + excess), excess, np.inf)
    return np.lexsort((cost, excess))  # its last key comes first


def ranked_distinct(scores: Scores) -> np.ndarray:
    """As `ranked`, with one point for each cost, since many points make the same decisions."""
    order = ranked(scores)
    _, firsts = np.unique(np.ravel(scores.cost)[order], return_index=True)
    return order[np.sort(firsts)]

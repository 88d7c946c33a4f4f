"""Adam on a smoothed policy from many starts, then a random local search under the hard rule.

Every iterate is scored by the hard rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers
from ..decisions.switches import Sigmoid
from ..optimisers.adam import SHORT_MEMORY, adam
from ..optimisers.derivatives import gradient_with_extra
from .box import Points
from .goal import Scores, Weights
from .scores import Scorer, hard_scores, ranked_distinct
from .trials import Trials

WIDEST = 0.3
NARROWEST = 0.02
_FIRST_STEP = 0.08
"""In the unit cube: Adam's first learning rate, and the first radius of the local search."""
_PENALTY = 20.0
_LOCAL_CENTRES = 4
"""The local search looks round this many of the best points."""


class Mixture(NamedTuple):
    """What one descent minimises."""

    weights: Weights
    typical_cost: float
    """The cost is divided by it, so that the constraints' penalty suits a cost of any size."""


class _Iterates(NamedTuple):
    """Of one step, with an axis of starts; or of a whole descent, with axes (step, start)."""

    points: np.ndarray
    widths: np.ndarray
    """Of the sigmoid. In the local search they are 0, and the smooth costs are NaN."""
    smooth_costs: np.ndarray
    hard: Scores

    @property
    def flat_points(self) -> Points:
        return self.points.reshape(-1, self.points.shape[-1])


def descend(scorer: Scorer, mixture: Mixture, starts: Points, steps: int) -> Trials:
    """`steps` steps of Adam, and half as many of the local search."""
    history = _adam_steps(scorer, mixture, starts, steps)
    # The hard cost is piecewise constant, and no sigmoid follows it exactly.
    radii = np.geomspace(_FIRST_STEP, _FIRST_STEP / 8, steps // 2)
    if scorer.goal.limits or scorer.draws is not None:  # the best point is then on a fine edge
        radii = np.append(radii, radii / 8)
    random = np.random.default_rng(int(scorer.study.seed))
    for radius in radii:
        history.append(_local_step(scorer, mixture, _stacked(history), radius, random))
    found = _stacked(history)
    step, start = np.indices(found.widths.shape)
    rest = jax.tree.map(np.ravel, (found.widths, found.smooth_costs, found.hard))
    return Trials(start.ravel(), step.ravel(), found.flat_points, *rest)


def has_settled(trials: Trials) -> bool:
    """Whether two descents came within 1% of the best, and the last steps gained under 0.1%."""
    hard = trials.hard
    best = ranked_distinct(hard)[0]
    shortfall = np.where(
        hard.excess <= hard.excess[best] + 0.01, hard.cost - hard.cost[best], np.inf
    )
    size = abs(hard.cost[best])
    is_near = (shortfall <= 0.01 * size) & (trials.widths > 0)
    is_early = trials.steps <= 0.9 * trials.steps.max()
    agreeing = len(set(trials.starts[is_near]))
    return agreeing >= min(2, trials.starts.max() + 1) and shortfall[is_early].min() <= 1e-3 * size


def _adam_steps(scorer: Scorer, mixture: Mixture, starts: Points, steps: int) -> list[_Iterates]:
    widths = _narrowing_widths(len(starts), steps)
    traced_mixture = jax.tree.map(np.asarray, mixture)  # each new float would compile again
    history = []

    def objective(step: int, points: Points) -> tuple[np.ndarray, Points]:
        gradients, costs = _smooth_gradients(scorer, traced_mixture, points, widths[step])
        hard = hard_scores(scorer, points, mixture.weights)
        gradients, costs, hard = jax.device_get((gradients, costs, hard))
        history.append(_Iterates(points, widths[step], costs, hard))
        return costs, gradients

    learning_rates = np.geomspace(_FIRST_STEP, _FIRST_STEP / 20, steps)
    adam(objective, starts, learning_rates, SHORT_MEMORY, lower=0.0, upper=1.0)
    return history


def _narrowing_widths(starts: int, steps: int) -> Float[np.ndarray, "step start"]:
    # A wide sigmoid draws every start into one valley, so the best starts begin with a narrow one.
    widest_first = np.geomspace(WIDEST, 2 * NARROWEST, starts)
    return np.geomspace(np.flip(widest_first), NARROWEST, steps)


@eqx.filter_jit
def _smooth_gradients(
    scorer: Scorer, mixture: Mixture, points: Points, widths: Numbers
) -> tuple[Float[Array, "point key"], Float[Array, " point"]]:
    """At each point: the gradient of the smoothed cost with its penalty, and that cost."""

    def at_one_point(point_and_width: tuple[Array, Array]) -> tuple[Array, Array]:
        point, width = point_and_width

        def penalised_and_plain_cost(point: Array) -> tuple[Array, Array]:
            scores = scorer(point, Sigmoid(width), mixture.weights)
            return scores.cost / mixture.typical_cost + _PENALTY * scores.excess**2, scores.cost

        if not scorer.has_reverse_mode:
            return jax.jacfwd(penalised_and_plain_cost, has_aux=True)(point)
        return gradient_with_extra(penalised_and_plain_cost, point)

    return jax.lax.map(at_one_point, (points, widths))


def _local_step(
    scorer: Scorer, mixture: Mixture, so_far: _Iterates, radius: float, random: np.random.Generator
) -> _Iterates:
    """A random point near one of the best so far, for each start."""
    _, starts, keys = so_far.points.shape
    best = ranked_distinct(so_far.hard)[:_LOCAL_CENTRES]
    centres = so_far.flat_points[np.resize(best, starts)]
    # Only some keys move: a fifth of them on average, and at least one and a half.
    is_moved = random.uniform(size=centres.shape) < max(0.2, 1.5 / keys)
    moves = radius * random.normal(size=centres.shape) * is_moved
    points = np.clip(centres + moves, 0.0, 1.0)
    hard = jax.device_get(hard_scores(scorer, points, mixture.weights))
    return _Iterates(points, np.zeros(starts), np.full(starts, np.nan), hard)


def _stacked(history: Sequence[_Iterates]) -> _Iterates:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *history)

"""Adam on a smoothed policy from many starts at once, with every iterate scored by the hard one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..aliases import Numbers
from ..decisions.switches import AbstractSwitch, Hard, Sigmoid
from ..simulation.result import Result
from ..simulation.simulate import solve
from ..simulation.steppers import AbstractStepper
from ..study.study import Study

WIDEST, NARROWEST = 0.3, 0.02
_RATE = 0.08
_PENALTY = 20.0
_FORWARD_UP_TO = 4
"""With so few values, forward mode is as fast as reverse mode and compiles sooner."""


class Box(eqx.Module):
    """The ranges of the keys, as the unit cube. A range of more than two decades is logarithmic."""

    keys: tuple[str, ...] = eqx.field(static=True)
    lower: np.ndarray
    upper: np.ndarray

    def _logarithmic(self, xp: Any) -> Any:
        wide = (self.lower > 0) & (self.upper > 100 * self.lower)
        return wide, xp.where(wide, self.upper, 2.0) / xp.where(wide, self.lower, 1.0)

    def values(self, unit: Any, xp: Any = np) -> Any:
        wide, ratio = self._logarithmic(xp)
        return xp.where(
            wide, self.lower * ratio**unit, self.lower + (self.upper - self.lower) * unit
        )

    def named(self, unit: np.ndarray) -> dict[str, float]:
        return dict(
            zip(self.keys, np.clip(self.values(unit), self.lower, self.upper).tolist(), strict=True)
        )

    def unit(self, values: np.ndarray) -> np.ndarray:
        wide, ratio = self._logarithmic(np)
        values = np.clip(values, self.lower, self.upper)
        logarithm = np.log(np.where(wide, values, 1.0) / np.where(wide, self.lower, 1.0)) / np.log(
            ratio
        )
        return np.where(wide, logarithm, (values - self.lower) / (self.upper - self.lower))


class Scores(NamedTuple):
    cost: Any
    peak: Any
    infection: Any
    restriction: Any


class Scorer(eqx.Module):
    """Runs a study at a point of the box, and scores it."""

    cost: Callable[[Result], Any] | None
    stepper: AbstractStepper

    def of(self, result: Result, weights: Any = None) -> Scores:
        """With `weights`, the cost is that mixture of infection and restriction."""
        terms, measures = result.cost_terms(), result.measures()
        own = result.study.cost
        restriction = own.protection * terms["protection"] + own.confinement * terms["confinement"]
        cost = (
            measures["cost"]
            if weights is None
            else weights[0] * terms["infection"] + weights[1] * restriction
        )
        cost = cost if self.cost is None else jnp.asarray(self.cost(result), float)
        return Scores(cost, measures["peak_infected"], terms["infection"], restriction)

    def __call__(
        self, study: Study, box: Box, unit: Array, switch: AbstractSwitch, weights: Any
    ) -> Scores:
        study = study.set(dict(zip(box.keys, box.values(unit, jnp), strict=True)))
        study = study.replace(policy=study.policy.switched(switch))
        return self.of(solve(study, None, self.stepper), weights)


@eqx.filter_jit
def hard_scores(scorer: Scorer, study: Study, box: Box, units: Numbers, weights: Any) -> Scores:
    return jax.lax.map(lambda unit: scorer(study, box, unit, Hard(), weights), units)


@eqx.filter_jit
def smooth_gradients(
    scorer: Scorer,
    study: Study,
    box: Box,
    units: Numbers,
    weights: Any,
    widths: Numbers,
    limits: Any,
) -> tuple[Array, Array]:
    """The smoothed cost at each point, and the gradient of that cost with the cap's penalty."""
    scale, cap = limits

    def penalised(unit: Array, width: Array) -> tuple[Array, Array]:
        scores = scorer(study, box, unit, Sigmoid(width), weights)
        return scores.cost / scale + _PENALTY * jnp.maximum(
            scores.peak / cap - 1, 0.0
        ) ** 2, scores.cost

    derivative = jax.jacfwd if len(box.keys) <= _FORWARD_UP_TO else jax.grad
    return jax.lax.map(lambda pair: derivative(penalised, has_aux=True)(*pair), (units, widths))[
        ::-1
    ]


def adam_start(points: np.ndarray) -> Any:
    return optax.ScaleByAdamState(
        np.zeros((), np.int32), np.zeros_like(points), np.zeros_like(points)
    )  # pyright: ignore[reportArgumentType]


@jax.jit
def adam(gradient: Array, state: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its integer counter with floats
        return optax.scale_by_adam(b1=0.7, b2=0.9).update(gradient, state)


def ranked(scores: Scores, cap: float) -> np.ndarray:
    """Flat positions, best first: by the excess over the cap, then by cost."""
    cost, peak = np.ravel(scores.cost), np.ravel(scores.peak)
    return np.lexsort(
        (cost, np.where(np.isfinite(cost + peak), np.maximum(peak - cap, 0.0), np.inf))
    )


def leaders(scores: Scores, cap: float) -> np.ndarray:
    """As `ranked`, with one point from each stair: many points make the same decisions at the same cost."""
    order = ranked(scores, cap)
    return order[np.sort(np.unique(np.ravel(scores.cost)[order], return_index=True)[1])]


class Path(NamedTuple):
    """Every iterate, with axes (step, start)."""

    units: np.ndarray
    widths: np.ndarray
    smooth: np.ndarray
    hard: Scores


def descend(
    scorer: Scorer,
    study: Study,
    box: Box,
    units: np.ndarray,
    weights: Any,
    steps: int,
    limits: tuple[float, float],
) -> Path:
    """`limits` are the cost's typical size, and the cap on the peak."""
    state, rows = adam_start(units), []
    # A wide sigmoid draws every start into one valley, so some begin with a narrow one.
    widths = np.geomspace(np.geomspace(WIDEST, 2 * NARROWEST, len(units)), NARROWEST, steps)[
        :, ::-1
    ]
    for width, rate in zip(widths, np.geomspace(_RATE, _RATE / 20, steps), strict=True):
        smooth, gradient = smooth_gradients(
            scorer, study, box, units, weights, width, np.array(limits)
        )
        smooth, hard = jax.device_get((smooth, hard_scores(scorer, study, box, units, weights)))
        rows.append((units, width, smooth, hard))
        direction, state = adam(np.nan_to_num(np.asarray(gradient), posinf=0, neginf=0), state)
        units = np.clip(units - rate * np.asarray(direction), 0.0, 1.0)
    # The hard cost is a staircase that no sigmoid follows exactly, so the last steps feel for its lowest stair.
    random = np.random.default_rng(int(study.seed))
    for radius in np.geomspace(_RATE, _RATE / 8, steps // 2):
        path = Path(*jax.tree.map(lambda *leaves: np.stack(leaves), *rows))
        best = path.units.reshape(-1, units.shape[1])[
            np.resize(leaders(path.hard, limits[1])[:4], len(units))
        ]
        moved = random.uniform(size=units.shape) < max(0.2, 1.5 / units.shape[1])
        units = np.clip(best + radius * random.normal(size=units.shape) * moved, 0.0, 1.0)
        zeros = np.zeros(len(units))
        rows.append(
            (
                units,
                zeros,
                zeros + np.nan,
                jax.device_get(hard_scores(scorer, study, box, units, weights)),
            )
        )
    return Path(*jax.tree.map(lambda *leaves: np.stack(leaves), *rows))

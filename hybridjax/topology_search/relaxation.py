"""Gradient search over a network whose edges may be partly open, then rounded and polished."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..optimisers.adam import SHORT_MEMORY, adam
from ..simulation.result import Result
from ..simulation.simulate import bare, solve
from ..simulation.steppers import AbstractStepper, Fixed
from ..simulation.steps import search_stepper
from ..study.study import Study
from .links import Links

_STEPS = 30
_ROUNDINGS = (0.1, 0.3, 0.5, 0.7, 0.9)
_MOVES_A_ROUND = 96
_MOST_ROUNDS = 200
_FORWARD_UP_TO = 8
"""With so few values, forward mode saves more in compiling than it loses in running."""
_BATCH = 24
_POLISHED = 2
_WORTHWHILE = 1e-5
"""The least relative gain for which the polish goes on."""

Gradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def network_measures(result: Result) -> dict[str, Array]:
    """The usual measures, and `daily_infected`: the mean over days, with the first and the last in full.

    That is how Silva et al. 2021 average. `mean_infected` is the integral, which gives those two half weight.
    """
    measures, infected, span = result.measures(), result.total(), result.times[-1] - result.times[0]
    return measures | {
        "daily_infected": (span * measures["mean_infected"] + (infected[0] + infected[-1]) / 2)
        / (span + 1)
    }


@eqx.filter_jit
def _slopes(
    study: Study,
    keys: tuple[str, ...],
    points: Float[Array, "point value"],
    measure: str,
    stepper: AbstractStepper,
) -> Any:
    def measured(point: Array) -> Array:
        values = [point] if keys == ("network.weights",) else point
        return network_measures(
            solve(study.set(dict(zip(keys, values, strict=True))), None, stepper)
        )[measure]

    if points.shape[1] <= _FORWARD_UP_TO and isinstance(stepper, Fixed):
        return jax.lax.map(jax.jacfwd(lambda point: (measured(point),) * 2, has_aux=True), points)[
            ::-1
        ]
    return jax.lax.map(jax.value_and_grad(measured), points)


def gradient_of(
    study: Study, keys: tuple[str, ...], measure: str, hardest: Study | None = None
) -> Gradient:
    """A function from points to the measure and its gradient, with any rules smoothed."""
    smooth, stepper = (
        bare(study.replace(policy=study.policy.smoothed(0.05))),
        search_stepper([hardest or study], adjoint=diffrax.RecursiveCheckpointAdjoint()),
    )

    def gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [
            jax.device_get(_slopes(smooth, keys, point[None], measure, stepper)) for point in points
        ]
        values, slopes = (np.concatenate(column) for column in zip(*found, strict=True))
        return values, np.nan_to_num(slopes, posinf=0, neginf=0)

    return gradient


def _descended(
    gradient: Gradient, points: np.ndarray, lower: Any, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Projected Adam within `lower` and 1. Each start's best point, and its value."""

    def objective(_: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = gradient(points)
        return values, slopes / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)

    return adam(
        objective, points, np.geomspace(rate, rate / 4, _STEPS), SHORT_MEMORY, lower, 1.0
    ).best()


def relaxed_search(
    study: Study, links: Links, measure: str, score: Callable[[np.ndarray], np.ndarray], starts: int
) -> int:
    """Offer good topologies to `score`, which solves the true network and remembers. Returns the gradients taken."""
    assert study.network is not None
    weights, raw = (
        np.asarray(study.network.weights),
        gradient_of(study, ("network.weights",), measure),
    )

    def gradient(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = raw(shares * weights)
        short = np.maximum(links.least_traffic - shares @ links.traffic, 0.0)
        pull = 20 * np.abs(values) * short
        return values + pull * short / 2, slopes * weights - pull[:, None] * links.traffic

    random = np.random.default_rng(int(study.seed))
    first = random.uniform(size=(starts, len(weights))) * np.linspace(0, 1, starts)[:, None]
    relaxed, _ = _descended(gradient, np.maximum(first, links.kept), links.kept, 0.2)
    taken = starts * (_STEPS + 1)
    rounded = {}
    for shares, slopes in zip(relaxed, gradient(relaxed)[1], strict=True):
        # Among edges that are equally shut, those that do least harm are opened first.
        preference = shares - 1e-3 * slopes / (np.abs(slopes).max() + 1e-300)
        rows = np.array([links.repaired(shares > cut, preference) for cut in _ROUNDINGS])
        rounded[score(rows).min()] = rows[np.argmin(score(rows))]
    for value in sorted(rounded)[:_POLISHED]:
        row = rounded[value]
        for _ in range(_MOST_ROUNDS):
            moves, taken = _moves(links, row, raw(row[None] * weights)[1][0] * weights), taken + 1
            batches = (moves[first : first + _BATCH] for first in range(0, len(moves), _BATCH))
            enough = score(row[None])[0] - _WORTHWHILE * abs(value)
            if (
                better := next((batch for batch in batches if score(batch).min() < enough), None)
            ) is None:
                break
            row = better[np.argmin(score(better))]
    return taken


def _moves(links: Links, row: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The allowed moves that the gradient rates best: flips of several edges, of one, then swaps of two."""
    gain = np.where(row, -slopes, slopes)
    flips = links.free[np.argsort(gain[links.free])][: 4 * _MOVES_A_ROUND]
    swaps = sorted(
        ((a, b) for a in flips[row[flips]][:40] for b in flips[~row[flips]][:40]),
        key=lambda p: gain[list(p)].sum(),
    )
    several = [flips[:count] for count in (2, 4, 8) if count <= np.sum(gain[flips] < 0)]
    rows = np.tile(row, (len(several) + len(flips) + len(swaps), 1))
    for moved, edges in zip(rows, [*several, *flips, *map(list, swaps)], strict=True):
        moved[edges] ^= True
    return rows[links.allowed(rows)][: min(_MOVES_A_ROUND, 3 * len(flips))]


def best_mobility(study: Study, measure: str, most: float) -> tuple[dict[str, float], float]:
    """The mobility of each living compartment, from 0 to `most`, that makes the measure lowest; and its value."""
    keys = tuple(f"network.mobility.{name}" for name in study.model.living)
    raw = gradient_of(study, keys, measure, study.set(dict.fromkeys(keys, most)))
    own = np.array([study._mobility().get(name, 0.0) for name in study.model.living]) / most
    starts = np.array([own, np.full(len(keys), 0.5), np.zeros(len(keys))])
    points, values = _descended(lambda shares: raw(shares * most), starts, 0.0, 0.2)
    return dict(
        zip(study.model.living, (most * points[np.argmin(values)]).tolist(), strict=True)
    ), float(values.min())

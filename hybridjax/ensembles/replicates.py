"""Run a study once for each seed, in batches, on the workers."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..parallel.workers import Workers
from ..progress import progress_bar
from ..simulation.results.inner import depth_below_zero, misses_peak, status_of
from ..simulation.simulate import solve
from ..simulation.solvers.stepper import AbstractStepper
from ..study.draws import Draws
from ..study.study import Study

_CPU_BATCH = 8
_LARGEST_PIECE = 256
_LARGEST_BATCHED_POLICY = 5000
"""In numbers. A policy with more has agents."""


class Replicates(NamedTuple):
    """Each array has the replicates on its first axis."""

    times: Numbers
    states: dict[str, Numbers]
    in_transit: dict[str, Numbers]
    measures: dict[str, Numbers]
    status: Numbers
    is_suspect: Numbers
    """Whether a compartment went below zero, or the recorded times miss the peak."""


def run_replicates(
    study: Study,
    stepper: AbstractStepper,
    seeds: np.ndarray,
    draws: Draws,
    workers: Workers,
    progress: bool | None,
) -> Replicates:
    """`draws` has a column for each seed."""
    count = len(seeds)
    size = _piece_size(count, workers.count)
    pieces = (
        (first, np.arange(first, min(first + size, count))) for first in range(0, count, size)
    )
    job = partial(_run_piece, study, stepper, seeds, draws, size)
    parts: dict[int, Replicates] = {}
    with progress_bar(count, "replicates", progress) as bar:
        for first, part in workers.map(job, pieces):
            parts[first] = part
            bar.update(len(part.status))
    return _joined([parts[first] for first in sorted(parts)], count)


def _piece_size(count: int, workers: int) -> int:
    # Several pieces a worker even out the load, but not at the price of an accelerator's batch.
    pieces_each = 8 if jax.default_backend() == "cpu" else 1
    batches = math.ceil(count / (workers * pieces_each * _CPU_BATCH))
    return min(batches * _CPU_BATCH, _LARGEST_PIECE)


def _run_piece(
    study: Study,
    stepper: AbstractStepper,
    seeds: np.ndarray,
    draws: Draws,
    piece_size: int,
    numbers: np.ndarray,
    platform: str,
) -> Replicates:
    """A `Job` for up to `piece_size` replicates, which an accelerator takes as one batch."""
    batch_size = _CPU_BATCH if platform == "cpu" else piece_size
    # The last batch is filled up, so that all have one shape and share a compilation.
    padding = -len(numbers) % batch_size
    parts = []
    for batch in np.pad(numbers, (0, padding), "edge").reshape(-1, batch_size):
        own = Draws(draws.keys, draws.values[:, batch])
        parts.append(jax.device_get(_run_batch(study, seeds[batch], own, stepper)))
    return _joined(parts, len(numbers))


@eqx.filter_jit
def _run_batch(study: Study, seeds: Numbers, draws: Draws, stepper: AbstractStepper) -> Replicates:
    def run(replicate: tuple[Array, Array]) -> Replicates:
        seed, column = replicate
        result = solve(draws.applied(study, column).set({"seed": seed}), None, stepper)
        return Replicates(
            times=result.times,
            states=result.states,
            in_transit=result.in_transit(),
            measures=result.measures() | result.indicators() | result.outcomes(),
            status=status_of(result),
            is_suspect=(depth_below_zero(result) > 0) | misses_peak(result),
        )

    # A rule with thousands of agents is vectorised already, and a batch of them would only leave
    # the cache.
    policy_size = sum(np.size(leaf) for leaf in jax.tree.leaves(study.policy))
    if policy_size > _LARGEST_BATCHED_POLICY:
        return jax.lax.map(run, (seeds, draws.values.T))
    return jax.vmap(run)((seeds, draws.values.T))


def _joined(parts: Sequence[Replicates], count: int) -> Replicates:
    """The first `count` replicates of the parts."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
